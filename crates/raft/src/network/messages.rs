//! openraft's messages as they go over the wire. The serde names are the format.

use bytes::Bytes;
use openraft::{
    LogId, RaftTypeConfig, Vote,
    error::{InstallSnapshotError, RaftError},
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest,
        InstallSnapshotResponse, VoteRequest, VoteResponse,
    },
};
use serde::{Deserialize, Serialize};

use crate::ids::GroupId;

/// A request, and whom it is between.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct RaftCall<C: RaftTypeConfig> {
    pub(super) group: GroupId,
    pub(super) from: C::NodeId,
    /// A node that has lost its data has the same key and another id. This field keeps it from
    /// answering as its old self.
    pub(super) to: C::NodeId,
    pub(super) request: RaftRequest<C>,
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) enum RaftRequest<C: RaftTypeConfig> {
    Append(AppendEntriesRequest<C>),
    Vote(VoteRequest<C::NodeId>),
    Snapshot(SnapshotChunk<C>),
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) enum RaftAnswer<C: RaftTypeConfig> {
    Append(AppendEntriesResponse<C::NodeId>),
    Vote(VoteResponse<C::NodeId>),
    Snapshot(SnapshotResult<C::NodeId>),
    /// The call did not reach a running openraft, for this reason.
    Refused(String),
}

type SnapshotResult<Id> = Result<InstallSnapshotResponse<Id>, RaftError<Id, InstallSnapshotError>>;

/// An [`InstallSnapshotRequest`] with its data taken out. openraft holds the data in a `Vec<u8>`,
/// which serde would write as an array of numbers, and not as a string of bytes.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct SnapshotChunk<C: RaftTypeConfig> {
    without_data: InstallSnapshotRequest<C>,
    data: Bytes,
}

impl<C: RaftTypeConfig> SnapshotChunk<C> {
    pub(super) fn new(mut request: InstallSnapshotRequest<C>) -> Self {
        let data = std::mem::take(&mut request.data);
        Self { without_data: request, data: data.into() }
    }

    pub(super) fn into_request(self) -> InstallSnapshotRequest<C> {
        InstallSnapshotRequest { data: self.data.into(), ..self.without_data }
    }
}

/// An append that changes nothing, and only tells a follower that this leader is alive.
pub(super) fn heartbeat<C: RaftTypeConfig>(
    vote: Vote<C::NodeId>,
    prev_log_id: Option<LogId<C::NodeId>>,
) -> AppendEntriesRequest<C> {
    AppendEntriesRequest { vote, prev_log_id, entries: Vec::new(), leader_commit: None }
}
