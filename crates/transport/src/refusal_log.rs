//! Reports refused connections to the application and to the log.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Mutex,
    time::{Duration, Instant},
};

use dunlin_identity::PeerId;
use tokio::sync::broadcast;

use crate::{Events, LinkError, Refusal, events::new_events};

/// Each kind of refusal is logged at most this often, so that strangers cannot fill the log.
const WARN_INTERVAL: Duration = Duration::from_secs(10);
/// How far a reader of refusals may fall behind.
const EVENT_BACKLOG: usize = 64;

/// A connection was refused, by either end.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refused {
    /// The other end.
    pub peer: PeerId,
    /// Why the connection was refused.
    pub reason: Refusal,
    /// Whether the other end refused, and not this one.
    pub by_peer: bool,
}

pub(crate) struct RefusalLog {
    events: broadcast::Sender<Refused>,
    last_warned: Mutex<HashMap<Kind, Instant>>,
}

/// What warnings are throttled by. It leaves out the peer, since a stranger can make any number of
/// keys.
#[derive(PartialEq, Eq, Hash)]
struct Kind {
    reason: Refusal,
    by_peer: bool,
}

impl RefusalLog {
    pub(crate) fn new() -> Self {
        Self { events: broadcast::Sender::new(EVENT_BACKLOG), last_warned: Mutex::default() }
    }

    pub(crate) fn subscribe(&self) -> Events<Refused> {
        new_events(Some(self.events.subscribe()), None)
    }

    /// Reports the end of a connection to `peer` if it was a refusal, and ignores any other end.
    pub(crate) fn report(&self, peer: PeerId, error: &LinkError) {
        let refused = match *error {
            LinkError::RefusedByPeer(reason) => Refused { peer, reason, by_peer: true },
            LinkError::RefusedHere(reason) => Refused { peer, reason, by_peer: false },
            _ => return,
        };

        // Sending fails only when nobody has subscribed.
        self.events.send(refused.clone()).ok();
        self.warn(refused);
    }

    fn warn(&self, Refused { peer, reason, by_peer }: Refused) {
        let mut last_warned = self.last_warned.lock().expect("no holder panics");
        last_warned.retain(|_, at| at.elapsed() < WARN_INTERVAL);

        if let Entry::Vacant(entry) = last_warned.entry(Kind { reason, by_peer }) {
            entry.insert(Instant::now());
            let verb = if by_peer { "refused by" } else { "refused" };
            tracing::warn!("{verb} {}: {reason}", peer.short());
        }
    }
}
