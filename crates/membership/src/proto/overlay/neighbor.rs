//! HyParView's `Neighbor` requests: how a node fills its active view, and how it answers others.
//!
//! A node with room promotes peers of its passive view. While it has enough neighbours to be safe,
//! it asks with low priority, and a full peer rejects it. With fewer, it asks with high priority,
//! and a full peer must evict a neighbour for it.
//!
//! The requests go in *refill rounds*. A round starts when a neighbour goes and at each shuffle. It
//! ends after `refill_attempts` rejections, so that a node among full peers does not ask for ever.

use std::time::Instant;

use super::{Overlay, RequestKind, passive_view::Promotion};
use crate::{
    DownReason,
    identity::PeerId,
    proto::{context::Context, wire::OverlayMessage},
    transport::PeerAddr,
};

/// How many round trips a request is given, since it takes a dial as well as an answer.
const ROUND_TRIPS_PER_REQUEST: u32 = 4;

impl Overlay {
    /// Asks passive peers to fill the active view, and tries the contacts that are due.
    pub(in crate::proto) fn refill(&mut self, now: Instant, cx: &mut Context) {
        while let Some(kind) = self.next_refill_request() {
            let Some(peer) = self.promote(kind, now, cx) else { break };
            let id = peer.id();
            self.request(peer, kind, now, cx);
            self.pending.mark_as_refill(id);
        }

        for contact in self.contacts.take_due(self.is_alone(), now, &mut cx.rng) {
            self.request(contact, RequestKind::Join, now, cx);
        }
    }

    pub(super) fn start_refill_round(&mut self) {
        self.attempts_left = self.config.refill_attempts;
        self.passive.clear_declined();
    }

    /// With fewer neighbours than this, a node asks with high priority.
    ///
    /// The paper uses high priority only for an empty view. That lets two nodes which have only
    /// each other stay apart from an overlay whose views are all full.
    pub(super) fn min_neighbors(&self) -> usize {
        (self.config.active_view / 2).max(2)
    }

    /// The kind of request with which the refill goes on, or `None` if it is done for now.
    fn next_refill_request(&self) -> Option<RequestKind> {
        let wanted = self.wanted_neighbors();

        // The pending requests count, or each input would ask yet another peer for the same slot.
        let expected = self.active.len() + self.pending.reserved_slots();

        if expected >= wanted || self.pending.is_full() {
            None
        } else if expected < self.min_neighbors() {
            Some(RequestKind::HighPriority)
        } else if self.attempts_left > 0 {
            Some(RequestKind::LowPriority)
        } else {
            None
        }
    }

    /// Takes the peer to ask next out of the passive view.
    fn promote(&mut self, kind: RequestKind, now: Instant, cx: &mut Context) -> Option<PeerAddr> {
        if let Some(peer) = self.passive.promote(&self.active, Promotion::Normal, cx) {
            return Some(peer);
        }
        if kind != RequestKind::HighPriority || self.last_resort_paused_until.is_some() {
            return None;
        }

        // The last resort may be the very peer that has just evicted this node. Without the pause,
        // nodes that compete for one peer's view would evict each other as fast as they can.
        let peer = self.passive.promote(&self.active, Promotion::LastResort, cx)?;
        self.last_resort_paused_until = Some(now + self.config.rejoin_min);
        Some(peer)
    }

    /// Asks `peer` to be a neighbour. It does nothing if the peer is one, has been asked or is not
    /// admitted, or if too many requests are pending.
    pub(in crate::proto) fn request(
        &mut self,
        peer: PeerAddr,
        kind: RequestKind,
        now: Instant,
        cx: &mut Context,
    ) {
        if !self.is_unlinked(peer.id()) || self.pending.is_full() || !cx.policy.admits(peer.id()) {
            return;
        }

        // One set of join walks fills a view. So only a node's first request starts walks, and any
        // further contact gets a plain request of high priority.
        let addr = self.me.clone();
        let message = if kind == RequestKind::Join && self.is_alone() && self.pending.is_empty() {
            OverlayMessage::Join { addr }
        } else {
            OverlayMessage::Neighbor { addr, high_priority: kind != RequestKind::LowPriority }
        };
        cx.outbox.send(&peer, message);

        // On a slow network both deadlines stretch, and the second is never before the first.
        let patience = self.config.request_patience.max(self.typical_rtt * ROUND_TRIPS_PER_REQUEST);
        let timeout = self.config.request_timeout.max(patience);
        self.passive.remove(peer.id());
        self.pending.insert(peer, now + patience, now + timeout);
    }

    pub(super) fn on_high_priority_request(&mut self, peer: PeerAddr, cx: &mut Context) {
        self.dependents.add_if_often_evicted(peer.id());
        self.accept(peer, cx);
    }

    pub(super) fn on_low_priority_request(&mut self, peer: PeerAddr, cx: &mut Context) {
        // A peer that is already linked here is accepted even by a full view. Either the two
        // requests crossed, or the peer has lost a link that this node still has.
        if self.has_room_for(peer.id(), cx) || !self.is_unlinked(peer.id()) {
            self.accept(peer, cx);
            return;
        }

        let referrals = self.pick_referrals(&mut cx.rng);
        cx.outbox.send(&peer, OverlayMessage::Reject { referrals });
        self.add_passive([peer], &mut cx.rng);
    }

    /// Whether the view has a free slot, and the peer is not one that a swap would remove again.
    fn has_room_for(&self, peer: PeerId, cx: &Context) -> bool {
        if self.active.len() >= self.wanted_neighbors() {
            return false;
        }
        let threshold = cx.scores.quality_threshold(self.active.keys().copied());
        !cx.scores.is_clearly_bad(peer, threshold)
    }

    fn accept(&mut self, peer: PeerAddr, cx: &mut Context) {
        cx.outbox.send(&peer, OverlayMessage::Accept { addr: self.me.clone() });
        self.add_neighbor(peer, cx);
    }

    pub(super) fn on_accept(&mut self, peer: PeerAddr, cx: &mut Context) {
        let was_not_asked = self.is_unlinked(peer.id());
        // The slot of a slow refill request may have gone to another peer, which is then not
        // evicted for it. Any other request is honoured however late, as it may join two groups.
        let is_too_late =
            self.active.len() >= self.config.active_view && self.pending.is_late_refill(peer.id());

        if was_not_asked || is_too_late {
            // The peer has this node in its active view, and must take it out again.
            self.pending.remove(peer.id());
            let message = OverlayMessage::Disconnect { leaving: false, referrals: Vec::new() };
            cx.outbox.send(&peer, message);
        } else {
            self.add_neighbor(peer, cx);
        }
    }

    pub(super) fn on_reject(&mut self, from: PeerId, referrals: Vec<PeerAddr>, cx: &mut Context) {
        // The sender can be a neighbour here, if this node mistook its `Accept` of an older
        // request for the answer to this one.
        let requested = self.pending.remove(from);
        let neighbor = self.remove_neighbor(from, DownReason::Dropped, &mut cx.outbox);
        let Some(peer) = neighbor.or(requested) else { return };

        self.attempts_left = self.attempts_left.saturating_sub(1);
        self.add_passive(referrals, &mut cx.rng);
        self.demote(peer, &mut cx.rng);
    }
}
