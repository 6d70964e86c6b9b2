//! Lifeguard's local health multiplier: a node that may itself be slow waits longer for others.
//!
//! The multiplier rises by one when a helper sends neither an ack nor a nack, when this node has to
//! refute a suspicion, and when it has stalled. It falls by one with each punctual ack of a
//! neighbour.

use std::time::Duration;

#[derive(Debug)]
pub(super) struct LocalHealth {
    /// From 1, for a healthy node, to `max_multiplier`.
    multiplier: u32,
    max_multiplier: u32,
}

impl LocalHealth {
    pub(super) fn new(max_multiplier: u32) -> Self {
        Self { multiplier: 1, max_multiplier: max_multiplier.max(1) }
    }

    pub(super) fn worsen(&mut self) {
        self.multiplier = (self.multiplier + 1).min(self.max_multiplier);
    }

    pub(super) fn improve(&mut self) {
        self.multiplier = (self.multiplier - 1).max(1);
    }

    pub(super) fn scale(&self, timeout: Duration) -> Duration {
        timeout * self.multiplier
    }
}
