//! What membership tells its users.

use crate::{Member, identity::PeerId, transport::PeerAddr};

/// A change in the neighbours or in the member list.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// This peer is now a neighbour.
    NeighborUp(PeerAddr),
    /// This peer no longer is.
    NeighborDown(PeerId, DownReason),
    /// A member is new, or its state or its record changed.
    MemberChanged(Member),
    /// A member that left or died, or is not admitted, is no longer listed.
    MemberForgotten(PeerId),
    /// The reader fell behind and missed events. Read the neighbours and the members afresh.
    Lagged,
}

/// Why a neighbour went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DownReason {
    /// This node made room for another.
    Replaced,
    /// The neighbour made room for another.
    Dropped,
    /// One of the two is leaving the cluster.
    Left,
    /// The connection broke, or the neighbour stopped answering.
    Lost,
    /// It was clearly worse than this node's other neighbours.
    Swapped,
    /// This node no longer admits it.
    NotAdmitted,
}
