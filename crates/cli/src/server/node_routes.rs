//! The routes of the node as a whole: its status, its invite, and its stop.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    routing::{get, post},
};
use dunlin::{Node, library::Library, transport::internal::ServicesExt};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::network::Network;
use crate::api;

/// How long `invite` waits for the node's relay.
const RELAY_WAIT: Duration = Duration::from_secs(5);

pub(super) struct NodeControl {
    node: Node,
    library: Library,
    network: Network,
    /// The address of the control API.
    url: String,
    /// Cancelled by `down`.
    stop: CancellationToken,
}

impl NodeControl {
    pub(super) fn new(node: &Node, library: &Library, network: &Network, url: &str) -> Arc<Self> {
        Arc::new(Self {
            node: node.clone(),
            library: library.clone(),
            network: network.clone(),
            url: url.to_owned(),
            stop: CancellationToken::new(),
        })
    }

    pub(super) fn url(&self) -> &str {
        &self.url
    }

    pub(super) fn status(&self) -> api::Status {
        let id = self.node.id();
        let addr = self.node.transport().addr();
        let membership = self.node.membership();
        api::Status {
            id,
            name: membership.member(id).and_then(|me| me.profile.name),
            addrs: addr.sockets().to_vec(),
            members: membership.members().iter().filter(|member| member.state.is_living()).count(),
            neighbors: membership.neighbors().iter().map(|peer| peer.id()).collect(),
            tree: self.node.pubsub().tree(),
            control_url: self.url.clone(),
            network: self.network.mode,
            relay: addr.relay().map(str::to_owned),
            announcer: self.node.discovery().counters(),
            library: self.library.root().display().to_string(),
        }
    }

    pub(super) async fn asked_to_stop(&self) {
        self.stop.cancelled().await;
    }
}

pub(super) fn routes(control: &Arc<NodeControl>) -> Router {
    Router::new()
        .route("/status", get(status))
        .route("/invite", get(invite))
        .route("/down", post(down))
        .with_state(control.clone())
}

async fn status(State(control): State<Arc<NodeControl>>) -> Json<api::Status> {
    Json(control.status())
}

async fn invite(State(control): State<Arc<NodeControl>>) -> Json<api::Ticket> {
    // Behind a NAT, a ticket without the relay leads nowhere.
    if control.network.services.has_relay(control.network.mode) {
        timeout(RELAY_WAIT, control.node.transport().endpoint().online()).await.ok();
    }
    Json(api::Ticket { ticket: control.node.invite().to_string() })
}

async fn down(State(control): State<Arc<NodeControl>>) -> StatusCode {
    control.stop.cancel();
    StatusCode::NO_CONTENT
}
