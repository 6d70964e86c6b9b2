//! Notices that this node itself was held up, as by a suspend or an overloaded machine.
//!
//! When such a node wakes, all its timers have run out, while the answers that would have stopped
//! them still wait to be read. It must not take that for the failure of its peers.

use std::time::{Duration, Instant};

#[derive(Debug)]
pub(super) struct StallDetector {
    /// How late a timer must be to show a stall.
    threshold: Duration,
    last_input: Instant,
}

impl StallDetector {
    pub(super) fn new(threshold: Duration, now: Instant) -> Self {
        Self { threshold, last_input: now }
    }

    /// Whether the node has stalled. That takes both a gap between inputs and a timer that is
    /// overdue: an idle node has gaps too, and a busy one may be behind with its timers.
    ///
    /// `timer_due` is a function because it asks every part, which most inputs can be spared.
    pub(super) fn has_stalled(
        &self,
        timer_due: impl FnOnce() -> Option<Instant>,
        now: Instant,
    ) -> bool {
        let is_long_ago = |time: Instant| time + self.threshold < now;
        is_long_ago(self.last_input) && timer_due().is_some_and(is_long_ago)
    }

    /// Until when a node that wakes at `now` reads its messages, and accuses nobody.
    pub(super) fn end_of_grace(&self, now: Instant) -> Instant {
        now + 2 * self.threshold
    }

    pub(super) fn note_input(&mut self, now: Instant) {
        self.last_input = now;
    }
}
