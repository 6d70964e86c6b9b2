//! Estimates a link's round trip as TCP does (RFC 6298), so that time-outs fit the link.

use std::time::Duration;

/// The largest bound, so that no single sample makes a node wait for longer than this.
const MAX_BOUND: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
pub(super) struct RoundTripEstimate {
    latest: Duration,
    /// The RFC's SRTT.
    smoothed: Duration,
    /// The RFC's RTTVAR.
    variation: Duration,
}

impl RoundTripEstimate {
    pub(super) fn new(sample: Duration) -> Self {
        Self { latest: sample, smoothed: sample, variation: sample / 2 }
    }

    /// The estimate after one more sample, with the RFC's gains of 1/8 and 1/4.
    pub(super) fn updated(self, sample: Duration) -> Self {
        Self {
            latest: sample,
            smoothed: (self.smoothed * 7 + sample) / 8,
            variation: (self.variation * 3 + self.smoothed.abs_diff(sample)) / 4,
        }
    }

    pub(super) fn latest(self) -> Duration {
        self.latest
    }

    pub(super) fn smoothed(self) -> Duration {
        self.smoothed
    }

    /// The time within which nearly every answer comes. It is the RFC's retransmission time-out.
    pub(super) fn bound(self) -> Duration {
        // On a steady link the variation falls towards 0, so the margin has a minimum.
        let margin = (self.variation * 4).max(self.smoothed / 2);
        (self.smoothed + margin).min(MAX_BOUND)
    }

    /// Whether the longer of the two round trips is at most 1.5 times the shorter.
    pub(super) fn is_similar_to(self, other: Self) -> bool {
        let shorter = self.smoothed.min(other.smoothed);
        let longer = self.smoothed.max(other.smoothed);
        longer * 2 <= shorter * 3
    }
}
