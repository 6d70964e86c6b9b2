//! An openraft network whose peers are keys, found through the directory.

mod connection;

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, MutexGuard},
};

use openraft::{
    RaftNetworkFactory, RaftTypeConfig,
    error::{InstallSnapshotError, RaftError},
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest,
        InstallSnapshotResponse, VoteRequest, VoteResponse,
    },
};
use serde::{Deserialize, Serialize};

pub use self::connection::Connection;
use crate::{
    GroupId,
    discovery::Discovery,
    identity::PeerId,
    rpc::{self, Rpc},
    store::Unsynced,
    transport::{PeerAddr, StartError},
};

/// How many Raft ids are remembered. Further ones are refused.
const MAX_IDS: usize = 16_384;

/// How the key of a Raft id is found, besides [`Network::add_peer`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Naming<C: RaftTypeConfig> {
    /// It is the peer that announces the [`node_id`](crate::discovery::Entry::node_id) which this
    /// turns into that Raft id.
    Announced(fn(u64) -> C::NodeId),
    /// It is in the node that the group's membership has for that id.
    InNode(fn(&C::Node) -> PeerId),
}

/// A second key claimed a Raft id.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{} claims the Raft id {id}, which belongs to {}", claimant.short(), owner.short())]
#[non_exhaustive]
pub struct IdTaken {
    /// The id as it prints.
    pub id: String,
    /// The key that had it first, and keeps it.
    pub owner: PeerId,
    /// The other.
    pub claimant: PeerId,
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Call<C: RaftTypeConfig> {
    group: GroupId,
    from: C::NodeId,
    to: C::NodeId,
    request: Request<C>,
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) enum Request<C: RaftTypeConfig> {
    Append(AppendEntriesRequest<C>),
    Vote(VoteRequest<C::NodeId>),
    Snapshot(Chunk<C>),
}

/// openraft's own form would spell out each byte as a number.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Chunk<C: RaftTypeConfig> {
    without_data: InstallSnapshotRequest<C>,
    data: bytes::Bytes,
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) enum Answer<C: RaftTypeConfig> {
    Append(AppendEntriesResponse<C::NodeId>),
    Vote(VoteResponse<C::NodeId>),
    Snapshot(SnapshotResult<C>),
    Refused(String),
}

type SnapshotResult<C> = Result<
    InstallSnapshotResponse<<C as RaftTypeConfig>::NodeId>,
    RaftError<<C as RaftTypeConfig>::NodeId, InstallSnapshotError>,
>;

struct Table<C: RaftTypeConfig> {
    own: Option<(GroupId, C::NodeId)>,
    raft: Option<openraft::Raft<C>>,
    /// What the answers to appends wait for, if the log lets entries go before they are synced.
    unsynced: Option<Unsynced>,
    owners: BTreeMap<C::NodeId, PeerAddr>,
    /// The last refusal that was logged.
    last_taken: Option<IdTaken>,
}

struct Shared<C: RaftTypeConfig> {
    discovery: Discovery,
    naming: Naming<C>,
    table: Mutex<Table<C>>,
}

/// A [`RaftNetworkFactory`] for any type config. A peer is dialled when Raft first needs it, and
/// followed when it moves. Clones are cheap.
///
/// Call [`enter`](Self::enter), make the `openraft::Raft` with a clone, and hand that to
/// [`serve`](Self::serve). The two then keep each other until [`leave`](Self::leave).
pub struct Network<C: RaftTypeConfig> {
    shared: Arc<Shared<C>>,
    rpc: Rpc<Call<C>, Answer<C>>,
}

impl<C: RaftTypeConfig> Network<C> {
    /// Starts the `service`, which is a name with a version such as `example/counter/1`. It must be
    /// called within a tokio runtime.
    pub fn spawn(
        discovery: &Discovery,
        service: &'static str,
        naming: Naming<C>,
    ) -> Result<Self, StartError> {
        let table = Table {
            own: None,
            raft: None,
            unsynced: None,
            owners: BTreeMap::new(),
            last_taken: None,
        };
        let shared =
            Arc::new(Shared { discovery: discovery.clone(), naming, table: Mutex::new(table) });
        let (transport, server) = (discovery.pubsub().membership().transport(), shared.clone());
        let rpc = Rpc::spawn(transport, service, move |from, call| {
            answer(server.admit(from, &call), call)
        })?;
        Ok(Self { shared, rpc })
    }

    /// This node is now `id` in `group`.
    pub fn enter(&self, group: GroupId, id: C::NodeId) {
        let (own, mut table) =
            (self.shared.discovery.pubsub().membership().transport().id(), self.shared.table());
        table.owners.insert(id.clone(), own.into());
        table.own = Some((group, id));
    }

    /// Passes the group's messages to `raft`.
    pub fn serve(&self, raft: openraft::Raft<C>) {
        self.shared.table().raft = Some(raft);
    }

    pub(crate) fn hold_answers_for(&self, unsynced: Unsynced) {
        self.shared.table().unsynced = Some(unsynced);
    }

    /// Refuses all messages again.
    pub fn leave(&self) {
        let mut table = self.shared.table();
        (table.own, table.raft) = (None, None);
    }

    /// Says who has a Raft id, and where it listens unless something newer is heard.
    pub fn add_peer(&self, id: C::NodeId, addr: PeerAddr) -> Result<(), IdTaken> {
        let mut table = self.shared.table();
        table.claim(&id, addr.id())?;
        table.owners.insert(id, addr);
        Ok(())
    }
}

impl<C: RaftTypeConfig> RaftNetworkFactory<C> for Network<C> {
    type Network = Connection<C>;

    async fn new_client(&mut self, target: C::NodeId, node: &C::Node) -> Connection<C> {
        if let Naming::InNode(key_of) = self.shared.naming {
            // What the group has agreed on beats any claim.
            self.shared.table().owners.insert(target.clone(), key_of(node).into());
        }
        Connection::new(self.clone(), target)
    }
}

impl<C: RaftTypeConfig> Shared<C> {
    fn table(&self) -> MutexGuard<'_, Table<C>> {
        self.table.lock().expect("no holder panics")
    }

    fn locate(&self, id: &C::NodeId) -> Option<PeerAddr> {
        self.learn(id);
        let given = self.table().owners.get(id).cloned()?;
        Some(rpc::locate(&self.discovery, &given))
    }

    /// Takes the claims to an id that has no owner yet from the directory.
    fn learn(&self, id: &C::NodeId) {
        if let Naming::Announced(id_of) = self.naming
            && !self.table().owners.contains_key(id)
        {
            for entry in self.discovery.directory().iter().filter(|e| id_of(e.node_id) == *id) {
                self.table().claim(id, entry.addr.id()).ok();
            }
        }
    }

    fn admit(&self, from: PeerId, call: &Call<C>) -> Result<openraft::Raft<C>, String> {
        if self.table().own != Some((call.group, call.to.clone())) {
            return Err(format!("it is not {} in the group {}", call.to, call.group));
        }
        self.learn(&call.from);
        let mut table = self.table();
        table.claim(&call.from, from).map_err(|taken| taken.to_string())?;
        let is_known = table.owners.contains_key(&call.from);
        table.raft.clone().filter(|_| is_known).ok_or("it is not ready".into())
    }
}

impl<C: RaftTypeConfig> Table<C> {
    fn claim(&mut self, id: &C::NodeId, claimant: PeerId) -> Result<(), IdTaken> {
        match self.owners.get(id).map(PeerAddr::id) {
            Some(owner) if owner != claimant => {
                let taken = IdTaken { id: id.to_string(), owner, claimant };
                if self.last_taken.replace(taken.clone()).as_ref() != Some(&taken) {
                    tracing::error!("refused: {taken}");
                }
                return Err(taken);
            }
            None if self.owners.len() < MAX_IDS => {
                _ = self.owners.insert(id.clone(), claimant.into())
            }
            _ => {}
        }
        Ok(())
    }
}

async fn answer<C: RaftTypeConfig>(
    raft: Result<openraft::Raft<C>, String>,
    call: Call<C>,
) -> Answer<C> {
    let refused = |error: RaftError<_>| Answer::Refused(error.to_string());
    match (raft, call.request) {
        (Err(reason), _) => Answer::Refused(reason),
        (Ok(raft), Request::Append(request)) => {
            raft.append_entries(request).await.map_or_else(refused, Answer::Append)
        }
        (Ok(raft), Request::Vote(request)) => {
            raft.vote(request).await.map_or_else(refused, Answer::Vote)
        }
        (Ok(raft), Request::Snapshot(Chunk { without_data, data })) => {
            // openraft sends no heartbeat during a transfer, and takes no chunk for one. A voter
            // would stand for election, and so make the transfer start again, for ever.
            let vote = without_data.vote.clone();
            let heartbeat = AppendEntriesRequest {
                vote,
                prev_log_id: None,
                entries: Vec::new(),
                leader_commit: None,
            };
            raft.append_entries(heartbeat).await.ok();
            let chunk = InstallSnapshotRequest { data: data.into(), ..without_data };
            Answer::Snapshot(raft.install_snapshot(chunk).await)
        }
    }
}

impl<C: RaftTypeConfig> Clone for Network<C> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), rpc: self.rpc.clone() }
    }
}

impl<C: RaftTypeConfig> fmt::Debug for Network<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Network").field(&self.shared.table().own).finish()
    }
}
