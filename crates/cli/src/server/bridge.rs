//! The route that runs a bridge for as long as its caller listens.

use std::time::Duration;

use axum::{Json, http::StatusCode, response::IntoResponse};
use dunlin::{
    identity::NodeKey,
    pubsub::swarm::{
        GossipSwarm,
        iroh_gossip::{self, Gossip, proto::DEFAULT_MAX_MESSAGE_SIZE},
    },
    transport::{self, PeerAddr, iroh::protocol::Router},
};
use futures_util::stream;
use tokio::sync::mpsc;

use super::{
    events,
    failure::Refusal,
    handlers::{App, check_is_open},
};
use crate::{
    api::{self, BridgeEvent, MESSAGE_SIZES},
    bridge::Bridge,
};

/// How many lines may wait for the caller. Any more are dropped, and the bridge goes on.
const REPORT_BACKLOG: usize = 256;
/// How long iroh-gossip has to say goodbye. A link that is stuck would hold it up for ever.
const GOODBYE: Duration = Duration::from_secs(5);

/// The swarm gets an endpoint and a key of its own, so that strangers never reach the node's.
pub(super) async fn bridge(
    server: App,
    Json(body): Json<api::Bridge>,
) -> Result<impl IntoResponse, Refusal> {
    check_is_open(&body.topic)?;
    if body.max_message_size.is_some_and(|size| !MESSAGE_SIZES.contains(&size.into())) {
        let error = format!("max_message_size is not within {MESSAGE_SIZES:?}");
        return Err(Refusal::new(StatusCode::BAD_REQUEST, error));
    }
    let failed =
        |error: &dyn ToString| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string());
    let endpoint =
        transport::bind_with(&NodeKey::generate(), server.network, 0, &server.services).await;
    let endpoint = endpoint.map_err(|error| failed(&error))?;
    let limit = body.max_message_size.map_or(DEFAULT_MAX_MESSAGE_SIZE, |size| size as usize);
    let gossip = Gossip::builder().max_message_size(limit).spawn(endpoint.clone());
    let swarm = GossipSwarm::new(&gossip, &endpoint, body.gossip_topic.0.into()).await;
    let swarm = swarm.map_err(|error| failed(&error))?;

    let (report, lines) = mpsc::channel(REPORT_BACKLOG);
    let addr = PeerAddr::from(endpoint.addr());
    report.try_send(BridgeEvent::Listening { id: addr.id(), addrs: addr.sockets().to_vec() }).ok();
    let bridge = Bridge::new(server.node.pubsub(), body.topic, swarm, body.peers, report.clone());
    let router = Router::builder(endpoint).accept(iroh_gossip::ALPN, gossip).spawn();
    tokio::spawn(async move {
        tokio::select! {
            () = bridge.run() => {}
            () = report.closed() => {}
        }
        tokio::time::timeout(GOODBYE, router.shutdown()).await.ok();
        router.endpoint().close().await;
    });

    Ok(events::lines(stream::unfold(lines, |mut lines| async {
        Some((lines.recv().await?, lines))
    })))
}
