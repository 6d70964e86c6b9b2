//! Which of the soak's nodes does what. A node is known by its number.

use std::ops::Range;

pub(super) const NODES: u8 = 20;
/// The first nodes keep the Raft store.
pub(super) const REPLICAS: usize = 5;
/// The last nodes each own an item, which has their number as its id.
pub(super) const OWNERS: Range<usize> = 16..NODES as usize;

/// A steady node is never killed, so that a leak has time to show and a subscriber misses nothing.
pub(super) fn is_steady(node: usize) -> bool {
    node.is_multiple_of(3)
}
