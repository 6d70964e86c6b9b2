//! When a node that has neighbours looks at the minute's slots, to publish if they need it.
//!
//! A put that lost to another reports success too. So each is followed by a read, and that is
//! judged like any other.

use std::time::Instant;

use rand::{Rng, RngExt};

use super::Config;

#[derive(Debug)]
pub(super) struct Publisher {
    due: Option<Instant>,
    /// When to look again because of the last put.
    follow_up: Option<Instant>,
    /// How many follow-ups there have been since the last regular read.
    retries: u32,
    reads: u32,
    is_putting: bool,
}

impl Publisher {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        let due = config.publish.map(|interval| now + interval.first);
        Self { due, follow_up: None, retries: 0, reads: 0, is_putting: false }
    }

    /// If a read is due, returns how many came before it.
    pub(super) fn poll_read(
        &mut self,
        config: &Config,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Option<u32> {
        self.next_read().filter(|due| *due <= now)?;
        if self.follow_up.take().is_some() {
            self.retries += 1;
        } else {
            (self.due, self.retries) = (config.publish.map(|interval| now + interval.next(rng)), 0);
        }
        self.reads = self.reads.saturating_add(1);
        Some(self.reads - 1)
    }

    /// Its read has led to a put, or has not.
    pub(super) fn handle_decision(&mut self, has_put: bool) {
        self.is_putting = has_put;
    }

    pub(super) fn handle_put(
        &mut self,
        is_answered: bool,
        config: &Config,
        now: Instant,
        rng: &mut impl Rng,
    ) {
        if std::mem::take(&mut self.is_putting) && self.retries < config.publish_retries {
            let after_failure = config.retry_pause + config.retry_jitter.mul_f64(rng.random());
            self.follow_up =
                Some(now + if is_answered { config.confirm_time } else { after_failure });
        }
    }

    pub(super) fn next_read(&self) -> Option<Instant> {
        self.follow_up.or(self.due)
    }
}
