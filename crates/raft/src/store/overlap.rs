//! Lets a leader send entries while it syncs them.
//!
//! openraft sends only what the log calls durable, so the log says that early. openraft then counts
//! the leader towards each quorum too soon. That is made good by holding back the followers'
//! answers until the sync has ended, which takes a group where no quorum can do without them.

use openraft::{RaftTypeConfig, ServerState, Vote, metrics::RaftServerMetrics};
use tokio::sync::watch;

use super::DiskError;

/// The proof that this node led a group of several voters. It lapses with the next vote or change
/// of the members.
#[derive(Debug)]
pub(crate) struct Permit<C: RaftTypeConfig> {
    pub(super) vote: Vote<C::NodeId>,
    /// The index of the entry that named those voters.
    pub(super) membership: Option<u64>,
}

impl<C: RaftTypeConfig> Permit<C> {
    pub(crate) fn of(server: &RaftServerMetrics<C::NodeId, C::Node>) -> Option<Self> {
        let members = &server.membership_config;
        let has_others = members.membership().get_joint_config().iter().all(|set| set.len() > 1);
        (server.state == ServerState::Leader && has_others).then(|| Self {
            vote: server.vote.clone(),
            membership: members.log_id().as_ref().map(|id| id.index),
        })
    }
}

/// The first index that is not yet synced although openraft was told so, or why it never will be.
#[derive(Debug, Clone)]
pub(crate) struct Unsynced(watch::Sender<Result<Option<u64>, DiskError>>);

impl Unsynced {
    pub(super) fn new() -> Self {
        Self(watch::Sender::new(Ok(None)))
    }

    /// No other write may be under way.
    pub(super) fn begin(
        &self,
        first: u64,
        write: impl Future<Output = Result<(), DiskError>> + Send + 'static,
    ) {
        let state = self.0.clone();
        _ = state.send_replace(Ok(Some(first)));
        tokio::spawn(async move { _ = state.send_replace(write.await.map(|()| None)) });
    }

    /// Waits until the log is synced up to and with `index`.
    pub(crate) async fn passes(&self, index: u64) -> Result<(), DiskError> {
        let mut state = self.0.subscribe();
        let now = state.wait_for(|now| !matches!(now, Ok(Some(first)) if *first <= index)).await;
        now.expect("this holds a sender").clone().map(drop)
    }

    /// Waits until all of it is.
    pub(crate) async fn ends(&self) -> Result<(), DiskError> {
        self.passes(u64::MAX).await
    }
}
