//! How long this node holds back its own messages. It pauses for two reasons.
//!
//! - **Batching.** A short pause lets a stream of messages pile up and share a signature.
//! - **Backpressure.** A relay reports when one of this node's batches has met a backlog. The batch
//!   is charged for that once, and at most the time that it would take at [`Config::min_rate`]. So
//!   no peer can slow an author below that rate, and small messages hardly wait at all.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{author::BATCH_BYTES, header::MAX_COUNT, wire::MAX_DEPTH};
use crate::{Config, Topic};

/// A shorter pause is saved up, since timers are no finer.
const MIN_PAUSE: Duration = Duration::from_millis(2);

#[derive(Debug, Default)]
pub(super) struct Pace {
    /// Charges that do not add up to [`MIN_PAUSE`] yet.
    saved_up: Duration,
    paused_until: Option<Instant>,
}

impl Pace {
    /// Decides on a pause for batching, from the messages that had piled up for one publication.
    pub(super) fn on_publish(
        &mut self,
        messages: &[(Topic, Bytes)],
        config: &Config,
        now: Instant,
    ) {
        // Several messages at once show that more are on their way. A lone one delays nothing, and
        // neither does a pile that already fills a batch.
        let bytes: usize = messages.iter().map(|(_, payload)| payload.len()).sum();
        let is_stream = messages.len() > 1;
        let fills_batch = messages.len() >= usize::from(MAX_COUNT) || bytes >= BATCH_BYTES;
        if is_stream && !fills_batch && !config.batch_delay.is_zero() {
            self.paused_until = self.paused_until.max(Some(now + config.batch_delay));
        }
    }

    /// Charges a batch of `bytes`, whose deepest known backlog grew from the start of `depths` to
    /// its end.
    pub(super) fn charge(
        &mut self,
        bytes: usize,
        depths: Range<u8>,
        config: &Config,
        now: Instant,
    ) {
        // The square leaves shallow backlogs nearly free, so that the links stay full.
        let share = |depth| (f64::from(depth) / f64::from(MAX_DEPTH)).powi(2);
        let added_share = share(depths.end) - share(depths.start);
        let seconds_at_min_rate = bytes as f64 / config.min_rate as f64;
        self.saved_up += Duration::from_secs_f64(seconds_at_min_rate * added_share);
        if self.saved_up < MIN_PAUSE {
            return;
        }

        // A distant backlog holds the author up no longer than a congested neighbour can.
        let until = self.paused_until.unwrap_or(now) + self.saved_up;
        self.paused_until = Some(until.min(now + config.stall_timeout));
        self.saved_up = Duration::ZERO;
    }

    pub(super) fn is_paused(&self) -> bool {
        self.paused_until.is_some()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        if self.paused_until.is_some_and(|until| until <= now) {
            self.paused_until = None;
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.paused_until
    }
}
