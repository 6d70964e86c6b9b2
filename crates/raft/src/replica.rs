//! This node's replica while it is in a group: openraft at work on the replica's file.

mod batcher;
mod metrics;
mod reconfigurer;

use std::{collections::BTreeMap, sync::Arc};

use openraft::{ServerState, Vote, error::Fatal, storage::RaftLogStorage};

use self::{batcher::Batcher, metrics::Metrics, reconfigurer::Reconfigurer};
use crate::{
    config::Config,
    error::{Error, LeaderError, ReplicaFailure},
    identity::PeerId,
    ids::{GroupId, RaftId, RaftNode},
    info::{Phase, ReplicaInfo},
    kv::{Command, Outcome, StateMachine, TypeConfig},
    network::Network,
    status::Status,
    storage::LogStore,
};

/// A running openraft instance. The host's task starts and stops it, and the tasks that answer
/// requests share it meanwhile.
pub(crate) struct LocalReplica {
    group: GroupId,
    raft: openraft::Raft<TypeConfig>,
    log: LogStore<TypeConfig>,
    state_machine: StateMachine,
    batcher: Batcher,
    reconfigurer: Reconfigurer,
}

impl LocalReplica {
    /// Starts openraft, and has `network` pass the group's messages to it.
    pub(crate) async fn start(
        group: GroupId,
        info: &ReplicaInfo,
        mut log: LogStore<TypeConfig>,
        state_machine: StateMachine,
        network: &Network<TypeConfig>,
        config: &Config,
    ) -> Result<Self, ReplicaFailure> {
        // If this node led before it stopped, openraft would go on leading in the old term. It
        // would answer reads before it knows what was committed, and it may have sent entries that
        // it never synced. An uncommitted vote forces an election, which settles both.
        if let Some(vote) = log.read_vote().await?
            && vote.leader_id.voted_for() == Some(info.id)
        {
            log.save_vote(&Vote { committed: false, ..vote }).await?;
        }

        network.enter(group, info.id);
        network.hold_answers_for(log.pending_sync().clone());
        let config = Arc::new(config.to_openraft().validate()?);
        let raft = openraft::Raft::new(
            info.id,
            config,
            network.clone(),
            log.clone(),
            state_machine.clone(),
        )
        .await?;

        // A founder must initialize before it answers a vote request, because openraft refuses to
        // initialize a node that has voted. After a restart the call fails, which is harmless.
        if let Phase::Founder(proposal) = &info.phase {
            let voters: BTreeMap<RaftId, RaftNode> =
                proposal.founders.iter().map(|(&key, &id)| (id, RaftNode { key })).collect();
            raft.initialize(voters).await.ok();
        }
        network.serve(raft.clone());

        Ok(Self {
            group,
            batcher: Batcher::spawn(raft.clone(), log.clone()),
            reconfigurer: Reconfigurer::new(raft.clone()),
            raft,
            log,
            state_machine,
        })
    }

    pub(crate) fn group(&self) -> GroupId {
        self.group
    }

    /// The copy of the store. For a linearizable read, pass the
    /// [`read_barrier`](Self::read_barrier) first.
    pub(crate) fn state_machine(&self) -> &StateMachine {
        &self.state_machine
    }

    /// Changes the voters and the learners. That works only on the leader.
    pub(crate) fn reconfigurer(&self) -> &Reconfigurer {
        &self.reconfigurer
    }

    /// Whether this node takes itself for the leader. It may have been replaced without knowing.
    pub(crate) fn is_leader(&self) -> bool {
        self.metrics(|metrics| metrics.state == ServerState::Leader)
    }

    /// Whether this replica is in the membership that its own log holds.
    pub(crate) fn is_admitted(&self) -> bool {
        self.metrics(|metrics| metrics::key_of(metrics, metrics.id).is_some())
    }

    /// The leader that this replica last heard of.
    pub(crate) fn leader(&self) -> Option<PeerId> {
        self.metrics(|metrics| metrics::key_of(metrics, metrics.current_leader?))
    }

    /// The keys of the voters and the learners, by their Raft ids.
    pub(crate) fn members(&self) -> BTreeMap<RaftId, PeerId> {
        self.metrics(metrics::members)
    }

    /// The group as this replica has it.
    pub(crate) fn status(&self) -> Status {
        let metrics = self.metrics(Metrics::clone);
        Status {
            group: Some(self.group),
            leader: self.leader(),
            voters: metrics::voters(&metrics),
            learners: metrics::learners(&metrics),
            term: metrics.current_term,
            log_entries: self.log.entry_count() as u64,
            store_bytes: self.state_machine.read(|state| state.bytes()) as u64,
            problem: None,
        }
    }

    /// Puts a command through the log, and returns whether its write happened.
    pub(crate) async fn write(&self, command: Command) -> Result<bool, LeaderError> {
        // The caller has checked the limits too, but it may be any member.
        let size = command.write.check()?;

        match self.batcher.write(command, size).await? {
            Outcome::Done => Ok(true),
            Outcome::NotDone => Ok(false),
            Outcome::Full => Err(Error::Full.into()),
            Outcome::NameTaken => Err(LeaderError::refused("that name was given to another write")),
            // Nobody knows any more whether the write happened, so neither answer may be given.
            Outcome::Forgotten => Err(LeaderError::NotLeader),
        }
    }

    /// Returns once the state machine has every write that was acknowledged before the call.
    pub(crate) async fn read_barrier(&self) -> Result<(), LeaderError> {
        // openraft's read index gives the voters only one heartbeat interval to answer. On a slower
        // link it always fails, and an entry that goes through the log proves the same.
        if self.raft.ensure_linearizable().await.is_err() {
            self.batcher.barrier().await?;
        }
        Ok(())
    }

    /// Fails if openraft has stopped, because of a disk error or a panic.
    pub(crate) async fn check_alive(&self) -> Result<(), ReplicaFailure> {
        // openraft learns of a failed background sync only when it next writes to the log.
        if let Err(error) = self.log.pending_sync().wait().await {
            return Err(Fatal::<RaftId>::StorageError(error.into()).into());
        }
        if let Some(fatal) = self.metrics(|metrics| metrics.running_state.clone().err()) {
            return Err(fatal.into());
        }
        // A panic leaves no error in the metrics. It only closes their channel.
        if self.raft.metrics().has_changed().is_err() {
            return Err(Fatal::<RaftId>::Panicked.into());
        }
        Ok(())
    }

    /// The regular upkeep: stores the commit index, ends a change of the voters that was left half
    /// done, and keeps the log short.
    pub(crate) async fn maintain(&self, config: &Config) {
        // The error can be ignored, since a disk that fails here fails for openraft too.
        self.log.persist_committed().await.ok();

        if self.is_leader() {
            self.reconfigurer.leave_joint_consensus(config.heartbeat).await;
        }

        // openraft's own policy counts only entries, and an entry can be large. A snapshot writes
        // the whole store, so it is not worth taking for a log that is smaller than that.
        let store_bytes = self.state_machine.read(|state| state.bytes());
        if self.log.bytes() > config.log_bytes.max(store_bytes) {
            self.compact_log().await;
        }
    }

    /// Stops openraft, and waits until the log is synced.
    pub(crate) async fn shutdown(&self) {
        self.raft.shutdown().await.ok();
        self.log.pending_sync().wait().await.ok();
        self.log.persist_committed().await.ok();
    }

    /// Takes one of two steps: one round of upkeep builds a snapshot, and a later one purges the
    /// entries that the snapshot covers.
    async fn compact_log(&self) {
        let snapshot = self.metrics(|metrics| metrics.snapshot);
        let purged = self.metrics(|metrics| metrics.purged);

        match snapshot {
            Some(last) if snapshot > purged => self.raft.trigger().purge_log(last.index).await.ok(),
            _ => self.raft.trigger().snapshot().await.ok(),
        };
    }

    fn metrics<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        metrics::read(&self.raft, read)
    }
}
