//! The routes of the broadcast.

use axum::{
    Json, Router,
    body::Bytes,
    extract::{Query, State},
    response::Response,
    routing::{get, post},
};
use dunlin::pubsub::{PubSub, Subscription, Topic};
use futures_util::stream;
use serde::Deserialize;

use super::{failure::Answer, ndjson};
use crate::api;

/// Lines that are already waiting are written together, up to this size.
const WRITE_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
struct TopicQuery {
    topic: Topic,
    /// Whether each line of the body is a message of its own.
    #[serde(default)]
    lines: bool,
}

pub(super) fn routes(pubsub: &PubSub) -> Router {
    Router::new()
        .route("/pub", post(publish))
        .route("/sub", get(subscribe))
        .with_state(pubsub.clone())
}

async fn publish(
    State(pubsub): State<PubSub>,
    Query(query): Query<TopicQuery>,
    body: Bytes,
) -> Answer<api::Published> {
    if !query.lines {
        pubsub.publish_checked(&query.topic, body).await?;
        return Ok(Json(api::Published { published: 1 }));
    }

    // The topic is checked once, so that it is refused even if the body has no line.
    query.topic.check_unreserved()?;
    let mut published = 0;
    for line in body.split_inclusive(|byte| *byte == b'\n') {
        // The line is copied, or else one short message would keep the whole body in memory.
        let message = line.strip_suffix(b"\n").unwrap_or(line).to_vec();
        pubsub.publish(&query.topic, message).await?;
        published += 1;
    }
    Ok(Json(api::Published { published }))
}

async fn subscribe(State(pubsub): State<PubSub>, Query(query): Query<TopicQuery>) -> Response {
    // The caller takes the answer's headers as the sign that it is subscribed.
    let subscription = pubsub.subscribe(&query.topic);
    ndjson::of_lines(stream::unfold(subscription, |mut subscription| async {
        let lines = next_lines(&mut subscription).await?;
        Some((lines, subscription))
    }))
}

/// Waits for an event, and returns its line with those of the events that are ready behind it.
async fn next_lines(subscription: &mut Subscription) -> Option<Vec<u8>> {
    let mut event = subscription.next().await?;
    let mut lines = Vec::new();
    loop {
        if let Some(line) = api::Line::of(event) {
            ndjson::push_line(&mut lines, &line);
        }
        if lines.len() >= WRITE_BYTES {
            return Some(lines);
        }
        match subscription.try_next() {
            Some(next) => event = next,
            None => return Some(lines),
        }
    }
}
