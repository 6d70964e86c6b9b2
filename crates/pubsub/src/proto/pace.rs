//! How long this node holds back its own messages: so that a stream of them shares signatures, and
//! for the backlogs that they met further on.
//!
//! A batch is charged for a backlog once, and at most the time that it would take at the lowest
//! rate. So no peer can slow an author below that rate, and small messages hardly wait at all.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{author::BATCH_BYTES, batch::MAX_COUNT};
use crate::{Config, Topic};

/// A shorter pause is saved up, since timers are no finer.
const MIN_PAUSE: Duration = Duration::from_millis(2);

#[derive(Debug, Default)]
pub(super) struct Pace {
    owed: Duration,
    resumes: Option<Instant>,
}

impl Pace {
    /// These messages had piled up. If they are several, more are on their way, and if they are too
    /// few for a batch, the next ones get a moment to pile higher. A lone message delays nothing.
    pub(super) fn gather(&mut self, messages: &[(Topic, Bytes)], config: &Config, now: Instant) {
        let bytes: usize = messages.iter().map(|(_, payload)| payload.len()).sum();
        if (2..MAX_COUNT.into()).contains(&messages.len())
            && bytes < BATCH_BYTES
            && !config.batch_delay.is_zero()
        {
            self.resumes = self.resumes.max(Some(now + config.batch_delay));
        }
    }

    /// The backlog that a batch of `bytes` is known to have met grew by `depths`. The square leaves
    /// shallow backlogs nearly free, so that the links stay full.
    pub(super) fn charge(
        &mut self,
        bytes: usize,
        depths: Range<u8>,
        config: &Config,
        now: Instant,
    ) {
        let share = |depth| (f64::from(depth) / 255.0).powi(2);
        let seconds = bytes as f64 / config.min_rate as f64;
        self.owed += Duration::from_secs_f64(seconds * (share(depths.end) - share(depths.start)));
        if self.owed >= MIN_PAUSE {
            let resumes = self.resumes.unwrap_or(now) + std::mem::take(&mut self.owed);
            self.resumes = Some(resumes.min(now + config.stall_timeout));
        }
    }

    pub(super) fn is_paused(&self) -> bool {
        self.resumes.is_some()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.resumes.take_if(|resumes| *resumes <= now);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.resumes
    }
}
