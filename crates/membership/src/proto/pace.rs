//! How long to wait for a peer: by the measured round trips, and by this node's own health.

use std::time::Duration;

/// No single measurement makes a node wait for longer than this.
const MAX_BOUND: Duration = Duration::from_secs(5);

/// A smoothed round trip and its variation, as in TCP (RFC 6298).
#[derive(Debug, Clone, Copy)]
pub(super) struct RoundTrip {
    pub(super) smoothed: Duration,
    variation: Duration,
}

impl RoundTrip {
    pub(super) fn after(last: Option<Self>, sample: Duration) -> Self {
        last.map_or(Self { smoothed: sample, variation: sample / 2 }, |last| Self {
            smoothed: (last.smoothed * 7 + sample) / 8,
            variation: (last.variation * 3 + last.smoothed.abs_diff(sample)) / 4,
        })
    }

    /// The time within which nearly every answer comes.
    pub(super) fn bound(self) -> Duration {
        (self.smoothed + (self.variation * 4).max(self.smoothed / 2)).min(MAX_BOUND)
    }

    pub(super) fn is_like(self, other: Self) -> bool {
        let (low, high) = (self.smoothed.min(other.smoothed), self.smoothed.max(other.smoothed));
        high * 2 <= low * 3
    }
}

/// Lifeguard's local health: a node that keeps missing answers may be the slow one.
#[derive(Debug)]
pub(super) struct Health {
    slowdown: u32,
    max: u32,
}

impl Health {
    pub(super) fn new(max: u32) -> Self {
        Self { slowdown: 1, max: max.max(1) }
    }

    pub(super) fn worsen(&mut self) {
        self.slowdown = (self.slowdown + 1).min(self.max);
    }

    pub(super) fn improve(&mut self) {
        self.slowdown = (self.slowdown - 1).max(1);
    }

    pub(super) fn scale(&self, timeout: Duration) -> Duration {
        timeout * self.slowdown
    }
}
