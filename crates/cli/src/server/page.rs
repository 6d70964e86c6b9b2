//! The web page, and the one-time codes with which a browser gets the token.
//!
//! An address passes through the process list and the browser's history, so the token is not in it.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    http::{StatusCode, header},
    routing::{get, post},
};
use dunlin::identity::internal::hex;

use super::{Server, failure::Refusal, guard, handlers::App};
use crate::api;

const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html", include_str!("../../page/index.html")),
    ("/style.css", "text/css", include_str!("../../page/style.css")),
    ("/api.js", "text/javascript", include_str!("../../page/api.js")),
    ("/dom.js", "text/javascript", include_str!("../../page/dom.js")),
    ("/main.js", "text/javascript", include_str!("../../page/main.js")),
    ("/views.js", "text/javascript", include_str!("../../page/views.js")),
];
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
const CODE_LIFE: Duration = Duration::from_secs(300);
/// A further one pushes out the oldest.
const MAX_CODES: usize = 16;

#[derive(Default)]
pub(crate) struct Codes(Mutex<VecDeque<(String, Instant)>>);

/// They need no token.
pub(super) fn routes() -> Router<Arc<Server>> {
    FILES.into_iter().fold(
        Router::new().route("/login", post(log_in)),
        |router, (path, kind, text)| {
            let headers = [
                (header::CONTENT_TYPE, kind),
                (header::CONTENT_SECURITY_POLICY, POLICY),
                (header::CACHE_CONTROL, "no-cache"),
            ];
            router.route(path, get(move || async move { (headers, text) }))
        },
    )
}

pub(super) async fn address(server: App) -> Json<api::Address> {
    let (code, mut codes) =
        (hex::encode(&rand::random()), server.codes.0.lock().expect("no holder panics"));
    let url = format!("{}/#{code}", server.url());
    codes.truncate(MAX_CODES - 1);
    codes.push_front((code, Instant::now()));
    Json(api::Address { url })
}

async fn log_in(server: App, given: String) -> Result<String, Refusal> {
    let mut codes = server.codes.0.lock().expect("no holder panics");
    let found = codes
        .iter()
        .position(|(code, made)| guard::is_same(code, &given) && made.elapsed() < CODE_LIFE);
    let refusal = || {
        Refusal::new(StatusCode::UNAUTHORIZED, "that address is used up; `dunlin ui` makes another")
    };
    found.and_then(|at| codes.remove(at)).map(|_| server.token.clone()).ok_or_else(refusal)
}
