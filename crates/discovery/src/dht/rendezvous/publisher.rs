//! When a node that has neighbours reads the minute's slots, to publish if they need a record.
//!
//! Two nodes may put into one free slot at once, and the put that loses reports success too. So
//! each put is followed by another read. That read is treated like any other: if it does not show
//! this node's record, and there is room for one, the node puts again.

use std::time::Instant;

use rand::{Rng, RngExt};

use super::read::Turn;
use crate::dht::dht_config::Config;

#[derive(Debug)]
pub(super) struct Publisher {
    /// When the next regular read is due, unless publishing is turned off.
    regular: Option<Instant>,
    /// When to read because of the last put. Until then, regular reads wait.
    follow_up: Option<Instant>,
    /// How many follow-ups there have been since the last regular read.
    follow_ups: u32,
    next_turn: Turn,
    /// Whether the put that is under way is the publisher's, and not the bootstrap loop's.
    is_putting: bool,
}

impl Publisher {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        Self {
            regular: config.publish.map(|interval| now + interval.first),
            follow_up: None,
            follow_ups: 0,
            next_turn: Turn::First,
            is_putting: false,
        }
    }

    /// Takes a read if one is due. The caller must then start it.
    pub(super) fn poll_read(
        &mut self,
        config: &Config,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Option<Turn> {
        if now < self.next_read()? {
            return None;
        }
        if self.follow_up.is_some() {
            self.follow_up = None;
            self.follow_ups += 1;
        } else {
            self.regular = config.publish.map(|interval| now + interval.next(rng));
            self.follow_ups = 0;
        }
        Some(std::mem::replace(&mut self.next_turn, Turn::Later))
    }

    /// Notes that the publisher's read has ended, and whether it has led to a put.
    pub(super) fn handle_read(&mut self, has_put: bool) {
        self.is_putting = has_put;
    }

    /// Notes that a put has ended, and plans its follow-up.
    pub(super) fn handle_put(
        &mut self,
        is_answered: bool,
        config: &Config,
        now: Instant,
        rng: &mut impl Rng,
    ) {
        let was_own = std::mem::take(&mut self.is_putting);
        if !was_own || self.follow_ups >= config.publish_retries {
            return;
        }
        // An answered put is read back soon. After a failure, the DHT gets longer to recover.
        let retry_pause = config.retry_pause + config.retry_jitter.mul_f64(rng.random());
        let pause = if is_answered { config.confirm_time } else { retry_pause };
        self.follow_up = Some(now + pause);
    }

    pub(super) fn next_read(&self) -> Option<Instant> {
        self.follow_up.or(self.regular)
    }
}
