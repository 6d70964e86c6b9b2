//! An openraft network whose peers are keys, found through the directory.
//!
//! [`Network`] is the public face, and passes incoming messages to openraft. A [`Connection`] sends
//! openraft's messages to one peer. Both use the [`Routes`], which say what key has which Raft id.

mod connection;
mod messages;
mod routes;

use std::{fmt, sync::Arc};

use openraft::{RaftNetworkFactory, RaftTypeConfig};

pub(crate) use self::messages::{RaftAnswer, RaftCall};
pub use self::{
    connection::Connection,
    routes::{IdTaken, Naming},
};
use self::{
    messages::{RaftRequest, heartbeat},
    routes::Routes,
};
use crate::{
    discovery::Discovery,
    ids::GroupId,
    rpc::Rpc,
    storage::PendingSync,
    transport::{PeerAddr, StartError},
};

/// A [`RaftNetworkFactory`] for any type config. A peer is dialled when Raft first needs it, and
/// followed when it moves. Clones are cheap.
///
/// Call [`enter`](Self::enter), make the `openraft::Raft` with a clone, and hand that to
/// [`serve`](Self::serve). The network and the `Raft` then keep each other alive until
/// [`leave`](Self::leave).
pub struct Network<C: RaftTypeConfig> {
    routes: Arc<Routes<C>>,
    rpc: Rpc<RaftCall<C>, RaftAnswer<C>>,
}

impl<C: RaftTypeConfig> Network<C> {
    /// Starts the `service`, which is a name with a version such as `example/counter/1`. It must be
    /// called within a tokio runtime.
    pub fn spawn(
        discovery: &Discovery,
        service: &'static str,
        naming: Naming<C>,
    ) -> Result<Self, StartError> {
        let routes = Arc::new(Routes::new(discovery.clone(), naming));
        let transport = discovery.pubsub().membership().transport();

        let rpc = Rpc::spawn(transport, service, {
            let routes = routes.clone();
            move |from, call: RaftCall<C>| {
                let admitted = routes.admit(from, &call);
                async move {
                    match admitted {
                        Ok(raft) => answer(&raft, call.request).await,
                        Err(reason) => RaftAnswer::Refused(reason),
                    }
                }
            }
        })?;
        Ok(Self { routes, rpc })
    }

    /// Makes this node `id` in `group`. Messages for any other id or group are refused.
    pub fn enter(&self, group: GroupId, id: C::NodeId) {
        self.routes.enter(group, id);
    }

    /// Passes the group's messages to `raft`.
    pub fn serve(&self, raft: openraft::Raft<C>) {
        self.routes.serve(raft);
    }

    /// Refuses all messages again.
    pub fn leave(&self) {
        self.routes.leave();
    }

    /// Says which peer has a Raft id. Its address is used until a newer one is heard.
    pub fn add_peer(&self, id: C::NodeId, addr: PeerAddr) -> Result<(), IdTaken> {
        self.routes.add_peer(id, addr)
    }

    /// Holds back the followers' answers to appends until this node has synced those entries too.
    /// A log needs that if it is ever given an [`OverlapPermit`](crate::storage::OverlapPermit).
    pub(crate) fn hold_answers_for(&self, pending_sync: PendingSync) {
        self.routes.set_pending_sync(pending_sync);
    }
}

impl<C: RaftTypeConfig> RaftNetworkFactory<C> for Network<C> {
    type Network = Connection<C>;

    async fn new_client(&mut self, target: C::NodeId, node: &C::Node) -> Connection<C> {
        self.routes.learn_from_membership(&target, node);
        Connection::new(self.routes.clone(), self.rpc.clone(), target)
    }
}

async fn answer<C: RaftTypeConfig>(
    raft: &openraft::Raft<C>,
    request: RaftRequest<C>,
) -> RaftAnswer<C> {
    match request {
        RaftRequest::Append(request) => match raft.append_entries(request).await {
            Ok(response) => RaftAnswer::Append(response),
            Err(error) => RaftAnswer::Refused(error.to_string()),
        },
        RaftRequest::Vote(request) => match raft.vote(request).await {
            Ok(response) => RaftAnswer::Vote(response),
            Err(error) => RaftAnswer::Refused(error.to_string()),
        },
        RaftRequest::Snapshot(chunk) => {
            let request = chunk.into_request();

            // openraft sends no heartbeats during a transfer, and does not count a chunk as one.
            // A voter would stand for election during a long transfer, which would then start
            // again, for ever. So each chunk is made to count as a heartbeat here.
            raft.append_entries(heartbeat(request.vote.clone(), None)).await.ok();

            RaftAnswer::Snapshot(raft.install_snapshot(request).await)
        }
    }
}

impl<C: RaftTypeConfig> Clone for Network<C> {
    fn clone(&self) -> Self {
        Self { routes: self.routes.clone(), rpc: self.rpc.clone() }
    }
}

impl<C: RaftTypeConfig> fmt::Debug for Network<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Network").field(&self.routes.own()).finish()
    }
}
