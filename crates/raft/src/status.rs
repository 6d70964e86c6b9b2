//! A group as one of its replicas sees it.

use serde::{Deserialize, Serialize};

use crate::{identity::PeerId, ids::GroupId};

/// The state of the group. It is the leader's view if the leader answers, and else this node's.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The group's id, or `None` until a group is founded.
    pub group: Option<GroupId>,
    /// The leader, if it answers.
    pub leader: Option<PeerId>,
    /// The replicas that vote. A write needs a majority of them.
    pub voters: Vec<PeerId>,
    /// The replicas that keep a copy and do not vote.
    pub learners: Vec<PeerId>,
    /// The number of the last election.
    pub term: u64,
    /// How many entries the log holds. Older ones have been replaced by a snapshot.
    pub log_entries: u64,
    /// The bytes of all keys and values.
    pub store_bytes: u64,
    /// Why the group takes no writes, if it takes none.
    pub problem: Option<String>,
}
