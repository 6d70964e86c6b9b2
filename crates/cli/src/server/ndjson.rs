//! Answers that go on for as long as the caller listens, with a line of JSON for each value.

use std::convert::Infallible;

use axum::{
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::{Stream, StreamExt};
use serde::Serialize;

/// An answer with a line for each of `values`.
pub(super) fn of_values(values: impl Stream<Item = impl Serialize> + Send + 'static) -> Response {
    of_lines(values.map(|value| {
        let mut line = Vec::new();
        push_line(&mut line, &value);
        line
    }))
}

/// An answer whose pieces each hold one or more whole lines.
pub(super) fn of_lines(pieces: impl Stream<Item = Vec<u8>> + Send + 'static) -> Response {
    let body = Body::from_stream(pieces.map(Ok::<_, Infallible>));
    ([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response()
}

pub(super) fn push_line(lines: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(&mut *lines, value).expect("the API's types are plain data");
    lines.push(b'\n');
}
