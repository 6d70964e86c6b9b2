//! One stream of all that happens to the members and the library.

use std::convert::Infallible;

use axum::{body::Body, http::header, response::IntoResponse};
use dunlin::membership;
use futures_util::{Stream, StreamExt, stream};
use serde::Serialize;
use serde_json::{Value, json};

use super::handlers::App;
use crate::api;

pub(super) async fn all(server: App) -> impl IntoResponse {
    let members = stream::unfold(server.node.membership().events(), |mut events| async {
        Some((events.next().await?, events))
    });
    let members = members.filter_map(|event| std::future::ready(describe(event)));
    lines(stream::select(members, library_events(&server)))
}

pub(super) async fn library(server: App) -> impl IntoResponse {
    lines(library_events(&server))
}

/// An answer with a line of JSON for each of `values`.
pub(super) fn lines(
    values: impl Stream<Item = impl Serialize> + Send + 'static,
) -> impl IntoResponse {
    let line = |value| {
        Ok::<_, Infallible>(serde_json::to_string(&value).expect("it is plain data") + "\n")
    };
    ([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(values.map(line)))
}

fn library_events(server: &App) -> impl Stream<Item = Value> + use<> {
    stream::unfold(server.library.events(), |mut events| async {
        Some((json!(events.next().await?), events))
    })
}

fn describe(event: membership::Event) -> Option<Value> {
    use membership::Event::*;
    let (event, detail) = match event {
        MemberChanged(member) => ("member_changed", json!(api::Member::from(member))),
        MemberForgotten(id) => ("member_forgotten", json!({"id": id})),
        NeighborUp(peer) => ("neighbor_up", json!({"id": peer.id()})),
        NeighborDown(id, _) => ("neighbor_down", json!({"id": id})),
        Lagged => return Some(json!({"event": "lagged"})),
        _ => return None,
    };
    Some(json!({"event": event, "detail": detail}))
}
