//! The control API: its routes, and what they share.

mod bridge;
mod doctor;
mod events;
mod failure;
mod guard;
mod handlers;
mod library;
mod metrics;
mod page;
mod peers;
mod raft;
mod refusals;

use std::{future::IntoFuture, io, net::SocketAddr, sync::Arc, time::Instant};

use axum::{
    Router,
    extract::DefaultBodyLimit,
    middleware,
    routing::{get, post},
    serve::ListenerExt,
};
use dunlin::{Node, library::Library, pubsub::MAX_PAYLOAD, transport::NetworkMode};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{api, data_dir::DataDir};

/// Room for the longest line, and for what was read with it.
const MAX_BODY: usize = 2 * MAX_PAYLOAD;
/// Room for two values, even if JSON escapes each of their bytes.
const MAX_VALUES: usize = 13 * dunlin::raft::MAX_VALUE;

pub(crate) struct Server {
    pub(crate) node: Node,
    pub(crate) library: Library,
    pub(crate) network: NetworkMode,
    pub(crate) services: dunlin::transport::Services,
    pub(crate) dir: DataDir,
    pub(crate) addr: SocketAddr,
    pub(crate) token: String,
    pub(crate) codes: page::Codes,
    pub(crate) refusals: refusals::Refusals,
    pub(crate) started: Instant,
    /// Cancelled by `down`.
    pub(crate) stop: CancellationToken,
}

impl Server {
    pub(crate) fn serve(
        self: Arc<Self>,
        listener: TcpListener,
    ) -> impl Future<Output = io::Result<()>> {
        let routes = Router::new()
            .route("/status", get(handlers::status))
            .route("/invite", get(handlers::invite))
            .route("/down", post(handlers::down))
            .route("/events", get(events::all))
            .route("/doctor", post(doctor::doctor))
            .route("/metrics", get(metrics::metrics))
            .route("/ui", post(page::address))
            .route("/members", get(handlers::members))
            .route("/peers", get(peers::list))
            .route("/peers/add", post(peers::add))
            .route("/peers/remove", post(peers::remove))
            .route("/allow", post(peers::allow))
            .route("/revoke", post(peers::revoke))
            .route("/auth", get(peers::auth).post(peers::set_auth))
            .route("/pub", post(handlers::publish))
            .route("/sub", get(handlers::subscribe))
            .route("/bridge", post(bridge::bridge))
            .route("/library", get(library::status).post(library::switch))
            .route("/library/events", get(events::library))
            .route("/share", post(library::share))
            .route("/ls", get(library::ls))
            .route("/get", post(library::get))
            .route("/install", post(library::install))
            .route("/uninstall", post(library::uninstall))
            .route("/rm", post(library::remove))
            .route("/cancel", post(library::cancel))
            .route("/verify", post(library::verify))
            .route("/kv/get", post(raft::get))
            .route("/kv/put", post(raft::put).layer(DefaultBodyLimit::max(MAX_VALUES)))
            .route("/kv/del", post(raft::del))
            .route("/kv/cas", post(raft::cas).layer(DefaultBodyLimit::max(MAX_VALUES)))
            .route("/kv/list", post(raft::list))
            .route("/kv/watch", post(raft::watch))
            .route("/raft", get(raft::status))
            .route("/raft/promote", post(raft::promote))
            .route("/raft/remove", post(raft::remove))
            .route("/raft/keep", post(raft::keep))
            .route("/catalog", get(raft::catalog))
            .route("/catalog/add", post(raft::add_item))
            .route("/catalog/remove", post(raft::remove_item));
        let app = Router::new()
            .nest(api::PREFIX, routes)
            .route("/metrics", get(metrics::metrics))
            .layer(middleware::from_fn_with_state(self.clone(), guard::token))
            .merge(page::routes())
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .layer(middleware::map_response(failure::as_json))
            .layer(middleware::from_fn(guard::local))
            .with_state(self);
        axum::serve(listener.tap_io(|socket| _ = socket.set_nodelay(true)), app).into_future()
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.addr)
    }

    pub(crate) fn status(&self) -> api::Status {
        let (id, membership) = (self.node.id(), self.node.membership());
        api::Status {
            id,
            name: membership.member(id).and_then(|me| me.profile.name),
            addrs: self.node.transport().addr().sockets().to_vec(),
            members: membership.members().iter().filter(|member| member.state.is_living()).count(),
            neighbors: membership.neighbors().iter().map(|peer| peer.id()).collect(),
            tree: self.node.pubsub().tree(),
            control_url: self.url(),
            network: self.network,
            relay: self.node.transport().addr().relay().map(str::to_owned),
            announcer: self.node.discovery().counters(),
            library: self.library.root().display().to_string(),
        }
    }
}
