//! Who may call: a program on this machine that has the token, or the node's own page.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderName, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::{Server, failure::Refusal};

/// Another site may have pointed its own name at loopback, or may post here from a user's browser.
pub(super) async fn local(request: Request, next: Next) -> Response {
    let (host, origin) =
        (text(&request, header::HOST).unwrap_or_default(), text(&request, header::ORIGIN));
    if !is_loopback(host) {
        Refusal::new(StatusCode::FORBIDDEN, "the Host must be localhost or a loopback address")
            .into_response()
    } else if origin.is_some_and(|origin| origin.strip_prefix("http://") != Some(host)) {
        Refusal::new(StatusCode::FORBIDDEN, "the Origin must be the node's own page")
            .into_response()
    } else {
        next.run(request).await
    }
}

pub(super) async fn token(
    State(server): State<Arc<Server>>,
    request: Request,
    next: Next,
) -> Response {
    let given = text(&request, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    if given.is_some_and(|(scheme, token)| {
        scheme.eq_ignore_ascii_case("bearer") && is_same(token.trim(), &server.token)
    }) {
        return next.run(request).await;
    }
    let error =
        "the bearer token is missing or wrong; it is in the file `token` in the data folder";
    ([(header::WWW_AUTHENTICATE, "Bearer")], Refusal::new(StatusCode::UNAUTHORIZED, error))
        .into_response()
}

/// Hashes compare in constant time.
pub(super) fn is_same(one: &str, other: &str) -> bool {
    blake3::hash(one.as_bytes()) == blake3::hash(other.as_bytes())
}

/// Any port will do, since a tunnel may have another.
fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}

fn text(request: &Request, name: HeaderName) -> Option<&str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}
