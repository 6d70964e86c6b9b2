//! Shows a peer whose clock went back its own last announcement, so that it can move past that
//! epoch.
//!
//! Every member that hears the peer announce in an old epoch plans a reminder, each after its own
//! delay. The first to be broadcast cancels the rest, so the peer is usually reminded once.

use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::identity::PeerId;

/// The most bytes that a reminder adds to the announcement in it.
pub(super) const OVERHEAD: usize = 128;
/// The least time between two reminders, since anybody can replay an old announcement.
const MIN_INTERVAL: Duration = Duration::from_secs(1);

/// Only `latest` is signed. The other fields make the bytes new, for swarms that drop a repeat.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Reminder {
    pub(super) by: PeerId,
    pub(super) time_us: u64,
    pub(super) latest: Bytes,
}

#[derive(Debug, Clone, Copy)]
struct Planned {
    peer: PeerId,
    due: Instant,
}

/// The one reminder that this node may have planned.
#[derive(Debug, Default)]
pub(super) struct Reminders {
    planned: Option<Planned>,
    last_planned: Option<Instant>,
}

impl Reminders {
    /// Plans a reminder, unless another is planned or was a moment ago. A peer that is passed over
    /// gets its turn when it announces again.
    pub(super) fn plan(&mut self, peer: PeerId, delay: Duration, now: Instant) {
        let is_too_soon = self.last_planned.is_some_and(|last| now < last + MIN_INTERVAL);
        if self.planned.is_none() && !is_too_soon {
            self.planned = Some(Planned { peer, due: now + delay });
            self.last_planned = Some(now);
        }
    }

    pub(super) fn cancel(&mut self, peer: PeerId) {
        if self.planned.is_some_and(|planned| planned.peer == peer) {
            self.planned = None;
        }
    }

    /// Returns the peer that is to be reminded now, if there is one.
    pub(super) fn take_due(&mut self, now: Instant) -> Option<PeerId> {
        let planned = self.planned.take_if(|planned| planned.due <= now)?;
        Some(planned.peer)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.planned.map(|planned| planned.due)
    }
}
