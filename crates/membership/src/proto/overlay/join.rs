//! HyParView's join: the random walks that give a newcomer its neighbours.
//!
//! The contact takes the newcomer as a neighbour, and sends a `ForwardJoin` to each of its other
//! neighbours. Each of those walks the overlay for `active_walk` hops, which is the paper's active
//! random walk length (ARWL). The node where a walk ends asks the newcomer to be its neighbour. The
//! node where `passive_walk` hops are left (PRWL) adds the newcomer to its passive view.

use std::time::Instant;

use rand::{Rng, seq::IteratorRandom};

use super::{Overlay, RequestKind};
use crate::{
    identity::PeerId,
    proto::{context::Context, wire::OverlayMessage},
    transport::PeerAddr,
};

/// Where a random walk goes on to.
pub(super) struct Hop {
    pub(super) to: PeerAddr,
    /// How many hops the walk has left from there.
    pub(super) ttl: u8,
}

impl Overlay {
    /// Joins through `contact`, and keeps trying until it is a neighbour or is listed as alive.
    pub(in crate::proto) fn join(&mut self, contact: PeerAddr, now: Instant, cx: &mut Context) {
        if contact.id() == self.me.id() || self.active.contains_key(&contact.id()) {
            return;
        }

        // The request is the first try. If it fails, the list of contacts makes the later ones.
        self.contacts.add_unreached(contact.clone());
        self.request(contact, RequestKind::Join, now, cx);
    }

    pub(super) fn on_join(&mut self, newcomer: PeerAddr, cx: &mut Context) {
        self.on_high_priority_request(newcomer.clone(), cx);

        let ttl = self.config.active_walk;
        for neighbor in self.active.values().filter(|peer| peer.id() != newcomer.id()) {
            let message = OverlayMessage::ForwardJoin { newcomer: newcomer.clone(), ttl };
            cx.outbox.send(neighbor, message);
        }
    }

    pub(super) fn on_forward_join(
        &mut self,
        from: PeerId,
        newcomer: PeerAddr,
        ttl: u8,
        now: Instant,
        cx: &mut Context,
    ) {
        let Some(hop) = self.next_hop(ttl, [from, newcomer.id()], &mut cx.rng) else {
            // In the paper the last node simply adds the newcomer. Here it asks, because a peer
            // enters the active view only through a request.
            self.request(newcomer, RequestKind::HighPriority, now, cx);
            return;
        };

        if ttl == self.config.passive_walk {
            self.add_passive([newcomer.clone()], &mut cx.rng);
        }
        cx.outbox.send(&hop.to, OverlayMessage::ForwardJoin { newcomer, ttl: hop.ttl });
    }

    /// The next hop of a join's or a shuffle's walk. The walk ends here, with `None`, if it has no
    /// hops left or if this node has no neighbour outside `avoid`.
    pub(super) fn next_hop(&self, ttl: u8, avoid: [PeerId; 2], rng: &mut impl Rng) -> Option<Hop> {
        // The sender chose the ttl, so it is cut to the length of this node's own walks.
        let ttl = ttl.min(self.config.active_walk).checked_sub(1)?;

        let onward = self.active.values().filter(|peer| !avoid.contains(&peer.id()));
        let to = onward.choose(rng)?.clone();
        Some(Hop { to, ttl })
    }
}
