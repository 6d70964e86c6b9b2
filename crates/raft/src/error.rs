//! Why a call or the start failed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{DiskError, GroupId, MAX_KEY, MAX_STORE, MAX_VALUE, transport};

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

/// A [`Raft`](crate::Raft) did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Its file cannot be used.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// One already runs on this transport, or its [`Config`](crate::Config) cannot work.
    #[error(transparent)]
    Layer(#[from] transport::StartError),
}
