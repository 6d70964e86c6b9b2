//! What members ask of the replicas.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Change, Error, GroupId, Status,
    founding::Card,
    identity::{PeerId, internal::format::Format},
    kv::{Command, Page, State, Types},
    network,
    rpc::Frame,
};

pub(crate) const SERVICE: &str = "dunlin/kv/1";
/// The service of openraft's own messages, and the key under which a replica announces itself.
pub(crate) const RAFT: &str = "dunlin/raft/1";

/// What this layer reads from peers.
pub const FORMATS: &[Format] = &[
    Format::cbor::<Frame<Request, Answer>>(SERVICE),
    Format::cbor::<Frame<network::Call<Types>, network::Answer<Types>>>(RAFT),
    Format::cbor::<State>("snapshot"),
];

/// A place in one group's changes.
pub(crate) type Position = (GroupId, u64);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    /// For any member's card.
    Hello {
        card: Card,
    },
    /// Has any replica that is not in this group put its data aside.
    Keep {
        group: GroupId,
    },
    /// Tells a replica of the caller's group that it has met this peer in another.
    Rival {
        peer: PeerId,
        group: GroupId,
    },
    /// For any replica's value, however old.
    Stale {
        key: String,
    },
    /// The rest are for the leader. This has the caller made a learner.
    Join {
        group: GroupId,
        id: u64,
    },
    Promote {
        peer: PeerId,
    },
    Remove {
        peer: PeerId,
    },
    Status {},
    Write(Command),
    Get {
        key: String,
    },
    List {
        prefix: String,
        after: Option<String>,
    },
    /// For the changes after a position, or with none for the present position.
    Watch {
        prefix: String,
        after: Option<Position>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Card(Option<Card>),
    /// Whether it happened.
    Done(bool),
    Status(Status),
    Value(Option<Bytes>),
    Page(Page),
    /// With `None`, some are forgotten.
    Changes(Option<Vec<Change>>, Position),
    Failed(Error),
    /// It cannot answer for this reason, but the leader that it names might.
    Elsewhere {
        leader: Option<PeerId>,
        reason: String,
    },
}
