//! The routes of the node and its broadcast. A caller that hangs up cancels its call.

use std::{convert::Infallible, iter, sync::Arc};

use axum::{
    Json,
    body::{Body, Bytes},
    extract::{Query, State},
    http::{StatusCode, header},
    response::IntoResponse,
};
use dunlin::{
    pubsub::{Subscription, Topic},
    transport::internal::ServicesExt,
};
use futures_util::stream;
use serde::Deserialize;

use super::{Server, failure::Refusal};
use crate::api;

/// Lines that are already waiting are written together, up to this size.
const WRITE_BYTES: usize = 64 << 10;

pub(super) type App = State<Arc<Server>>;
pub(super) type Answer<T> = Result<Json<T>, Refusal>;

#[derive(Deserialize)]
pub(super) struct TopicQuery {
    topic: Topic,
    #[serde(default)]
    lines: bool,
}

pub(super) async fn status(server: App) -> Json<api::Status> {
    Json(server.status())
}

pub(super) async fn invite(server: App) -> Json<api::Ticket> {
    /// Behind a NAT, a ticket without the relay leads nowhere.
    const RELAY_WAIT: std::time::Duration = std::time::Duration::from_secs(5);
    if server.services.has_relay(server.network) {
        tokio::time::timeout(RELAY_WAIT, server.node.transport().endpoint().online()).await.ok();
    }
    Json(api::Ticket { ticket: server.node.invite().to_string() })
}

pub(super) async fn down(server: App) -> StatusCode {
    server.stop.cancel();
    StatusCode::NO_CONTENT
}

pub(super) async fn members(server: App) -> Json<Vec<api::Member>> {
    Json(server.node.membership().members().into_iter().map(Into::into).collect())
}

pub(super) async fn publish(
    server: App,
    Query(TopicQuery { topic, lines }): Query<TopicQuery>,
    body: Bytes,
) -> Answer<api::Published> {
    check_is_open(&topic)?;
    let mut published = 0;
    if !lines {
        server.node.pubsub().publish(&topic, body).await?;
        return Ok(Json(api::Published { published: 1 }));
    }
    for line in body.split_inclusive(|byte| *byte == b'\n') {
        // A copy, or one short message would keep the whole body in memory.
        let line = line.strip_suffix(b"\n").unwrap_or(line).to_vec();
        server.node.pubsub().publish(&topic, line).await?;
        published += 1;
    }
    Ok(Json(api::Published { published }))
}

/// What is published there would be read by the nodes themselves.
pub(super) fn check_is_open(topic: &Topic) -> Result<(), Refusal> {
    if topic.is_reserved() {
        let error = "topics that start with dunlin/ are the nodes' own; choose another";
        return Err(Refusal::new(StatusCode::BAD_REQUEST, error));
    }
    Ok(())
}

pub(super) async fn subscribe(server: App, Query(query): Query<TopicQuery>) -> impl IntoResponse {
    let subscription = server.node.pubsub().subscribe(&query.topic);
    let lines = stream::unfold(subscription, |mut subscription| async {
        let lines = next_lines(&mut subscription).await?;
        Some((Ok::<_, Infallible>(lines), subscription))
    });
    ([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines))
}

async fn next_lines(subscription: &mut Subscription) -> Option<Vec<u8>> {
    let (first, mut lines) = (subscription.next().await?, Vec::new());
    let events = iter::once(first).chain(iter::from_fn(|| subscription.try_next()));
    for line in events.filter_map(api::Line::of) {
        serde_json::to_writer(&mut lines, &line).ok()?;
        lines.push(b'\n');
        if lines.len() >= WRITE_BYTES {
            break;
        }
    }
    Some(lines)
}
