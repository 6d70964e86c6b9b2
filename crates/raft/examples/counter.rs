//! A state machine of one's own on Dunlin's network and log: three nodes that add up numbers.
//!
//! `counter FOLDER` runs them on loopback, with their logs in that folder.

use std::{collections::BTreeSet, error::Error, io::Cursor, path::Path, sync::Arc};

use dunlin_raft::{
    GroupId, LogStore, Naming, Network,
    discovery::{self, Discovery},
    identity::{ClusterSecret, NodeKey},
    membership::Membership,
    openraft::{
        self, AnyError, EmptyNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot,
        SnapshotMeta, SnapshotPolicy, StorageError, StorageIOError, StoredMembership,
        storage::RaftStateMachine,
    },
    pubsub::PubSub,
    transport::{self, NetworkMode, Transport, iroh::protocol::Router},
};

openraft::declare_raft_types!(Sums: D = u64, R = u64, Node = EmptyNode);

type StorageResult<T> = Result<T, StorageError<u64>>;
type Members = StoredMembership<u64, EmptyNode>;

/// The state machine. It takes no snapshots, so each start adds up the whole log.
#[derive(Clone, Default)]
struct Counter {
    sum: u64,
    applied: Option<LogId<u64>>,
    members: Members,
}

impl RaftStateMachine<Sums> for Counter {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> StorageResult<(Option<LogId<u64>>, Members)> {
        Ok((self.applied, self.members.clone()))
    }

    async fn apply<I: IntoIterator<Item = Entry<Sums>>>(
        &mut self,
        entries: I,
    ) -> StorageResult<Vec<u64>> {
        let mut sums = Vec::new();
        for entry in entries {
            self.applied = Some(entry.log_id);
            match entry.payload {
                EntryPayload::Normal(number) => self.sum += number,
                EntryPayload::Membership(members) => {
                    self.members = Members::new(self.applied, members);
                }
                EntryPayload::Blank => {}
            }
            // openraft wants a result for every entry, whatever its kind.
            sums.push(self.sum);
        }
        Ok(sums)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> StorageResult<Box<Cursor<Vec<u8>>>> {
        Err(no_snapshots().into())
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta<u64, EmptyNode>,
        _: Box<Cursor<Vec<u8>>>,
    ) -> StorageResult<()> {
        Err(no_snapshots().into())
    }

    async fn get_current_snapshot(&mut self) -> StorageResult<Option<Snapshot<Sums>>> {
        Ok(None)
    }
}

impl RaftSnapshotBuilder<Sums> for Counter {
    async fn build_snapshot(&mut self) -> StorageResult<Snapshot<Sums>> {
        Err(no_snapshots().into())
    }
}

fn no_snapshots() -> StorageIOError<u64> {
    StorageIOError::write(AnyError::error("this state machine takes no snapshots"))
}

struct Node {
    raft: openraft::Raft<Sums>,
    membership: Membership,
    /// The node accepts connections for as long as this is kept.
    _router: Router,
}

async fn start(id: u64, secret: &ClusterSecret, folder: &Path) -> Result<Node, Box<dyn Error>> {
    let endpoint = transport::bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
    let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default())?;
    let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
    let pubsub = PubSub::spawn(&membership, Default::default())?;

    // Each node announces its Raft id, which is how the network finds the key for an id.
    let mut announced = discovery::Config::default();
    announced.node_id = Some(id);
    let discovery = Discovery::spawn(&pubsub, announced)?;
    let network = Network::spawn(&discovery, "example/counter/1", Naming::Announced(|id| id))?;
    network.enter(GroupId(1), id);

    let config = openraft::Config { snapshot_policy: SnapshotPolicy::Never, ..Default::default() };
    let log = LogStore::open(folder.join(format!("{id}.redb"))).await?;
    let raft =
        openraft::Raft::new(id, Arc::new(config), network.clone(), log, Counter::default()).await?;
    network.serve(raft.clone());

    let router = Router::builder(endpoint).accept(transport::ALPN, transport).spawn();
    Ok(Node { raft, membership, _router: router })
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = std::env::args().nth(1).ok_or("give a folder")?;
    let secret = ClusterSecret::generate();

    let mut nodes = Vec::new();
    for id in 0..3 {
        nodes.push(start(id, &secret, folder.as_ref()).await?);
        let first_addr = nodes[0].membership.transport().addr();
        nodes[id as usize].membership.join([first_addr]);
    }

    // On a later run in the same folder, the logs already name the voters.
    let first = &nodes[0].raft;
    if !first.is_initialized().await? {
        first.initialize(BTreeSet::from([0, 1, 2])).await?;
    }

    for number in 1..=10 {
        // Only the leader takes a write, so the nodes are tried in turn.
        for node in nodes.iter().cycle() {
            if let Ok(response) = node.raft.client_write(number).await {
                println!("the sum is {}", response.data);
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }
    Ok(())
}
