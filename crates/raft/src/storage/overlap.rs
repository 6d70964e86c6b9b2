//! Lets a leader send entries to its followers while it syncs them to its own disk.
//!
//! Otherwise a write would wait for two syncs in a row: the leader's, and then a follower's. But
//! openraft sends only the entries that the log has called durable. So the overlap has three parts:
//!
//! 1. While the log has an [`OverlapPermit`], it calls new entries durable at once, and syncs them
//!    in the background. [`PendingSync`] tracks that sync.
//! 2. openraft now counts the leader towards the quorum too soon. To make up for that, each
//!    [`Connection`](crate::Connection) holds back its follower's answer until the sync has ended.
//! 3. That works only if no quorum can do without a follower. So there is a permit only while the
//!    group has several voters.

use openraft::{RaftTypeConfig, ServerState, Vote, metrics::RaftServerMetrics};
use tokio::sync::watch;

use super::disk::DiskError;

/// The proof that this node led a group of several voters. It lapses with the next vote, and with
/// the next change of the membership.
#[derive(Debug)]
pub(crate) struct OverlapPermit<C: RaftTypeConfig> {
    /// The vote under which this node led.
    pub(super) vote: Vote<C::NodeId>,
    /// The index of the entry that named those voters.
    pub(super) membership_index: Option<u64>,
}

impl<C: RaftTypeConfig> OverlapPermit<C> {
    /// The permit that a node in this state has, if any.
    pub(crate) fn of(server: &RaftServerMetrics<C::NodeId, C::Node>) -> Option<Self> {
        // During a change of the voters there are two sets of them, and both must have several.
        let voter_sets = server.membership_config.membership().get_joint_config();
        let needs_followers = voter_sets.iter().all(|voters| voters.len() > 1);
        if server.state != ServerState::Leader || !needs_followers {
            return None;
        }

        let membership_index = server.membership_config.log_id().as_ref().map(|id| id.index);
        Some(Self { vote: server.vote.clone(), membership_index })
    }
}

/// Tracks the sync of entries that openraft already takes for durable. Clones share the state.
#[derive(Debug, Clone)]
pub(crate) struct PendingSync(watch::Sender<SyncState>);

#[derive(Debug)]
enum SyncState {
    /// Every entry that was called durable is on the disk.
    Synced,
    /// The entries from this index on are not on the disk yet.
    Syncing { first_index: u64 },
    /// The entries will never be on the disk. This is final, and the replica has to be restarted.
    Failed(DiskError),
}

impl PendingSync {
    pub(super) fn new() -> Self {
        Self(watch::Sender::new(SyncState::Synced))
    }

    /// Runs `write`, whose entries start at `first_index`, in a task of its own. The caller must
    /// have [waited](Self::wait) for the last such write.
    pub(super) fn spawn(
        &self,
        first_index: u64,
        write: impl Future<Output = Result<(), DiskError>> + Send + 'static,
    ) {
        self.0.send_replace(SyncState::Syncing { first_index });

        let state = self.0.clone();
        tokio::spawn(async move {
            match write.await {
                Ok(()) => state.send_replace(SyncState::Synced),
                Err(error) => state.send_replace(SyncState::Failed(error)),
            };
        });
    }

    /// Waits until the log is synced up to and including the entry at `index`.
    pub(crate) async fn wait_through(&self, index: u64) -> Result<(), DiskError> {
        let is_settled = |state: &SyncState| match state {
            SyncState::Syncing { first_index } => index < *first_index,
            SyncState::Synced | SyncState::Failed(_) => true,
        };

        let mut receiver = self.0.subscribe();
        let state = receiver.wait_for(is_settled).await.expect("this holds a sender");
        match &*state {
            SyncState::Failed(error) => Err(error.clone()),
            SyncState::Synced | SyncState::Syncing { .. } => Ok(()),
        }
    }

    /// Waits until the whole log is synced.
    pub(crate) async fn wait(&self) -> Result<(), DiskError> {
        self.wait_through(u64::MAX).await
    }
}
