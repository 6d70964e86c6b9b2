//! How groups and their replicas are identified.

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

/// A replica's id in openraft.
///
/// It belongs to the replica's file, and not to its key. A replica that has lost its data therefore
/// has a new id, and cannot vote a second time in a term in which its old self has voted.
pub(crate) type RaftId = u64;

/// What the group's membership records for each [`RaftId`].
///
/// It holds a key and no address, so a replica that moves needs no change of the membership.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RaftNode {
    pub(crate) key: PeerId,
}

// openraft demands a default for its node type.
impl Default for RaftNode {
    fn default() -> Self {
        Self { key: PeerId::from_bytes([0; 32]) }
    }
}

/// The first 64 bits of the BLAKE3 hash. The ids made from it are stored, so it must never change.
pub(crate) fn hash64(bytes: &[u8]) -> u64 {
    let hash = blake3::hash(bytes);
    u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}
