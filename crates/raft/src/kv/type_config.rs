//! The store's types, as openraft wants them declared.

use super::{
    command::{Command, Outcome},
    snapshot_buffer::SnapshotBuffer,
};
use crate::ids::RaftNode;

openraft::declare_raft_types!(
    /// An entry of the log is a batch of commands, and its result has an outcome for each of them.
    pub(crate) TypeConfig:
        D = Vec<Command>,
        R = Vec<Outcome>,
        Node = RaftNode,
        SnapshotData = SnapshotBuffer
);
