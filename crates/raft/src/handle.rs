//! The handle that applications hold.

use std::{
    collections::BTreeSet,
    fmt,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::{sync::mpsc, time::timeout};
use tokio_util::{sync::DropGuard, task::TaskTracker};

use crate::{
    Config, Error, GroupId, Naming, Network, StartError, Status, Watch, Write,
    call::{Caller, Shared},
    discovery::Discovery,
    founding::first_word,
    host::Host,
    identity::{PeerId, cbor, internal::hex},
    kv::{self, Command, Seat, Ticket},
    rpc::Rpc,
    serve,
    wire::{Answer, RAFT, Request, SERVICE},
};

/// How many cards may wait for the host. Further ones are dropped, and shown again.
const INPUTS: usize = 256;
/// How long the leader has to tell its status.
const STATUS_TIME: Duration = Duration::from_secs(1);

/// The cluster's key-value store. Any member can call it, and its calls are linearizable. Clones are
/// cheap, and dropping the last stops this node's part in it.
#[derive(Clone)]
pub struct Raft {
    caller: Caller,
    session: Arc<Session>,
    host: TaskTracker,
    _stop: Arc<DropGuard>,
}

struct Session {
    id: (u64, u64),
    /// The next number, and those of the writes that are waited for.
    numbers: Mutex<(u64, BTreeSet<u64>)>,
}

/// A write that is waited for.
struct Open<'a>(&'a Session, Ticket);

impl Raft {
    /// Starts. It must be called within a tokio runtime, and sends nothing until it is called, unless
    /// it has a [`replica`](Config::replica).
    pub async fn spawn(discovery: &Discovery, config: Config) -> Result<Self, StartError> {
        config.check()?;
        let (transport, (inputs, queue)) =
            (discovery.pubsub().membership().transport(), mpsc::channel(INPUTS));
        let (view, stop, leader) = Default::default();
        let (me, discovery, started) = (transport.id(), discovery.clone(), Instant::now());
        let shared =
            Arc::new(Shared { me, discovery, config, view, inputs, stop, started, leader });
        let server = shared.clone();
        let rpc = Rpc::spawn(transport, SERVICE, move |from, request| {
            serve::answer(server.clone(), from, request)
        })?;
        let (caller, tracker) = (Caller { shared: shared.clone(), rpc }, TaskTracker::new());
        if let Some(replica) = &shared.config.replica {
            let name = transport.secret().derive("dunlin 1 raft file").mac(&[me.as_bytes()]);
            let mut host = Host {
                caller: caller.clone(),
                network: Network::spawn(
                    &shared.discovery,
                    RAFT,
                    Naming::InNode(|seat: &Seat| seat.key),
                )?,
                inputs: queue,
                kept: None,
                path: replica.dir.join(format!("{:.16}.redb", hex::encode(&name))),
                expect: replica.expect.get(),
            };
            let opened = host.open().await?;
            tracker.spawn(host.run(opened));
        }
        tracker.close();
        let session = Arc::new(Session { id: rand::random(), numbers: Mutex::default() });
        Ok(Self {
            caller,
            session,
            host: tracker,
            _stop: Arc::new(shared.stop.clone().drop_guard()),
        })
    }

    /// The key's value.
    pub async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        kv::check_key(key)?;
        value(self.caller.call(Request::Get { key: key.into() }).await?)
    }

    /// The key's value as this node's copy has it, or any other if it keeps none. It needs no quorum,
    /// and may be old.
    pub async fn get_stale(&self, key: &str) -> Result<Option<Bytes>, Error> {
        kv::check_key(key)?;
        let request = Request::Stale { key: key.into() };
        match self.caller.ask(self.caller.shared.me, request.clone()).await {
            Answer::Value(value) => Ok(value),
            _ if self.caller.shared.config.replica.is_some() => {
                Err(Error::Refused("this node's copy has not joined a Raft group yet".into()))
            }
            _ => value(self.caller.call(request).await?),
        }
    }

    /// The keys that start with `prefix` and their values, in the order of keys. Past 1 MiB they are
    /// read in parts, each linearizable.
    pub async fn list(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, Error> {
        let mut all = Vec::<(String, Bytes)>::new();
        loop {
            let request = Request::List {
                prefix: check_prefix(prefix)?,
                after: all.last().map(|(key, _)| key.clone()),
            };
            let Answer::Page(page) = self.caller.call(request).await? else {
                return Err(unexpected());
            };
            all.extend(page.entries);
            if !page.has_more {
                return Ok(all);
            }
        }
    }

    /// The changes under `prefix` from now on. To miss none, call this before [`list`](Self::list).
    pub async fn watch(&self, prefix: &str) -> Result<Watch, Error> {
        Watch::start(self.caller.clone(), check_prefix(prefix)?).await
    }

    /// Gives the key this value.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<(), Error> {
        self.write(Write::Put { key: key.into(), value: value.into() }).await.map(drop)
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

    /// Returns whether it happened. However often it is sent to find the leader, it applies once.
    pub async fn write(&self, write: Write) -> Result<bool, Error> {
        let open = self.session.open();
        self.send(open.1, write).await
    }

    /// The same under a name of the caller's, which makes it safe to repeat after a failure, from any
    /// member. The last 16,384 names are remembered, and another write under one of them is refused.
    pub async fn write_once(&self, name: &str, write: Write) -> Result<bool, Error> {
        if name.is_empty() {
            return Err(Error::Refused("the name of a write cannot be empty".into()));
        }
        let session = (first_word(name.as_bytes()), first_word(&cbor::encode(name)));
        let number = first_word(&cbor::encode(&write));
        self.send(Ticket { session, number, floor: 0, is_named: true }, write).await
    }

    /// The group. It waits a second at most.
    pub async fn status(&self) -> Status {
        let problem = match self.caller.call_within(STATUS_TIME, Request::Status {}).await {
            Ok(Answer::Status(status)) => return status,
            Err(Error::NoQuorum { detail, .. }) => detail,
            other => other.err().unwrap_or_else(unexpected).to_string(),
        };
        let own = self.own_status();
        Status { leader: None, problem: own.problem.clone().or(Some(problem)), ..own }
    }

    /// The group as this node's copy has it, which may be behind. It asks nobody.
    pub fn own_status(&self) -> Status {
        let view = self.caller.shared.view.borrow().clone();
        let own =
            view.replica.map(|replica| Status { leader: replica.leader(), ..replica.status() });
        Status { problem: view.obstacle, ..own.unwrap_or_default() }
    }

    /// Makes a replica a voter, once it has caught up.
    pub async fn promote(&self, peer: PeerId) -> Result<(), Error> {
        self.caller.call(Request::Promote { peer }).await.map(drop)
    }

    /// Takes a voter or a learner out of the group. It comes back only by promotion, or with its
    /// data erased.
    pub async fn remove(&self, peer: PeerId) -> Result<(), Error> {
        self.caller.call(Request::Remove { peer }).await.map(drop)
    }

    /// Chooses the group of this node's copy. The replicas of any other that are in sight put their
    /// data aside, and join it as learners.
    pub async fn keep_this_group(&self) -> Result<GroupId, Error> {
        let group = self.caller.shared.view.borrow().replica.as_ref().map(|replica| replica.group);
        let group = group.ok_or_else(|| Error::Refused("this node is in no Raft group".into()))?;
        let tell = |peer| {
            timeout(
                self.caller.shared.config.timeout,
                self.caller.ask(peer, Request::Keep { group }),
            )
        };
        // Groups that have only just met know of each other before the announcements come.
        let mut peers = self.caller.everyone();
        let mut asked = peers.clone();
        asked.extend(self.caller.shared.view.borrow().rivals.keys());
        asked.extend(self.caller.shared.guesses());
        let answers = join_all(asked.iter().copied().map(tell)).await;
        let told =
            asked.iter().zip(answers).filter(|(_, got)| matches!(got, Ok(Answer::Done(true))));
        peers.extend(told.map(|(peer, _)| peer));
        // Meanwhile one of ours may have met one that had not yet been told.
        let answers = join_all(peers.iter().copied().map(tell)).await;
        match peers.iter().zip(answers).find(|(_, answer)| !matches!(answer, Ok(Answer::Done(_)))) {
            Some((peer, _)) => Err(Error::Refused(format!(
                "{} was not reached; repeat this when it is back",
                peer.short()
            ))),
            None => Ok(group),
        }
    }

    /// Stops this node's copy, for every clone, and waits until it has.
    pub async fn shutdown(&self) {
        self.caller.shared.stop.cancel();
        self.host.wait().await;
    }

    async fn send(&self, ticket: Ticket, write: Write) -> Result<bool, Error> {
        write.check()?;
        match self.caller.call(Request::Write(Command { ticket, write })).await? {
            Answer::Done(has_happened) => Ok(has_happened),
            _ => Err(unexpected()),
        }
    }
}

impl Session {
    fn open(&self) -> Open<'_> {
        let (next, open) = &mut *self.numbers.lock().expect("no holder panics");
        let number = std::mem::replace(next, *next + 1);
        open.insert(number);
        Open(
            self,
            Ticket {
                session: self.id,
                number,
                floor: *open.first().unwrap_or(&number),
                is_named: false,
            },
        )
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.numbers.lock().expect("no holder panics").1.remove(&self.1.number);
    }
}

impl fmt::Debug for Raft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Raft").field(&self.caller.shared.config).finish()
    }
}

fn check_prefix(prefix: &str) -> Result<String, Error> {
    (!prefix.is_empty()).then(|| kv::check_key(prefix)).transpose().map(|_| prefix.into())
}

fn value(answer: Answer) -> Result<Option<Bytes>, Error> {
    if let Answer::Value(value) = answer { Ok(value) } else { Err(unexpected()) }
}

pub(crate) fn unexpected() -> Error {
    Error::Refused("the leader answered another question".into())
}
