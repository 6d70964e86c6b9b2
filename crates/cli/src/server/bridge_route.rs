//! The route that runs a bridge for as long as its caller listens.

use std::future::ready;

use axum::{Json, Router, extract::State, response::Response, routing::post};
use dunlin::pubsub::{
    PubSub,
    bridge::{self, Bridge},
};
use futures_util::{StreamExt, stream};

use super::{failure::ApiError, ndjson, network::Network};
use crate::api::{self, BridgeEvent};

#[derive(Clone)]
struct BridgeState {
    pubsub: PubSub,
    /// A bridge's endpoint reaches as far as the node's.
    network: Network,
}

pub(super) fn routes(pubsub: &PubSub, network: &Network) -> Router {
    let state = BridgeState { pubsub: pubsub.clone(), network: network.clone() };
    Router::new().route("/bridge", post(run_bridge)).with_state(state)
}

async fn run_bridge(
    State(state): State<BridgeState>,
    Json(body): Json<api::Bridge>,
) -> Result<Response, ApiError> {
    let mut config = bridge::Config::new(body.topic, body.gossip_topic.0.into());
    config.peers = body.peers;
    config.network = state.network.mode;
    config.services = state.network.services;
    if let Some(size) = body.max_message_size {
        config.max_message_size = size;
    }
    let bridge = Bridge::spawn(&state.pubsub, config).await?;

    let addr = bridge.addr();
    let listening = BridgeEvent::Listening { id: addr.id(), addrs: addr.sockets().to_vec() };
    // The answer owns the bridge, so the bridge stops when the caller hangs up.
    let events = bridge.filter_map(|event| ready(describe(event)));
    Ok(ndjson::of_values(stream::iter([listening]).chain(events)))
}

fn describe(event: bridge::Event) -> Option<BridgeEvent> {
    match event {
        bridge::Event::Neighbors(count) => Some(BridgeEvent::Neighbors { count }),
        bridge::Event::Warning(warning) => Some(BridgeEvent::Warning { text: warning.to_string() }),
        _ => None,
    }
}
