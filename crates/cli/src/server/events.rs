//! The routes that stream what happens to the members and the library.

use std::future::ready;

use axum::{Router, extract::State, response::Response, routing::get};
use dunlin::{
    library::Library,
    membership::{Event, Membership},
};
use futures_util::{Stream, StreamExt, stream};
use serde_json::{Value, json};

use super::ndjson;
use crate::api;

#[derive(Clone)]
struct Sources {
    membership: Membership,
    library: Library,
}

pub(super) fn routes(membership: &Membership, library: &Library) -> Router {
    Router::new()
        .route("/events", get(all))
        .route("/library/events", get(library_only))
        .with_state(Sources { membership: membership.clone(), library: library.clone() })
}

async fn all(State(sources): State<Sources>) -> Response {
    let members = member_events(&sources.membership);
    ndjson::of_values(stream::select(members, library_events(&sources.library)))
}

async fn library_only(State(sources): State<Sources>) -> Response {
    ndjson::of_values(library_events(&sources.library))
}

fn library_events(library: &Library) -> impl Stream<Item = Value> + use<> {
    stream::unfold(library.events(), |mut events| async {
        let event = events.next().await?;
        Some((json!(event), events))
    })
}

fn member_events(membership: &Membership) -> impl Stream<Item = Value> + use<> {
    let events = stream::unfold(membership.events(), |mut events| async {
        let event = events.next().await?;
        Some((event, events))
    });
    events.filter_map(|event| ready(describe(event)))
}

/// Gives an event of the membership the shape that the library's events have.
fn describe(event: Event) -> Option<Value> {
    let (name, detail) = match event {
        Event::MemberChanged(member) => ("member_changed", json!(api::Member::from(member))),
        Event::MemberForgotten(id) => ("member_forgotten", json!({"id": id})),
        Event::NeighborUp(peer) => ("neighbor_up", json!({"id": peer.id()})),
        Event::NeighborDown(id, _) => ("neighbor_down", json!({"id": id})),
        Event::Lagged => return Some(json!({"event": "lagged"})),
        _ => return None,
    };
    Some(json!({"event": name, "detail": detail}))
}
