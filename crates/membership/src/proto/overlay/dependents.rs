//! The neighbours that have no other way into the overlay.
//!
//! HyParView assumes that any node can reach any other. That is not so for the spokes of an
//! allowlist, or for nodes behind a firewall. If more of them than fit in a view can reach only
//! this node, they evict each other for ever. So a peer that keeps coming back after its eviction
//! becomes a *dependent*: a neighbour that takes no slot in the active view, and is not evicted.

use std::collections::{BTreeMap, BTreeSet};

use crate::identity::PeerId;

/// A peer that comes back after this many evictions in one swap interval has nowhere else to go.
const EVICTIONS_TO_QUALIFY: u8 = 2;
/// The most peers whose evictions are counted. At the limit, no count changes until the reset.
const MAX_COUNTED_PEERS: usize = 256;

#[derive(Debug)]
pub(super) struct Dependents {
    capacity: usize,
    peers: BTreeSet<PeerId>,
    /// How often each peer was evicted in this swap interval.
    evictions: BTreeMap<PeerId, u8>,
}

impl Dependents {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, peers: BTreeSet::new(), evictions: BTreeMap::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.peers.len()
    }

    pub(super) fn contains(&self, peer: PeerId) -> bool {
        self.peers.contains(&peer)
    }

    /// Makes a dependent of a peer that asks with high priority, if it qualifies and there is room.
    pub(super) fn add_if_often_evicted(&mut self, peer: PeerId) {
        let evictions = self.evictions.get(&peer).copied().unwrap_or(0);
        if evictions >= EVICTIONS_TO_QUALIFY && self.peers.len() < self.capacity {
            self.peers.insert(peer);
        }
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.peers.remove(&peer);
    }

    pub(super) fn count_eviction(&mut self, peer: PeerId) {
        if self.evictions.len() < MAX_COUNTED_PEERS {
            let count = self.evictions.entry(peer).or_default();
            *count = count.saturating_add(1);
        }
    }

    pub(super) fn reset_eviction_counts(&mut self) {
        self.evictions.clear();
    }
}
