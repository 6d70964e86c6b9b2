//! The random walks that give a newcomer its neighbours.

use std::time::Instant;

use rand::seq::IteratorRandom;

use super::{Io, Message, Overlay, Plea};
use crate::{identity::PeerId, transport::PeerAddr};

impl Overlay {
    pub(super) fn on_join(&mut self, newcomer: PeerAddr, io: &mut Io) {
        self.on_neighbor(newcomer.clone(), true, io);
        for peer in self.active.values().filter(|peer| peer.id() != newcomer.id()) {
            let ttl = self.config.active_walk;
            io.send(peer, Message::ForwardJoin { newcomer: newcomer.clone(), ttl });
        }
    }

    pub(super) fn on_forward_join(
        &mut self,
        from: PeerId,
        newcomer: PeerAddr,
        ttl: u8,
        now: Instant,
        io: &mut Io,
    ) {
        let Some((next, ttl_left)) = self.next_hop(ttl, [from, newcomer.id()], io) else {
            return self.request(newcomer, Plea::High, now, io);
        };
        if ttl == self.config.passive_walk {
            self.add_passive([newcomer.clone()], io);
        }
        io.send(&next, Message::ForwardJoin { newcomer, ttl: ttl_left });
    }

    /// Where a random walk goes on to and with what time to live, or `None` if it ends here.
    pub(super) fn next_hop(
        &self,
        ttl: u8,
        avoid: [PeerId; 2],
        io: &mut Io,
    ) -> Option<(PeerAddr, u8)> {
        let ttl = ttl.min(self.config.active_walk).checked_sub(1)?;
        let onward = self.active.values().filter(|peer| !avoid.contains(&peer.id()));
        Some((onward.choose(&mut io.rng)?.clone(), ttl))
    }
}
