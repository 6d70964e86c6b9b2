//! What members ask of the replicas, and what they get back.
//!
//! The serde names of the variants and the fields are the wire format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    error::Error,
    identity::PeerId,
    ids::{GroupId, RaftId},
    info::ReplicaInfo,
    kv::{Change, Command, Page},
    status::Status,
};

/// The service that carries [`Request`]s and [`Answer`]s.
pub(crate) const KV_SERVICE: &str = "dunlin/kv/1";
/// The service that carries openraft's own messages. A replica also announces itself under this
/// key.
pub(crate) const RAFT_SERVICE: &str = "dunlin/raft/1";

/// How far a watcher has got: a group, and the last revision of that group that it has seen.
pub(crate) type WatchPosition = (GroupId, u64);

/// Only the leader answers a request, unless its variant says otherwise.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    /// A greeting, in which a replica gives its info and asks for the receiver's. Any member
    /// answers it.
    Hello {
        #[serde(rename = "card")]
        info: ReplicaInfo,
    },
    /// An operator has chosen this group. A replica of any other sets its data aside. Any member
    /// answers it.
    Keep { group: GroupId },
    /// The caller, which is in the receiver's group, has met this peer in another group. Any member
    /// answers it.
    Rival { peer: PeerId, group: GroupId },
    /// Reads a key from the receiver's own copy, however old. Any admitted replica answers it.
    Stale { key: String },
    /// Makes the caller a learner of this group, under this Raft id.
    Join { group: GroupId, id: RaftId },
    /// Makes a replica a voter.
    Promote { peer: PeerId },
    /// Takes a voter or a learner out of the group.
    Remove { peer: PeerId },
    /// Asks for the leader's view of the group.
    Status {},
    /// Changes the store.
    Write(Command),
    /// Reads a key.
    Get { key: String },
    /// Reads one page of the keys under `prefix`, starting behind the key `after`.
    List { prefix: String, after: Option<String> },
    /// Waits for changes behind the position `after`. With no position, it only asks for the
    /// present one.
    Watch { prefix: String, after: Option<WatchPosition> },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    /// Answers `Hello`. A member that keeps no copy has no info.
    #[serde(rename = "Card")]
    Info(Option<ReplicaInfo>),
    /// Answers a request for a change, and says whether the change happened.
    Done(bool),
    /// Answers `Status`.
    Status(Status),
    /// Answers `Get` and `Stale`.
    Value(Option<Bytes>),
    /// Answers `List`.
    Page(Page),
    /// Answers `Watch`, with the position to go on from. `None` in place of the changes says that
    /// the leader does not have all of them.
    Changes(Option<Vec<Change>>, WatchPosition),
    /// The request has failed, and there is no use in asking another replica.
    Failed(Error),
    /// The receiver cannot answer, but the leader that it names might. `reason` may be empty.
    Elsewhere { leader: Option<PeerId>, reason: String },
}
