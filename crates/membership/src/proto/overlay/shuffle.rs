//! The exchange of passive views. It slows down in a cluster so small that it brings nothing new.

use std::time::Instant;

use rand::seq::IteratorRandom;

use super::{Io, MAX_HEARSAY, Message, Overlay};
use crate::{identity::PeerId, transport::PeerAddr};

/// The most intervals between two shuffles.
const MAX_PAUSE: u32 = 16;

impl Overlay {
    pub(super) fn shuffle(&mut self, now: Instant, io: &mut Io) {
        self.next_shuffle = now + self.config.shuffle_interval * self.shuffle_pause;
        self.shuffle_pause = (self.shuffle_pause * 4).min(MAX_PAUSE);

        let Some(first) = self.active.values().choose(&mut io.rng) else { return };
        let mut peers =
            self.active.values().cloned().sample(&mut io.rng, self.config.shuffle_active);
        peers.extend(self.passive.give_away(self.config.shuffle_passive, &mut io.rng));
        let (origin, ttl) = (self.me.clone(), self.config.active_walk);
        io.send(first, Message::Shuffle { origin, peers, ttl });
    }

    pub(super) fn on_shuffle(
        &mut self,
        from: PeerId,
        origin: PeerAddr,
        mut peers: Vec<PeerAddr>,
        ttl: u8,
        io: &mut Io,
    ) {
        peers.truncate(MAX_HEARSAY - 1);
        if let Some((next, ttl)) = self.next_hop(ttl, [from, origin.id()], io) {
            io.send(&next, Message::Shuffle { origin, peers, ttl });
        } else if origin.id() != self.me.id() {
            let reply = self.passive.give_away(peers.len() + 1, &mut io.rng);
            io.send(&origin, Message::ShuffleReply { peers: reply });
            self.add_passive(peers.into_iter().chain([origin]), io);
        }
    }

    pub(super) fn on_shuffle_reply(&mut self, peers: Vec<PeerAddr>, now: Instant, io: &mut Io) {
        if peers.iter().any(|peer| self.is_stranger(peer.id()) && !self.passive.contains(peer.id()))
        {
            self.shuffle_pause = 1;
            self.next_shuffle = self.next_shuffle.min(now + self.config.shuffle_interval);
        }
        self.add_passive(peers, io);
    }
}
