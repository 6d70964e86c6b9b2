//! The web page, and the one-time codes with which a browser gets the token.
//!
//! An address passes through the process list and the browser's history, so the token is not in it.
//! `ui` answers with an address that holds a code, and the page trades that code for the token.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header},
    routing::{get, post},
};
use dunlin::identity::internal::hex;

use super::{failure::ApiError, guard::constant_time_eq};
use crate::api;

/// The path, the content type and the text of each file of the page.
const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html", include_str!("../../page/index.html")),
    ("/style.css", "text/css", include_str!("../../page/style.css")),
    ("/api.js", "text/javascript", include_str!("../../page/api.js")),
    ("/dom.js", "text/javascript", include_str!("../../page/dom.js")),
    ("/main.js", "text/javascript", include_str!("../../page/main.js")),
    ("/views.js", "text/javascript", include_str!("../../page/views.js")),
];
/// The page loads nothing from elsewhere, and no other site may put it in a frame.
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
const CODE_LIFE: Duration = Duration::from_secs(300);
/// How many codes may be unused. A further one pushes out the oldest.
const MAX_CODES: usize = 16;

pub(super) struct Logins {
    /// The address of the control API.
    url: String,
    token: String,
    /// The unused codes with the times at which they were made, the newest first.
    codes: Mutex<VecDeque<(String, Instant)>>,
}

impl Logins {
    pub(super) fn new(url: &str, token: &str) -> Arc<Self> {
        Arc::new(Self { url: url.to_owned(), token: token.to_owned(), codes: Mutex::default() })
    }
}

/// The route that makes a code. It needs the token.
pub(super) fn routes(logins: &Arc<Logins>) -> Router {
    Router::new().route("/ui", post(new_address)).with_state(logins.clone())
}

/// The routes that a browser calls before it has the token.
pub(super) fn public_routes(logins: &Arc<Logins>) -> Router {
    let mut router = Router::new().route("/login", post(log_in));
    for (path, content_type, text) in FILES {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router = router.route(path, get(move || async move { (headers, text) }));
    }
    router.with_state(logins.clone())
}

async fn new_address(State(logins): State<Arc<Logins>>) -> Json<api::Address> {
    let code = hex::encode(&rand::random());
    let url = format!("{}/#{code}", logins.url);

    let mut codes = logins.codes.lock().expect("no holder panics");
    codes.truncate(MAX_CODES - 1);
    codes.push_front((code, Instant::now()));
    Json(api::Address { url })
}

/// Uses up the `given` code, and answers with the token.
async fn log_in(State(logins): State<Arc<Logins>>, given: String) -> Result<String, ApiError> {
    let mut codes = logins.codes.lock().expect("no holder panics");
    let is_valid = |(code, made): &(String, Instant)| {
        constant_time_eq(code, &given) && made.elapsed() < CODE_LIFE
    };
    let Some(index) = codes.iter().position(is_valid) else {
        let error = "that address is used up; `dunlin ui` makes another";
        return Err(ApiError::new(StatusCode::UNAUTHORIZED, error));
    };

    codes.remove(index);
    Ok(logins.token.clone())
}
