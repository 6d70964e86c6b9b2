//! Asking peers to be neighbours, and answering them.

use std::time::Instant;

use super::{Io, Message, Output, Overlay, Plea, Request};
use crate::{DownReason, Outcome, identity::PeerId, transport::PeerAddr};

/// The most requests under way, which bounds what join walks can make a node dial.
const MAX_REQUESTS: usize = 64;
/// A request takes a dial and an answer.
const REQUEST_TRIPS: u32 = 4;
/// A peer that insists after this many evictions in one swap interval has nowhere else to go.
const RETURNS: u8 = 2;

impl Overlay {
    /// Asks passive peers to fill the active view, and falls back on the contacts.
    pub(in crate::proto) fn refill(&mut self, now: Instant, io: &mut Io) {
        let enough = self.fewest().min(self.target());
        loop {
            let expected =
                self.active.len() + self.requests.values().filter(|r| r.expected.is_some()).count();
            let insist = expected < enough;
            if expected >= self.target()
                || self.requests.len() >= MAX_REQUESTS
                || !insist && self.attempts == 0
            {
                break;
            }
            let mut peer = self.passive.promote(&self.active, false, io);
            if peer.is_none() && insist && self.pressing_pause.is_none() {
                peer = self.passive.promote(&self.active, true, io);
                self.pressing_pause = peer.is_some().then(|| now + self.config.rejoin_min);
            }
            let Some(peer) = peer else { break };
            let id = peer.id();
            self.request(peer, if insist { Plea::High } else { Plea::Low }, now, io);
            self.requests.entry(id).and_modify(|request| request.is_spare = true);
        }
        let alone = self.active.is_empty();
        for contact in self.contacts.take_due(alone, &self.config, now, &mut io.rng) {
            self.request(contact, Plea::Join, now, io);
        }
    }

    /// With fewer neighbours than this, a node insists. The paper does so only with none, which lets
    /// two that have only each other stay apart from an overlay whose views are all full.
    pub(super) fn fewest(&self) -> usize {
        (self.config.active_view / 2).max(2)
    }

    /// Asks `peer` to be our neighbour.
    pub(in crate::proto) fn request(
        &mut self,
        peer: PeerAddr,
        plea: Plea,
        now: Instant,
        io: &mut Io,
    ) {
        if !self.is_stranger(peer.id())
            || self.requests.len() >= MAX_REQUESTS
            || !io.policy.admits(peer.id())
        {
            return;
        }
        let addr = self.me.clone();
        if plea == Plea::Join && self.active.is_empty() && self.requests.is_empty() {
            io.send(&peer, Message::Join { addr });
        } else {
            io.send(&peer, Message::Neighbor { addr, high_priority: plea != Plea::Low });
        }
        self.passive.remove(peer.id());
        let patience = self.config.request_patience.max(io.usual_trip * REQUEST_TRIPS);
        let deadline = now + self.config.request_timeout.max(patience);
        self.requests.insert(
            peer.id(),
            Request { addr: peer, expected: Some(now + patience), deadline, is_spare: false },
        );
    }

    pub(super) fn on_neighbor(&mut self, peer: PeerAddr, high_priority: bool, io: &mut Io) {
        if high_priority
            && self.evictions.get(&peer.id()) >= Some(&RETURNS)
            && self.dependents.len() < self.config.max_dependents
        {
            self.dependents.insert(peer.id());
        }
        let is_welcome = self.active.len() < self.target()
            && !io.scores.is_poor(peer.id(), io.scores.bar(self.active.keys().copied()));
        if high_priority || is_welcome || !self.is_stranger(peer.id()) {
            io.send(&peer, Message::Accept { addr: self.me.clone() });
            self.add_neighbor(peer, io);
        } else {
            let referrals = self.referrals(io);
            io.send(&peer, Message::Reject { referrals });
            self.add_passive([peer], io);
        }
    }

    pub(super) fn on_accept(&mut self, peer: PeerAddr, io: &mut Io) {
        // Its place was given to another while it took its time.
        let is_too_late = self.active.len() >= self.config.active_view
            && self.requests.get(&peer.id()).is_some_and(|r| r.expected.is_none() && r.is_spare);
        if self.is_stranger(peer.id()) || is_too_late {
            self.requests.remove(&peer.id());
            io.send(&peer, Message::Disconnect { leaving: false, referrals: Vec::new() });
        } else {
            self.add_neighbor(peer, io);
        }
    }

    pub(super) fn on_reject(&mut self, from: PeerId, referrals: Vec<PeerAddr>, io: &mut Io) {
        let asked = self.requests.remove(&from).map(|request| request.addr);
        // It is a neighbour here if we took its answer to an older request for this one's.
        if let Some(peer) = self.remove_neighbor(from, DownReason::Dropped, io).or(asked) {
            self.attempts = self.attempts.saturating_sub(1);
            self.add_passive(referrals, io);
            self.set_aside(peer, io);
        }
    }

    pub(super) fn on_failure(
        &mut self,
        peer: PeerAddr,
        outcome: Outcome,
        now: Instant,
        io: &mut Io,
    ) {
        io.scores.record_connection(peer.id(), false, now);
        io.outputs.push_back(Output::Outcome(peer.id(), outcome));
        self.contacts.add(peer, false);
    }
}
