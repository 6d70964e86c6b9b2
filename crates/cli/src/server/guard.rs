//! Who may call: a program on this machine that has the token, or the node's own page.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderName, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::failure::ApiError;

/// Refuses the requests that another site can make through a user's browser.
pub(super) async fn require_local(request: Request, next: Next) -> Response {
    // A site may have pointed its own name at loopback. The browser then sends that name as the Host.
    let host = header_text(&request, header::HOST).unwrap_or_default();
    if !is_loopback(host) {
        let error = "the Host must be localhost or a loopback address";
        return ApiError::new(StatusCode::FORBIDDEN, error).into_response();
    }

    // A site may also post straight to loopback. The browser then names that site as the Origin.
    if let Some(origin) = header_text(&request, header::ORIGIN)
        && origin.strip_prefix("http://") != Some(host)
    {
        let error = "the Origin must be the node's own page";
        return ApiError::new(StatusCode::FORBIDDEN, error).into_response();
    }
    next.run(request).await
}

/// Refuses a request that does not bear `token`.
pub(super) async fn require_token(
    State(token): State<Arc<str>>,
    request: Request,
    next: Next,
) -> Response {
    if bearer_token(&request).is_some_and(|given| constant_time_eq(given, &token)) {
        return next.run(request).await;
    }

    let error = ApiError::new(
        StatusCode::UNAUTHORIZED,
        "the bearer token is missing or wrong; it is in the file `token` in the data folder",
    );
    ([(header::WWW_AUTHENTICATE, "Bearer")], error).into_response()
}

/// Compares two secrets in a time that does not tell where they differ.
pub(super) fn constant_time_eq(one: &str, other: &str) -> bool {
    // blake3 compares its hashes in constant time.
    blake3::hash(one.as_bytes()) == blake3::hash(other.as_bytes())
}

fn bearer_token(request: &Request) -> Option<&str> {
    let (scheme, token) = header_text(request, header::AUTHORIZATION)?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") { Some(token.trim()) } else { None }
}

/// Whether `host` is this machine. Any port will do, since a tunnel may have another than the node.
fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost")
        || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// A header's value. One that is not ASCII counts as empty and not as missing, so that it is refused.
fn header_text(request: &Request, name: HeaderName) -> Option<&str> {
    let value = request.headers().get(name)?;
    Some(value.to_str().unwrap_or_default())
}
