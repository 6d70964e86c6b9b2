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

type Stored<T> = Result<T, StorageError<u64>>;
type Members = StoredMembership<u64, EmptyNode>;

/// It takes no snapshots, so each start adds up the whole log.
#[derive(Clone, Default)]
struct Counter {
    sum: u64,
    applied: Option<LogId<u64>>,
    members: Members,
}

impl RaftStateMachine<Sums> for Counter {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<u64>>, Members)> {
        Ok((self.applied, self.members.clone()))
    }

    async fn apply<I: IntoIterator<Item = Entry<Sums>>>(&mut self, entries: I) -> Stored<Vec<u64>> {
        let apply = |Entry { log_id, payload }| {
            self.applied = Some(log_id);
            match payload {
                EntryPayload::Normal(number) => self.sum += number,
                EntryPayload::Membership(members) => {
                    self.members = Members::new(self.applied, members)
                }
                EntryPayload::Blank => {}
            }
            self.sum
        };
        Ok(entries.into_iter().map(apply).collect())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Cursor<Vec<u8>>>> {
        Err(no_snapshots().into())
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta<u64, EmptyNode>,
        _: Box<Cursor<Vec<u8>>>,
    ) -> Stored<()> {
        Err(no_snapshots().into())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Sums>>> {
        Ok(None)
    }
}

impl RaftSnapshotBuilder<Sums> for Counter {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Sums>> {
        Err(no_snapshots().into())
    }
}

fn no_snapshots() -> StorageIOError<u64> {
    StorageIOError::write(AnyError::error("this state machine takes no snapshots"))
}

async fn start(
    id: u64,
    secret: &ClusterSecret,
    folder: &Path,
) -> Result<(openraft::Raft<Sums>, Membership, Router), Box<dyn Error>> {
    let endpoint = transport::bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
    let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default())?;
    let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
    let mut announced = discovery::Config::default();
    announced.node_id = Some(id);
    let discovery = Discovery::spawn(&PubSub::spawn(&membership, Default::default())?, announced)?;

    let network = Network::spawn(&discovery, "example/counter/1", Naming::Announced(|id| id))?;
    network.enter(GroupId(1), id);
    let config = openraft::Config { snapshot_policy: SnapshotPolicy::Never, ..Default::default() };
    let log = LogStore::open(folder.join(format!("{id}.redb"))).await?;
    let raft =
        openraft::Raft::new(id, Arc::new(config), network.clone(), log, Counter::default()).await?;
    network.serve(raft.clone());
    Ok((raft, membership, Router::builder(endpoint).accept(transport::ALPN, transport).spawn()))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let (folder, secret) =
        (std::env::args().nth(1).ok_or("give a folder")?, ClusterSecret::generate());
    let mut nodes = Vec::new();
    for id in 0..3 {
        nodes.push(start(id, &secret, folder.as_ref()).await?);
        nodes[id as usize].1.join([nodes[0].1.transport().addr()]);
    }
    let first = &nodes[0].0;
    if !first.is_initialized().await? {
        first.initialize(BTreeSet::from([0, 1, 2])).await?;
    }
    for number in 1..=10 {
        // Only the leader takes a write.
        for (raft, ..) in nodes.iter().cycle() {
            if let Ok(response) = raft.client_write(number).await {
                println!("the sum is {}", response.data);
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }
    Ok(())
}
