//! The peers to fall back on when the overlay has nobody left to offer.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rand::{Rng, RngExt, seq::IteratorRandom};

use crate::{OverlayConfig, identity::PeerId, transport::PeerAddr};

/// Past this, the oldest contact that was ever reached is dropped.
const MAX_CONTACTS: usize = 64;
const TRIED_AT_ONCE: usize = 3;

#[derive(Debug, Default)]
pub(super) struct Contacts {
    peers: VecDeque<Contact>,
    pause: Duration,
    due: Option<Instant>,
}

#[derive(Debug)]
struct Contact {
    addr: PeerAddr,
    /// We were told to join it and have not yet. It may be in a group that formed apart from ours,
    /// so it is tried even while we have neighbours.
    unreached: bool,
}

impl Contacts {
    pub(super) fn add(&mut self, addr: PeerAddr, unreached: bool) {
        let known = self.peers.iter().position(|contact| contact.addr.id() == addr.id());
        let known = known.and_then(|index| self.peers.remove(index));
        if self.peers.len() == MAX_CONTACTS {
            self.peers.remove(self.peers.iter().position(|c| !c.unreached).unwrap_or(0));
        }
        let unreached = unreached || known.is_some_and(|contact| contact.unreached);
        self.peers.push_back(Contact { addr, unreached });
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.peers.retain(|contact| contact.addr.id() != peer);
    }

    pub(super) fn mark_reached(&mut self, addr: &PeerAddr) {
        if let Some(contact) = self.peers.iter_mut().find(|c| c.addr.id() == addr.id()) {
            *contact = Contact { addr: addr.clone(), unreached: false };
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.due
    }

    /// The contacts to try now. The pauses double for as long as any needs trying.
    pub(super) fn take_due(
        &mut self,
        alone: bool,
        config: &OverlayConfig,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Vec<PeerAddr> {
        let mut needed = self.peers.iter().filter(|c| alone || c.unreached).peekable();
        if needed.peek().is_none() {
            (self.due, self.pause) = (None, Duration::ZERO);
            return Vec::new();
        }
        if self.due.is_some_and(|due| now < due) {
            return Vec::new();
        }
        let count = if self.due.is_some() { TRIED_AT_ONCE } else { 0 };
        self.pause = (self.pause * 2).max(config.rejoin_min).min(config.rejoin_max);
        // Nodes that were cut off together should not all come back together.
        self.due = Some(now + self.pause.mul_f64(rng.random_range(0.75..=1.0)));
        needed.sample(rng, count).into_iter().map(|contact| contact.addr.clone()).collect()
    }
}
