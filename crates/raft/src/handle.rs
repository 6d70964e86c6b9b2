//! The handle that applications hold. Its start puts the other parts together.

use std::{collections::BTreeSet, fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::{
    client::{
        caller::Caller,
        keep::keep_group,
        peers::Peers,
        watch::Watch,
        write_ids::{self, ClientSession},
    },
    config::Config,
    discovery::Discovery,
    error::{Error, StartError},
    host::{driver::Driver, file::ReplicaFile, supervisor::supervise},
    identity::PeerId,
    ids::{GroupId, RaftNode},
    kv::{self, Command, Write, WriteId},
    mailbox::{self, HostHandle},
    network::{Naming, Network},
    server::Server,
    status::Status,
    wire::{Answer, RAFT_SERVICE, Request},
};

/// How long the leader has to tell its status.
const STATUS_TIMEOUT: Duration = Duration::from_secs(1);

/// The cluster's key-value store. Any member can call it, and its calls are linearizable. Clones
/// are cheap, and dropping the last stops this node's part in it.
#[derive(Clone)]
pub struct Raft {
    config: Arc<Config>,
    peers: Arc<Peers>,
    caller: Arc<Caller>,
    session: Arc<ClientSession>,
    host: HostHandle,
    /// Holds the host's task, if this node keeps a copy.
    host_task: TaskTracker,
    stop: CancellationToken,
    _stop_on_drop: Arc<DropGuard>,
}

impl Raft {
    /// Starts this node's part in the store. It must be called within a tokio runtime. A node with
    /// no [`replica`](Config::replica) sends nothing until the store is called.
    pub async fn spawn(discovery: &Discovery, config: Config) -> Result<Self, StartError> {
        config.check()?;
        let config = Arc::new(config);
        let transport = discovery.pubsub().membership().transport();
        let me = transport.id();

        let peers = Arc::new(Peers::new(discovery.clone(), config.peers.clone()));
        // A node that keeps no copy drops the mailbox, so its view stays empty. It still needs a
        // server, to tell the replicas that greet it that it is none.
        let (host, mailbox) = mailbox::channel();
        let server = Server {
            me,
            host: host.clone(),
            is_replica: config.replica.is_some(),
            timeout: config.timeout,
        };
        let caller = Arc::new(Caller::spawn(transport, peers.clone(), server, config.timeout)?);

        let host_task = TaskTracker::new();
        let stop = CancellationToken::new();
        if let Some(replica) = &config.replica {
            let naming = Naming::InNode(|node: &RaftNode| node.key);
            let network = Network::spawn(discovery, RAFT_SERVICE, naming)?;
            let driver =
                Driver::new(config.clone(), peers.clone(), caller.clone(), network, mailbox);

            // The first opening is outside the task, so that a damaged file fails the start.
            let file = ReplicaFile::new(&replica.dir, transport.secret(), me, replica.expect.get());
            let opened = file.open().await?;

            peers.announce_replica();
            host_task.spawn(supervise(driver, file, opened, stop.clone()));
        }
        // A tracker can be waited for only once it is closed.
        host_task.close();

        Ok(Self {
            config,
            peers,
            caller,
            session: Arc::new(ClientSession::new()),
            host,
            host_task,
            _stop_on_drop: Arc::new(stop.clone().drop_guard()),
            stop,
        })
    }

    /// The key's value.
    pub async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        kv::check_key(key)?;
        let answer = self.caller.call(Request::Get { key: key.into() }).await?;
        into_value(answer)
    }

    /// The key's value in this node's copy, or in another replica's if this node keeps none. It
    /// needs no quorum, and the value may be old.
    pub async fn get_stale(&self, key: &str) -> Result<Option<Bytes>, Error> {
        kv::check_key(key)?;
        let request = Request::Stale { key: key.into() };

        if self.config.replica.is_none() {
            return into_value(self.caller.call(request).await?);
        }
        match self.caller.ask(self.peers.me(), request).await {
            Answer::Value(value) => Ok(value),
            _ => Err(Error::Refused("this node's copy has not joined a Raft group yet".into())),
        }
    }

    /// The keys that start with `prefix` and their values, in the order of keys.
    ///
    /// A list of over 1 MiB is read in parts. Each part is linearizable, but the whole is not a
    /// snapshot.
    pub async fn list(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, Error> {
        check_prefix(prefix)?;

        let mut entries: Vec<(String, Bytes)> = Vec::new();
        loop {
            let after = entries.last().map(|(key, _)| key.clone());
            let request = Request::List { prefix: prefix.into(), after };
            let Answer::Page(page) = self.caller.call(request).await? else {
                return Err(Error::unexpected_answer());
            };

            entries.extend(page.entries);
            if !page.has_more {
                return Ok(entries);
            }
        }
    }

    /// The changes under `prefix` from now on. To miss none, call this before [`list`](Self::list).
    pub async fn watch(&self, prefix: &str) -> Result<Watch, Error> {
        check_prefix(prefix)?;
        Watch::start(self.caller.clone(), prefix.into()).await
    }

    /// Gives the key this value.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<(), Error> {
        self.write(Write::Put { key: key.into(), value: value.into() }).await?;
        Ok(())
    }

    /// Removes the key, and returns whether it was there.
    pub async fn delete(&self, key: &str) -> Result<bool, Error> {
        self.write(Write::Delete { key: key.into() }).await
    }

    /// Gives the key the `new` value if it has the `old` one, and returns whether it had.
    pub async fn compare_and_swap(
        &self,
        key: &str,
        old: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Result<bool, Error> {
        self.write(Write::Swap { key: key.into(), old, new }).await
    }

    /// Makes a write, and returns whether it happened. The write applies once, however often this
    /// node has to send it to find the leader.
    pub async fn write(&self, write: Write) -> Result<bool, Error> {
        // `pending` lives until the call ends or is cancelled. For that long, the replicas keep
        // this write's outcome.
        let pending = self.session.begin_write();
        self.send_write(pending.id, write).await
    }

    /// Like [`write`](Self::write), under a name that the caller chooses. The name makes the write
    /// safe to repeat after a failure, from any member.
    ///
    /// The last 16,384 names are remembered, and a different write under one of them is refused.
    pub async fn write_once(&self, name: &str, write: Write) -> Result<bool, Error> {
        if name.is_empty() {
            return Err(Error::Refused("the name of a write cannot be empty".into()));
        }
        self.send_write(write_ids::named(name, &write), write).await
    }

    /// The state of the group as its leader has it. If no leader answers within a second, this
    /// node's own view is returned, with the [`problem`](Status::problem).
    pub async fn status(&self) -> Status {
        let call_problem = match self.caller.call_within(STATUS_TIMEOUT, Request::Status {}).await {
            Ok(Answer::Status(status)) => return status,
            Ok(_) => Error::unexpected_answer().to_string(),
            Err(Error::NoQuorum { detail, .. }) => detail,
            Err(error) => error.to_string(),
        };

        let mut status = self.own_status();
        status.leader = None;
        // What holds up this node's own replica says more than the failed call does.
        if status.problem.is_none() {
            status.problem = Some(call_problem);
        }
        status
    }

    /// The state of the group as this node's copy has it, which may be behind. It asks nobody.
    pub fn own_status(&self) -> Status {
        let view = self.host.view().clone();
        let status = match view.replica {
            Some(replica) => replica.status(),
            None => Status::default(),
        };
        Status { problem: view.obstacle, ..status }
    }

    /// Makes a replica a voter, once it has caught up.
    pub async fn promote(&self, peer: PeerId) -> Result<(), Error> {
        self.caller.call(Request::Promote { peer }).await?;
        Ok(())
    }

    /// Takes a voter or a learner out of the group. It comes back only if it is promoted, or if its
    /// data is erased.
    pub async fn remove(&self, peer: PeerId) -> Result<(), Error> {
        self.caller.call(Request::Remove { peer }).await?;
        Ok(())
    }

    /// Chooses the group of this node's copy over any other. The replicas of other groups that are
    /// in sight set their data aside, and join this group as learners.
    pub async fn keep_this_group(&self) -> Result<GroupId, Error> {
        let Some(group) = self.host.view().replica.as_ref().map(|replica| replica.group()) else {
            return Err(Error::Refused("this node is in no Raft group".into()));
        };

        // Groups that have only just met know of each other before the announcements come, so the
        // list of replicas is not enough.
        let mut candidates: BTreeSet<PeerId> = self.peers.guesses().collect();
        candidates.extend(self.host.view().rivals.keys());

        keep_group(&self.caller, group, candidates).await?;
        Ok(group)
    }

    /// Stops this node's copy, for every clone, and waits until it has stopped.
    pub async fn shutdown(&self) {
        self.stop.cancel();
        self.host_task.wait().await;
    }

    async fn send_write(&self, id: WriteId, write: Write) -> Result<bool, Error> {
        // The leader checks too, but this refuses a write at once, also when there is no quorum.
        write.check()?;
        match self.caller.call(Request::Write(Command { id, write })).await? {
            Answer::Done(has_happened) => Ok(has_happened),
            _ => Err(Error::unexpected_answer()),
        }
    }
}

impl fmt::Debug for Raft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Raft").field(&self.config).finish()
    }
}

/// A prefix has the limits of a key, except that it may be empty.
fn check_prefix(prefix: &str) -> Result<(), Error> {
    if prefix.is_empty() { Ok(()) } else { kv::check_key(prefix) }
}

fn into_value(answer: Answer) -> Result<Option<Bytes>, Error> {
    match answer {
        Answer::Value(value) => Ok(value),
        _ => Err(Error::unexpected_answer()),
    }
}
