//! Why a call or the start failed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    ids::GroupId,
    limits::{MAX_KEY, MAX_STORE, MAX_VALUE},
    storage::DiskError,
    transport,
};

/// A call failed. After [`NoQuorum`](Self::NoQuorum) or [`TwoGroups`](Self::TwoGroups), a write may
/// have happened all the same.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what the variants and their fields are")]
pub enum Error {
    #[error("a key has 1 to {MAX_KEY} bytes, and this one has {len}")]
    #[non_exhaustive]
    KeySize { len: usize },
    #[error("a value has at most {MAX_VALUE} bytes, and this one has {len}")]
    #[non_exhaustive]
    ValueSize { len: usize },
    #[error("the store is at its limit of {MAX_STORE} bytes; delete some keys")]
    Full,
    #[error("no living member keeps the Raft store")]
    NoReplica,
    #[error("no quorum answered within {waited:?}, as {detail}")]
    #[non_exhaustive]
    NoQuorum { waited: Duration, detail: String },
    #[error(
        "the Raft groups {ours} and {other} formed apart, so neither takes writes until an operator keeps one"
    )]
    #[non_exhaustive]
    TwoGroups { ours: GroupId, other: GroupId },
    #[error("{0}")]
    Refused(String),
}

impl Error {
    /// The answer was of a kind that does not belong to the request.
    pub(crate) fn unexpected_answer() -> Self {
        Self::Refused("the leader answered another question".into())
    }
}

/// Why this node did not carry out a request that only the leader can.
#[derive(Debug)]
pub(crate) enum LeaderError {
    /// This node does not lead, or could not finish the work as the leader. The caller is sent on
    /// to whoever leads, and tries again.
    NotLeader,
    /// The request has failed, and would fail at any other replica too.
    Failed(Error),
}

impl LeaderError {
    pub(crate) fn refused(reason: impl Into<String>) -> Self {
        Self::Failed(Error::Refused(reason.into()))
    }
}

impl From<Error> for LeaderError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Why this node's replica has stopped. Only its message is used: it is logged, and shown in the
/// status.
pub(crate) type ReplicaFailure = Box<dyn std::error::Error + Send + Sync>;

/// A [`Raft`](crate::Raft) did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The replica's file cannot be used.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// Another `Raft` already runs on this transport, or the [`Config`](crate::Config) cannot work.
    #[error(transparent)]
    Layer(#[from] transport::StartError),
}
