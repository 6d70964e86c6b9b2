//! A group as one of its replicas sees it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::identity::PeerId;

/// Tells one group from another. A group refuses the messages of any other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u64);

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The group, as its leader has it, or failing that as this node does.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// There is none until one is founded.
    pub group: Option<GroupId>,
    /// The leader, if it answers.
    pub leader: Option<PeerId>,
    /// The replicas of which a majority is needed.
    pub voters: Vec<PeerId>,
    /// The others.
    pub learners: Vec<PeerId>,
    /// The number of the last election.
    pub term: u64,
    /// How many entries are in the log, behind the last snapshot.
    pub log_entries: u64,
    /// The bytes of all keys and values.
    pub store_bytes: u64,
    /// Why it takes no writes.
    pub problem: Option<String>,
}
