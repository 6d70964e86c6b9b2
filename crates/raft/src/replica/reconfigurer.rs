//! The leader's changes to the group's voters and learners.

use std::{collections::BTreeSet, time::Duration};

use openraft::ChangeMembers;
use tokio::{sync::Mutex, time::timeout};

use super::metrics::{self, Metrics};
use crate::{
    error::LeaderError,
    identity::PeerId,
    ids::{RaftId, RaftNode},
    kv::TypeConfig,
};

/// How long replicas have to show that they are running, by taking a new entry.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);

/// Makes one change at a time, and refuses one that would leave the group with no quorum.
pub(crate) struct Reconfigurer {
    raft: openraft::Raft<TypeConfig>,
    /// Held during a change, since openraft refuses a change while another is under way.
    turn: Mutex<()>,
}

impl Reconfigurer {
    pub(super) fn new(raft: openraft::Raft<TypeConfig>) -> Self {
        Self { raft, turn: Mutex::new(()) }
    }

    /// Makes a peer a learner under `id`, unless it is in the group under that id already.
    pub(crate) async fn add_learner(&self, key: PeerId, id: RaftId) -> Result<(), LeaderError> {
        let _turn = self.turn.lock().await;

        match self.metrics(|metrics| metrics::key_of(metrics, id)) {
            Some(owner) if owner == key => return Ok(()),
            Some(owner) => {
                let reason = format!("{} claims the Raft id of {}", key.short(), owner.short());
                tracing::error!("refused: {reason}");
                return Err(LeaderError::refused(reason));
            }
            None => {}
        }

        // If the key is in the group under another id, the peer has lost its data. Its old self
        // will never answer again, and must not go on counting towards the quorum.
        let was_voter = self.is_voter(key);
        let was_in_group = self.remove_in_turn(key).await?;
        if was_in_group && was_voter {
            tracing::warn!(
                "the voter {} lost its data, and is a learner until promoted",
                key.short()
            );
        }

        let wait_until_caught_up = false;
        match self.raft.add_learner(id, RaftNode { key }, wait_until_caught_up).await {
            Ok(_) => Ok(()),
            Err(_) => Err(LeaderError::NotLeader),
        }
    }

    /// Makes a peer that is in the group a voter, once it has caught up.
    pub(crate) async fn promote(&self, key: PeerId) -> Result<(), LeaderError> {
        // The peer may have just lost its data, and be about to join under a new id. So its ids are
        // looked up anew during the wait, and the turn is left free for that join.
        if !self.are_most_running(|metrics| metrics::ids_of(metrics, key)).await? {
            let reason = format!("{} has not caught up with the log", key.short());
            return Err(LeaderError::refused(reason));
        }

        let _turn = self.turn.lock().await;
        if self.is_voter(key) {
            return Ok(());
        }
        let ids = self.metrics(|metrics| metrics::ids_of(metrics, key));
        self.change(ChangeMembers::AddVoterIds(ids)).await
    }

    /// Takes a peer out of the group, and returns whether it was in it.
    pub(crate) async fn remove(&self, key: PeerId) -> Result<bool, LeaderError> {
        let _turn = self.turn.lock().await;
        self.remove_in_turn(key).await
    }

    /// Ends a change of the voters that was left half done, and waits `patience` for that at most.
    ///
    /// Such a change takes two entries: the joint configuration, and then the new one. If its
    /// leader or its request dies between the two, openraft does not write the second by itself.
    pub(super) async fn leave_joint_consensus(&self, patience: Duration) {
        let is_joint = self
            .metrics(|metrics| metrics.membership_config.membership().get_joint_config().len() > 1);
        if !is_joint {
            return;
        }
        // If the turn is taken, the change is still under way.
        let Ok(_turn) = self.turn.try_lock() else { return };

        // A change that adds nobody makes openraft write the second entry.
        let no_change = ChangeMembers::AddVoterIds(BTreeSet::new());
        timeout(patience, self.change(no_change)).await.ok();
    }

    /// Like [`remove`](Self::remove), for a caller that holds the turn.
    async fn remove_in_turn(&self, key: PeerId) -> Result<bool, LeaderError> {
        let ids = self.metrics(|metrics| metrics::ids_of(metrics, key));
        if ids.is_empty() {
            return Ok(false);
        }

        let voters = self.metrics(metrics::voters);
        if !voters.contains(&key) {
            self.change(ChangeMembers::RemoveNodes(ids)).await?;
            return Ok(true);
        }
        if voters.len() == 1 {
            return Err(LeaderError::refused("the last voter cannot be removed"));
        }

        let other_voters = |metrics: &Metrics| {
            metrics.membership_config.voter_ids().filter(|id| !ids.contains(id)).collect()
        };
        if !self.are_most_running(other_voters).await? {
            return Err(LeaderError::refused("no majority of the other voters is running"));
        }
        self.change(ChangeMembers::RemoveVoters(ids)).await?;
        Ok(true)
    }

    /// Writes an empty entry, and returns whether most of the replicas that `select` names take it
    /// in time.
    ///
    /// This comes before each change of the voters, because a change that leaves no majority
    /// running could be neither finished nor undone.
    async fn are_most_running(
        &self,
        select: impl Fn(&Metrics) -> BTreeSet<RaftId>,
    ) -> Result<bool, LeaderError> {
        let Ok(written) = self.raft.client_write(Vec::new()).await else {
            return Err(LeaderError::NotLeader);
        };
        let probe = Some(written.log_id);

        let most_have_probe = |metrics: &Metrics| {
            let ids = select(metrics);
            let progress = metrics.replication.iter().flatten();
            let caught_up = progress.filter(|(id, last)| ids.contains(id) && **last >= probe);
            2 * caught_up.count() > ids.len()
        };
        let mut metrics = self.raft.metrics();
        let is_in_time = timeout(CATCH_UP_TIMEOUT, metrics.wait_for(most_have_probe)).await.is_ok();
        Ok(is_in_time)
    }

    async fn change(&self, change: ChangeMembers<RaftId, RaftNode>) -> Result<(), LeaderError> {
        let keep_removed_as_learners = false;
        match self.raft.change_membership(change, keep_removed_as_learners).await {
            Ok(_) => Ok(()),
            Err(_) => Err(LeaderError::NotLeader),
        }
    }

    fn is_voter(&self, key: PeerId) -> bool {
        self.metrics(metrics::voters).contains(&key)
    }

    fn metrics<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        metrics::read(&self.raft, read)
    }
}
