//! Tells a peer whose clock went back of its last announcement, so that it can move past that epoch.

use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::identity::PeerId;

/// The least time between two reminders, since anybody can replay an old announcement.
const INTERVAL: Duration = Duration::from_secs(1);

/// Only `latest` is signed. The rest makes the bytes new, for swarms that drop a repeat.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Reminder {
    pub(super) by: PeerId,
    pub(super) time_us: u64,
    pub(super) latest: Bytes,
}

/// Every member plans one, each after its own delay, and the first to send it relieves the rest.
#[derive(Debug, Default)]
pub(super) struct Reminders {
    planned: Option<(PeerId, Instant)>,
    last_planned: Option<Instant>,
}

impl Reminders {
    pub(super) fn plan(&mut self, peer: PeerId, delay: Duration, now: Instant) {
        if self.planned.is_none() && self.last_planned.is_none_or(|last| last + INTERVAL <= now) {
            (self.planned, self.last_planned) = (Some((peer, now + delay)), Some(now));
        }
    }

    pub(super) fn cancel(&mut self, peer: PeerId) {
        self.planned.take_if(|(planned, _)| *planned == peer);
    }

    pub(super) fn take_due(&mut self, now: Instant) -> Option<PeerId> {
        self.planned.take_if(|(_, due)| *due <= now).map(|(peer, _)| peer)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.planned.map(|(_, due)| due)
    }
}
