//! HyParView.
//!
//! One rule is added to the paper's, to keep views symmetric when messages cross: a peer enters the
//! active view only by asking, or by accepting what we asked. Any other `Accept` is answered with
//! `Disconnect`.
//!
//! The paper also assumes that anyone can reach anyone. Where more nodes than fit in a view can reach
//! only this one, they would evict each other for ever. So one that keeps coming back is kept on top.

mod request;
mod shuffle;
mod swap;
mod walk;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use rand::{RngExt, seq::IteratorRandom};

use super::{
    Io, Output, contacts::Contacts, passive::PassiveView, wire::OverlayMessage as Message,
};
use crate::{
    DownReason, Event, Outcome, OverlayConfig,
    identity::PeerId,
    transport::{PeerAddr, Refusal},
};

const MIN_ACTIVE_VIEW: usize = 3;
/// How many other peers a node names when it turns one away.
const REFERRALS: usize = 3;
/// The most peers taken from one message.
const MAX_HEARSAY: usize = 16;
/// How many peers' evictions are counted.
const MAX_EVICTED: usize = 256;

/// How hard a node asks to be taken as a neighbour.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Plea {
    /// Only if there is room.
    Low,
    /// Even if another has to go.
    High,
    /// The same, and with join walks if the node has no other way into the overlay.
    Join,
}

#[derive(Debug)]
struct Request {
    addr: PeerAddr,
    /// Until when a place in the view is kept for it.
    expected: Option<Instant>,
    deadline: Instant,
    /// It was only to fill the view, and not to join two groups.
    is_spare: bool,
}

#[derive(Debug)]
pub(super) struct Overlay {
    me: PeerAddr,
    config: OverlayConfig,
    active: BTreeMap<PeerId, PeerAddr>,
    passive: PassiveView,
    /// Whom we have asked to be our neighbour.
    requests: BTreeMap<PeerId, Request>,
    /// How many more full peers may be asked in this round.
    attempts: usize,
    /// Until when no peer that declined is pressed again.
    pressing_pause: Option<Instant>,
    evictions: BTreeMap<PeerId, u8>,
    /// The neighbours that have no other way in, and take no place in the view.
    dependents: BTreeSet<PeerId>,
    contacts: Contacts,
    next_shuffle: Instant,
    /// How many intervals to wait after the next shuffle.
    shuffle_pause: u32,
    next_swap: Instant,
    /// The neighbours that were asked to go.
    dismissed: BTreeSet<PeerId>,
    /// The member that was joined to merge two overlays. A swap of it would part them again.
    bridge: Option<PeerId>,
    /// How few neighbours this node makes do with, and until when.
    settling: Option<(usize, Instant)>,
}

impl Overlay {
    pub(super) fn new(me: PeerAddr, mut config: OverlayConfig, now: Instant, io: &mut Io) -> Self {
        config.active_view = config.active_view.max(MIN_ACTIVE_VIEW);
        Self {
            me,
            active: BTreeMap::new(),
            passive: PassiveView::new(config.passive_view),
            requests: BTreeMap::new(),
            attempts: config.refill_attempts,
            pressing_pause: None,
            evictions: BTreeMap::new(),
            dependents: BTreeSet::new(),
            contacts: Contacts::default(),
            next_shuffle: now + config.shuffle_interval.mul_f64(io.rng.random_range(0.1..=1.0)),
            next_swap: now + io.scores.config.swap_interval.mul_f64(io.rng.random_range(0.5..=1.0)),
            shuffle_pause: 1,
            dismissed: BTreeSet::new(),
            bridge: None,
            settling: None,
            config,
        }
    }

    pub(super) fn neighbors(&self) -> &BTreeMap<PeerId, PeerAddr> {
        &self.active
    }

    pub(super) fn reserve_peer(&self, io: &mut Io) -> Option<PeerAddr> {
        self.passive.pick(&mut io.rng).filter(|peer| io.policy.admits(peer.id()))
    }

    pub(super) fn tables(&self) -> [(&'static str, usize, usize); 3] {
        let OverlayConfig { active_view, max_dependents, passive_view, .. } = self.config;
        [
            ("active view", self.active.len(), active_view + self.dependents.len()),
            ("dependents", self.dependents.len(), max_dependents),
            ("passive view", self.passive.len(), passive_view),
        ]
    }

    pub(super) fn config(&self) -> &OverlayConfig {
        &self.config
    }

    /// Whether it is short of neighbours, and has nobody left to ask.
    pub(super) fn is_exhausted(&self) -> bool {
        self.active.len() < self.target() && self.passive.is_empty()
    }

    pub(super) fn set_addr(&mut self, addr: PeerAddr) {
        self.me = addr;
    }

    pub(super) fn join(&mut self, contact: PeerAddr, now: Instant, io: &mut Io) {
        if contact.id() != self.me.id() && !self.active.contains_key(&contact.id()) {
            self.contacts.add(contact.clone(), true);
            self.request(contact, Plea::Join, now, io);
        }
    }

    pub(super) fn leave(&mut self, io: &mut Io) {
        while let Some(&peer) = self.active.keys().next() {
            self.disconnect(peer, DownReason::Left, io);
        }
    }

    /// The member list has this peer as alive, at this address.
    pub(super) fn learn(&mut self, addr: &PeerAddr) {
        self.contacts.mark_reached(addr);
        if let Some(neighbor) = self.active.get_mut(&addr.id()) {
            *neighbor = addr.clone();
        } else if self.is_stranger(addr.id()) {
            self.passive.offer(addr);
        }
    }

    /// This peer is gone, out of reach or not admitted. A neighbour is told, in case it can hear.
    pub(super) fn expel(&mut self, peer: PeerId, why: DownReason, io: &mut Io) {
        if let Some(addr) = self.active.get(&peer).cloned() {
            self.disconnect(peer, why, io);
            self.contacts.add(addr, false);
        }
        self.passive.remove(peer);
    }

    /// The member list has this peer as gone, which a neighbour's own goodbye will confirm.
    pub(super) fn forget(&mut self, peer: PeerId) {
        self.passive.remove(peer);
    }

    /// Stops trying to reach a peer.
    pub(super) fn give_up(&mut self, peer: PeerId) {
        self.passive.remove(peer);
        self.requests.remove(&peer);
        self.contacts.remove(peer);
    }

    /// The connection to `peer` is gone. Returns whether we were relying on it.
    pub(super) fn lose(&mut self, peer: PeerId, now: Instant, io: &mut Io) -> bool {
        let asked = self.requests.remove(&peer).map(|request| request.addr);
        let lost = self.remove_neighbor(peer, DownReason::Lost, io).or(asked);
        lost.map(|addr| self.on_failure(addr, Outcome::Failure, now, io)).is_some()
    }

    pub(super) fn handle(&mut self, from: PeerId, message: Message, now: Instant, io: &mut Io) {
        if matches!(message, Message::Accept { .. } | Message::Reject { .. })
            && self.requests.contains_key(&from)
        {
            io.scores.record_connection(from, true, now);
        }
        match message {
            Message::Join { addr } | Message::Neighbor { addr, .. } | Message::Accept { addr }
                if addr.id() != from =>
            {
                io.outputs.push_back(Output::Refuse(from, Refusal::Forged));
            }
            Message::Join { addr } => self.on_join(addr, io),
            Message::ForwardJoin { newcomer, ttl } => {
                self.on_forward_join(from, newcomer, ttl, now, io);
            }
            Message::Neighbor { addr, high_priority } => self.on_neighbor(addr, high_priority, io),
            Message::Accept { addr } => self.on_accept(addr, io),
            Message::Reject { referrals } => self.on_reject(from, referrals, io),
            Message::Disconnect { leaving, referrals } => {
                self.on_disconnect(from, leaving, referrals, io);
            }
            Message::Shuffle { origin, peers, ttl } => {
                self.on_shuffle(from, origin, peers, ttl, io)
            }
            Message::ShuffleReply { peers } => self.on_shuffle_reply(peers, now, io),
            // It takes the prober to judge this one.
            Message::Dismiss {} => {}
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, io: &mut Io) {
        let overdue: Vec<_> = self.requests.extract_if(.., |_, r| r.deadline <= now).collect();
        overdue.into_iter().for_each(|(_, r)| self.on_failure(r.addr, Outcome::Timeout, now, io));
        self.requests.values_mut().for_each(|r| _ = r.expected.take_if(|until| *until <= now));
        self.pressing_pause.take_if(|until| *until <= now);
        if self.next_swap <= now {
            self.evictions.clear();
            self.swap(now, io);
        }
        if self.next_shuffle <= now {
            self.start_round();
            self.shuffle(now, io);
        }
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        let deadlines = self.requests.values().map(|r| r.expected.unwrap_or(r.deadline));
        deadlines
            .chain(self.contacts.poll_timeout())
            .chain(self.pressing_pause)
            .fold(self.next_shuffle.min(self.next_swap), Instant::min)
    }

    fn on_disconnect(
        &mut self,
        from: PeerId,
        leaving: bool,
        referrals: Vec<PeerAddr>,
        io: &mut Io,
    ) {
        let reason = match leaving {
            true => DownReason::Left,
            false if self.dismissed.contains(&from) => DownReason::Swapped,
            false => DownReason::Dropped,
        };
        let Some(peer) = self.remove_neighbor(from, reason, io) else { return };
        self.add_passive(referrals, io);
        if leaving {
            self.contacts.add(peer, false);
        } else {
            self.set_aside(peer, io);
        }
    }

    fn add_neighbor(&mut self, peer: PeerAddr, io: &mut Io) {
        let id = peer.id();
        self.requests.remove(&id);
        self.passive.remove(id);
        self.contacts.mark_reached(&peer);
        if self.active.insert(id, peer.clone()).is_some() {
            return;
        }
        let others =
            self.active.keys().filter(|peer| **peer != id && !self.dependents.contains(peer));
        if self.active.len() > self.config.active_view + self.dependents.len()
            && let Some(&victim) = others.choose(&mut io.rng)
        {
            if self.evictions.len() < MAX_EVICTED {
                let count = self.evictions.entry(victim).or_default();
                *count = count.saturating_add(1);
            }
            self.disconnect(victim, DownReason::Replaced, io);
        }
        io.emit(Event::NeighborUp(peer));
    }

    fn disconnect(&mut self, peer: PeerId, reason: DownReason, io: &mut Io) {
        if let Some(peer) = self.remove_neighbor(peer, reason, io) {
            let (leaving, referrals) = (reason == DownReason::Left, self.referrals(io));
            io.send(&peer, Message::Disconnect { leaving, referrals });
            self.set_aside(peer, io);
        }
    }

    fn remove_neighbor(&mut self, peer: PeerId, why: DownReason, io: &mut Io) -> Option<PeerAddr> {
        let addr = self.active.remove(&peer)?;
        io.emit(Event::NeighborDown(peer, why));
        self.dismissed.remove(&peer);
        self.dependents.remove(&peer);
        self.bridge.take_if(|bridge| *bridge == peer);
        // What made it safe to settle may be what has just gone.
        self.settling = self.settling.map(|(target, until)| (target.max(self.fewest()), until));
        self.start_round();
        Some(addr)
    }

    fn start_round(&mut self) {
        self.attempts = self.config.refill_attempts;
        self.passive.start_round();
    }

    /// Keeps in reserve a peer that has no room for us now.
    fn set_aside(&mut self, peer: PeerAddr, io: &mut Io) {
        let id = peer.id();
        self.add_passive([peer], io);
        self.passive.mark_declined(id);
    }

    fn add_passive(&mut self, peers: impl IntoIterator<Item = PeerAddr>, io: &mut Io) {
        for peer in peers.into_iter().take(MAX_HEARSAY) {
            if self.is_stranger(peer.id()) {
                self.passive.insert(peer, &mut io.rng);
            }
        }
    }

    fn referrals(&self, io: &mut Io) -> Vec<PeerAddr> {
        self.active.values().cloned().sample(&mut io.rng, REFERRALS)
    }

    /// Neither this node, nor a neighbour, nor asked to be one.
    fn is_stranger(&self, peer: PeerId) -> bool {
        peer != self.me.id()
            && !self.active.contains_key(&peer)
            && !self.requests.contains_key(&peer)
    }
}
