//! A replica that is in a group: openraft at work on this node's store.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use openraft::{
    ChangeMembers, RaftMetrics, ServerState, Vote, error::Fatal, storage::RaftLogStorage,
};
use tokio::{
    sync::{Mutex, mpsc, oneshot},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Config, Error, GroupId, LogStore, Network, Status,
    founding::{Card, Standing},
    identity::PeerId,
    kv::{Command, Machine, Outcome, Seat, Types},
    store::Permit,
};

/// How many writes may wait for their turn. Further callers wait to be let in.
const QUEUE: usize = 4096;
/// A batch is closed once it has this many bytes.
const BATCH_BYTES: usize = 256 << 10;
/// One batch is synced here while the last is on its way, and meanwhile the next fills.
const OPEN_BATCHES: usize = 2;
/// How long replicas have to show that they are running.
const CATCH_UP: Duration = Duration::from_secs(3);

type Metrics = RaftMetrics<u64, Seat>;

/// With no command, it only waits for an entry to be applied.
type Proposal = (Option<Command>, usize, oneshot::Sender<Outcome>);

/// Why the leader's work was not done. `None` says that this node no longer leads.
pub(crate) type Denial = Option<Error>;

pub(crate) struct Replica {
    pub(crate) group: GroupId,
    pub(crate) machine: Machine,
    pub(crate) raft: openraft::Raft<Types>,
    log: LogStore<Types>,
    proposals: mpsc::Sender<Proposal>,
    /// Changes of the membership take turns.
    changing: Mutex<()>,
    _proposer: AbortOnDropHandle<()>,
}

impl Replica {
    pub(crate) async fn start(
        (group, card): (GroupId, &Card),
        (mut log, machine): (LogStore<Types>, Machine),
        network: &Network<Types>,
        config: &Config,
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let id = card.id;
        // openraft would lead on in the old term, and answer reads before it knows what was
        // committed. It may also have sent entries that it never synced. An election settles both.
        if let Some(vote) =
            log.read_vote().await?.filter(|vote| vote.leader_id.voted_for() == Some(id))
        {
            log.save_vote(&Vote { committed: false, ..vote }).await?;
        }
        network.enter(group, id);
        network.hold_answers_for(log.unsynced.clone());
        let config = Arc::new(config.openraft().validate()?);
        let raft =
            openraft::Raft::new(id, config, network.clone(), log.clone(), machine.clone()).await?;
        // Before it gives any vote, or it could never stand itself. After a restart this is refused.
        if let Standing::Founder(charter) = &card.standing {
            let seats = charter.founders.iter().map(|(key, id)| (*id, Seat { key: *key }));
            raft.initialize(BTreeMap::from_iter(seats)).await.ok();
        }
        network.serve(raft.clone());
        let (proposals, queue) = mpsc::channel(QUEUE);
        let _proposer =
            AbortOnDropHandle::new(tokio::spawn(propose(raft.clone(), log.clone(), queue)));
        Ok(Self { group, machine, raft, log, proposals, changing: Mutex::new(()), _proposer })
    }

    pub(crate) fn metrics<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        read(&self.raft.metrics().borrow())
    }

    pub(crate) fn is_leader(&self) -> bool {
        self.metrics(|now| now.state == ServerState::Leader)
    }

    /// Whether the group has sent it the log up to its own admission.
    pub(crate) fn is_seated(&self) -> bool {
        self.metrics(|now| now.membership_config.membership().get_node(&now.id).is_some())
    }

    pub(crate) fn leader(&self) -> Option<PeerId> {
        self.metrics(|now| {
            Some(now.membership_config.membership().get_node(&now.current_leader?)?.key)
        })
    }

    /// The keys of the voters and the learners, by their Raft ids.
    pub(crate) fn members(&self) -> BTreeMap<u64, PeerId> {
        self.metrics(|now| {
            now.membership_config.nodes().map(|(id, seat)| (*id, seat.key)).collect()
        })
    }

    pub(crate) fn status(&self) -> Status {
        let (mut voters, mut learners) = (Vec::new(), Vec::new());
        let (term, ids) = self.metrics(|now| {
            (now.current_term, BTreeSet::from_iter(now.membership_config.voter_ids()))
        });
        for (id, key) in self.members() {
            if ids.contains(&id) { voters.push(key) } else { learners.push(key) }
        }
        voters.sort();
        learners.sort();
        let (log_entries, store_bytes) =
            (self.log.size().0 as u64, self.machine.read(|state| state.bytes as u64));
        Status {
            group: Some(self.group),
            leader: None,
            voters,
            learners,
            term,
            log_entries,
            store_bytes,
            problem: None,
        }
    }

    pub(crate) async fn write(&self, command: Command) -> Result<bool, Denial> {
        let size = command.write.check()?;
        match self.propose(Some(command), size).await? {
            Outcome::Done => Ok(true),
            Outcome::NotDone => Ok(false),
            Outcome::Full => Err(Some(Error::Full)),
            Outcome::NameTaken => {
                Err(Some(Error::Refused("that name was given to another write".into())))
            }
            Outcome::Forgotten => Err(None),
        }
    }

    /// Returns once the state has all that was acknowledged before the call.
    pub(crate) async fn catch_up(&self) -> Result<(), Denial> {
        // The quick way gives the voters only a heartbeat to answer.
        if self.raft.ensure_linearizable().await.is_err() {
            self.propose(None, 0).await?;
        }
        Ok(())
    }

    /// Makes a peer a learner. Whatever it was before it lost its data is removed.
    pub(crate) async fn admit(&self, key: PeerId, id: u64) -> Result<(), Denial> {
        let (_turn, members) = (self.changing.lock().await, self.members());
        match members.get(&id) {
            Some(owner) if *owner == key => return Ok(()),
            Some(owner) => {
                let reason = format!("{} claims the Raft id of {}", key.short(), owner.short());
                tracing::error!("refused: {reason}");
                return Err(Some(Error::Refused(reason)));
            }
            None => {}
        }
        let was_voter = self.status().voters.contains(&key);
        if self.unseat(key).await? && was_voter {
            tracing::warn!(
                "the voter {} lost its data, and is a learner until promoted",
                key.short()
            );
        }
        self.raft.add_learner(id, Seat { key }, false).await.or(Err(None)).map(drop)
    }

    /// The peer is in the group. It may have lost its data, and be about to take a new seat.
    pub(crate) async fn promote(&self, key: PeerId) -> Result<(), Denial> {
        let or_else = format!("{} has not caught up with the log", key.short());
        self.check_running(|now| seats_of(key, now), or_else).await?;
        let _turn = self.changing.lock().await;
        if self.status().voters.contains(&key) {
            return Ok(());
        }
        self.change(ChangeMembers::AddVoterIds(self.metrics(|now| seats_of(key, now)))).await
    }

    /// Returns whether it was in the group.
    pub(crate) async fn remove(&self, key: PeerId) -> Result<bool, Denial> {
        let _turn = self.changing.lock().await;
        self.unseat(key).await
    }

    /// Fails if openraft has stopped, for a disk's error or a panic.
    pub(crate) async fn check_alive(&self) -> Result<(), Box<Fatal<u64>>> {
        self.log.unsynced.ends().await.map_err(|error| Fatal::StorageError(error.into()))?;
        self.metrics(|now| now.running_state.clone().map_err(Box::new))?;
        self.raft.metrics().has_changed().map(drop).or(Err(Fatal::Panicked.into()))
    }

    pub(crate) async fn shutdown(&self) {
        self.raft.shutdown().await.ok();
        self.log.unsynced.ends().await.ok();
        self.log.keep_committed().await.ok();
    }

    /// Ends a change of the voters that its leader left half done, and keeps the log short.
    pub(crate) async fn tend(&self, config: &Config) {
        // A disk that fails here fails for openraft too.
        self.log.keep_committed().await.ok();
        let is_joint =
            self.metrics(|now| now.membership_config.membership().get_joint_config().len() > 1);
        if is_joint
            && self.is_leader()
            && let Ok(_turn) = self.changing.try_lock()
        {
            timeout(config.heartbeat, self.change(ChangeMembers::AddVoterIds([].into())))
                .await
                .ok();
        }
        if self.log.size().1 > config.log_bytes.max(self.machine.read(|state| state.bytes)) {
            match self.metrics(|now| now.snapshot.filter(|last| Some(*last) > now.purged)) {
                Some(last) => self.raft.trigger().purge_log(last.index).await.ok(),
                None => self.raft.trigger().snapshot().await.ok(),
            };
        }
    }

    async fn unseat(&self, key: PeerId) -> Result<bool, Denial> {
        let ids = self.metrics(|now| seats_of(key, now));
        match &self.status().voters[..] {
            _ if ids.is_empty() => return Ok(false),
            [last] if *last == key => {
                return Err(Some(Error::Refused("the last voter cannot be removed".into())));
            }
            voters if voters.contains(&key) => {
                let rest =
                    |now: &Metrics| &BTreeSet::from_iter(now.membership_config.voter_ids()) - &ids;
                self.check_running(rest, "no majority of the other voters is running".into())
                    .await?;
                self.change(ChangeMembers::RemoveVoters(ids)).await?;
            }
            _ => self.change(ChangeMembers::RemoveNodes(ids)).await?,
        }
        Ok(true)
    }

    /// A change that leaves no majority running could be neither ended nor undone. A fresh entry shows
    /// that most of `ids` are running now.
    async fn check_running(
        &self,
        ids: impl Fn(&Metrics) -> BTreeSet<u64>,
        or_else: String,
    ) -> Result<(), Denial> {
        let fresh = Some(self.raft.client_write(Vec::new()).await.or(Err(None))?.log_id);
        let most_have_it = |now: &Metrics| {
            let ids = ids(now);
            let have_it = now
                .replication
                .iter()
                .flatten()
                .filter(|(id, last)| ids.contains(id) && **last >= fresh);
            2 * have_it.count() > ids.len()
        };
        let has_come = timeout(CATCH_UP, self.raft.metrics().wait_for(most_have_it)).await.is_ok();
        has_come.then_some(()).ok_or(Some(Error::Refused(or_else)))
    }

    async fn propose(&self, command: Option<Command>, size: usize) -> Result<Outcome, Denial> {
        let (reply, outcome) = oneshot::channel();
        self.proposals.send((command, size, reply)).await.or(Err(None))?;
        outcome.await.or(Err(None))
    }

    async fn change(&self, change: ChangeMembers<u64, Seat>) -> Result<(), Denial> {
        self.raft.change_membership(change, false).await.or(Err(None)).map(drop)
    }
}

/// The Raft ids that a key has in the group.
fn seats_of(key: PeerId, now: &Metrics) -> BTreeSet<u64> {
    now.membership_config.nodes().filter(|(_, seat)| seat.key == key).map(|(id, _)| *id).collect()
}

/// Gathers the writes that wait into one entry, since openraft syncs each entry by itself.
async fn propose(
    raft: openraft::Raft<Types>,
    log: LogStore<Types>,
    mut queue: mpsc::Receiver<Proposal>,
) {
    let (mut open, mut server) = (FuturesUnordered::new(), raft.server_metrics());
    let mut vote = server.borrow().vote;
    loop {
        let first = tokio::select! {
            biased;
            // openraft never answers for entries that a snapshot has replaced.
            Ok(()) = server.changed() => {
                if std::mem::replace(&mut vote, server.borrow().vote) != vote {
                    open.clear();
                }
                continue;
            }
            Some(()) = open.next() => continue,
            Some(first) = queue.recv(), if open.len() < OPEN_BATCHES => first,
            else => return,
        };
        let (mut commands, mut replies, mut bytes, mut next) =
            (Vec::new(), Vec::new(), 0, Some(first));
        while let Some((command, size, reply)) = next {
            if !reply.is_closed() {
                replies.push((command.as_ref().map(|_| commands.len()), reply));
                commands.extend(command);
                bytes += size;
            }
            next = (bytes < BATCH_BYTES).then(|| queue.try_recv().ok()).flatten();
        }
        if !replies.is_empty() {
            log.permit(Permit::of(&server.borrow()));
            let written = raft.client_write(commands);
            open.push(async {
                let Ok(response) = written.await else { return };
                for (place, reply) in replies {
                    reply.send(place.map_or(Outcome::Done, |place| response.data[place])).ok();
                }
            });
        }
    }
}
