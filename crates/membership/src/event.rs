//! What membership tells its users.

use crate::{Member, identity::PeerId, transport::PeerAddr};

/// A change in the neighbours or in the member list.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// This peer has become a neighbour.
    NeighborUp(PeerAddr),
    /// This peer has stopped being a neighbour.
    NeighborDown(PeerId, DownReason),
    /// A member is new, or its state or its record changed.
    MemberChanged(Member),
    /// A member was taken off the list, because it left or died some time ago, or is not admitted.
    MemberForgotten(PeerId),
    /// The reader fell behind and missed events. Read the neighbours and the members afresh.
    Lagged,
}

/// Why a peer stopped being a neighbour.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DownReason {
    /// This node dropped it, to make room for another neighbour.
    Replaced,
    /// The neighbour dropped this node, or asked it to go.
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
