//! The control API.
//!
//! Each module of routes builds its own router, with only the state that its routes need. This file
//! puts them behind the guards. A caller that hangs up cancels its call.

mod bridge_route;
mod catalog_routes;
mod doctor;
mod events;
mod failure;
mod guard;
mod library_routes;
mod metrics;
mod ndjson;
mod network;
mod node_routes;
mod page;
mod peer_lookup;
mod peer_routes;
mod pubsub_routes;
mod raft_routes;
mod refusals;

use std::{future::IntoFuture, sync::Arc};

use anyhow::{Context, Result};
use axum::{Router, extract::DefaultBodyLimit, middleware, serve::ListenerExt};
use dunlin::{
    Node,
    pubsub::MAX_PAYLOAD,
    transport::{Events, Refused},
};
use tokio::net::TcpListener;

pub(crate) use self::network::Network;
use self::{node_routes::NodeControl, page::Logins, refusals::Refusals};
use crate::api;

/// The largest body of a request. `pub` needs room for its longest line and for what was read with
/// that line.
const MAX_BODY: usize = 2 * MAX_PAYLOAD;

/// The running control API.
pub(crate) struct Server {
    control: Arc<NodeControl>,
}

impl Server {
    /// Serves the API of `node` on `listener`, to callers that have `token`. `refusals` are the
    /// transport's since the start.
    pub(crate) fn spawn(
        listener: TcpListener,
        node: &Node,
        network: Network,
        token: String,
        refusals: Events<Refused>,
    ) -> Result<Self> {
        let library = node.library().context("the node has no library")?;
        let data_dir = node.data_dir().context("the node has no data folder")?;
        let url = format!("http://{}", listener.local_addr()?);
        let control = NodeControl::new(node, library, &network, &url);
        let logins = Logins::new(&url, &token);
        let refusals = Refusals::spawn(refusals);
        let metrics = metrics::routes(node, library, &refusals);

        let routes = Router::new()
            .merge(node_routes::routes(&control))
            .merge(peer_routes::routes(node.membership()))
            .merge(pubsub_routes::routes(node.pubsub()))
            .merge(bridge_route::routes(node.pubsub(), &network))
            .merge(library_routes::routes(node, library, data_dir))
            .merge(raft_routes::routes(node.raft(), node.membership()))
            .merge(catalog_routes::routes(node.raft(), library))
            .merge(events::routes(node.membership(), library))
            .merge(doctor::routes(node, library, data_dir, &network, &refusals))
            .merge(page::routes(&logins))
            .merge(metrics.clone());

        // A layer wraps only what was added before it. So the page and its login need no token,
        // and every request must come from this machine.
        let app = Router::new()
            .nest(api::PREFIX, routes)
            .merge(metrics)
            .layer(middleware::from_fn_with_state(Arc::from(token), guard::require_token))
            .merge(page::public_routes(&logins))
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .layer(middleware::map_response(failure::as_json))
            .layer(middleware::from_fn(guard::require_local));

        // Streams are written a line at a time, and no line should wait for the next.
        let listener = listener.tap_io(|socket| {
            socket.set_nodelay(true).ok();
        });
        tokio::spawn(axum::serve(listener, app).into_future());
        Ok(Self { control })
    }

    pub(crate) fn url(&self) -> String {
        self.control.url().to_owned()
    }

    pub(crate) fn status(&self) -> api::Status {
        self.control.status()
    }

    /// Waits until `down` is called.
    pub(crate) async fn asked_to_stop(&self) {
        self.control.asked_to_stop().await;
    }
}
