//! The peers through which a node joins again when its views have nobody left to offer.
//!
//! HyParView calls the node through which a newcomer joins its *contact*. This list holds the
//! contacts that the user gave, and the peers that were lost in this run. They are tried with
//! exponential back-off, for as long as the node runs.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rand::{Rng, RngExt, seq::IteratorRandom};

use crate::{identity::PeerId, transport::PeerAddr};

/// The most contacts. At the limit the oldest fallback goes, or else the oldest contact.
const MAX_CONTACTS: usize = 64;
/// How many contacts are tried after each pause.
const TRIED_AT_ONCE: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum ContactKind {
    /// The user asked to join this peer, and it has not been reached yet. It may be in a group that
    /// formed apart from ours, so it is tried even while this node has neighbours.
    Unreached,
    /// This peer is tried only while this node is alone.
    Fallback,
}

#[derive(Debug)]
struct Contact {
    addr: PeerAddr,
    kind: ContactKind,
}

#[derive(Debug)]
pub(super) struct Contacts {
    min_pause: Duration,
    max_pause: Duration,
    /// The contacts, oldest first.
    peers: VecDeque<Contact>,
    pause: Duration,
    /// When the next try is due, or `None` while no contact needs trying.
    due: Option<Instant>,
}

impl Contacts {
    pub(super) fn new(min_pause: Duration, max_pause: Duration) -> Self {
        Self { min_pause, max_pause, peers: VecDeque::new(), pause: Duration::ZERO, due: None }
    }

    /// Adds a peer that the user asked to join.
    pub(super) fn add_unreached(&mut self, addr: PeerAddr) {
        self.add(Contact { addr, kind: ContactKind::Unreached });
    }

    /// Adds a peer that was lost. If it is an unreached contact, it stays one.
    pub(super) fn add_fallback(&mut self, addr: PeerAddr) {
        let kind = match self.get_mut(addr.id()) {
            Some(known) => known.kind,
            None => ContactKind::Fallback,
        };
        self.add(Contact { addr, kind });
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.peers.retain(|contact| contact.addr.id() != peer);
    }

    /// The peer at `addr` is in our cluster. If it is a contact, it is only a fallback from here
    /// on.
    pub(super) fn mark_reached(&mut self, addr: &PeerAddr) {
        if let Some(contact) = self.get_mut(addr.id()) {
            *contact = Contact { addr: addr.clone(), kind: ContactKind::Fallback };
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.due
    }

    /// The contacts to try now. The pauses double for as long as any contact needs trying.
    pub(super) fn take_due(
        &mut self,
        is_alone: bool,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Vec<PeerAddr> {
        let needs_trying = |contact: &&Contact| is_alone || contact.kind == ContactKind::Unreached;
        let mut to_try = self.peers.iter().filter(needs_trying).peekable();
        if to_try.peek().is_none() {
            self.due = None;
            self.pause = Duration::ZERO;
            return Vec::new();
        }

        let count = match self.due {
            Some(due) if now < due => return Vec::new(),
            Some(_) => TRIED_AT_ONCE,
            // The need has only just arisen, so this call only starts the first pause.
            None => 0,
        };

        // The jitter keeps nodes that were cut off together from all coming back together.
        self.pause = (self.pause * 2).max(self.min_pause).min(self.max_pause);
        self.due = Some(now + self.pause.mul_f64(rng.random_range(0.75..=1.0)));

        to_try.sample(rng, count).into_iter().map(|contact| contact.addr.clone()).collect()
    }

    /// Makes `contact` the newest, in place of any earlier entry for its peer.
    fn add(&mut self, contact: Contact) {
        self.remove(contact.addr.id());
        if self.peers.len() == MAX_CONTACTS {
            let oldest_fallback = self.peers.iter().position(|c| c.kind == ContactKind::Fallback);
            self.peers.remove(oldest_fallback.unwrap_or(0));
        }
        self.peers.push_back(contact);
    }

    fn get_mut(&mut self, peer: PeerId) -> Option<&mut Contact> {
        self.peers.iter_mut().find(|contact| contact.addr.id() == peer)
    }
}
