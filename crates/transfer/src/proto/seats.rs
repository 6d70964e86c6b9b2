//! The holder's side of a swarm: who is told of its chunks, and which stripe each begins with.
//!
//! A seat is like an upload slot in BitTorrent. The seats bound the messages that a holder sends.
//! They do not guard its chunks: any member may ask for those.

use std::time::{Duration, Instant};

use super::message::{Body, Outbox, Stripe};
use crate::{
    identity::PeerId,
    manifest::{ChunkIndex, ChunkSet},
};

/// Each member has 16 seats and takes at most 12 elsewhere, so a swarm always has free ones.
pub(super) const MAX_SEATS: usize = 16;
/// If all seats are taken, a peer that has asked for nothing in this time makes way for a newcomer.
const IDLE: Duration = Duration::from_secs(3);
/// No manifest has more chunks. A larger number from a peer must not make a set grow.
const MAX_CHUNKS: usize = 4 << 20;

#[derive(Debug, Clone, Copy)]
struct Seat {
    peer: PeerId,
    /// When the peer took the seat, or last asked for chunks.
    last_active: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Seats {
    /// A seat's position is the index of its stripe.
    taken: Vec<Seat>,
    /// The chunks that have been asked for, if this holder is complete.
    given: ChunkSet,
}

impl Seats {
    /// A peer asks for a seat. `has` is this holder's chunks, unless it has all of them.
    pub(super) fn handle_join(
        &mut self,
        peer: PeerId,
        has: Option<&ChunkSet>,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        let seat = Seat { peer, last_active: now };
        let index = if let Some(index) = self.find(peer) {
            index
        } else if self.taken.len() < MAX_SEATS {
            self.restripe(self.taken.len() + 1, outbox);
            self.taken.push(seat);
            self.taken.len() - 1
        } else if let Some(index) = self.idlest(now) {
            outbox.send(self.taken[index].peer, Body::Dismiss {});
            index
        } else {
            outbox.send(peer, Body::Dismiss {});
            return;
        };
        self.taken[index] = seat;

        let stripe = Stripe { index: index as u32, of: self.taken.len() as u32 };
        outbox.send(peer, Body::Seat { stripe, has: has.cloned(), given: self.given.clone() });
    }

    /// A peer gives up its seat, or is lost.
    pub(super) fn handle_leave(&mut self, peer: PeerId, outbox: &mut Outbox) {
        if let Some(index) = self.find(peer) {
            self.taken.swap_remove(index);
            self.restripe(self.taken.len(), outbox);
        }
    }

    /// A peer asks for chunks, which shows that it uses its seat.
    pub(super) fn handle_ask(&mut self, peer: PeerId, now: Instant) {
        if let Some(index) = self.find(peer) {
            self.taken[index].last_active = now;
        }
    }

    /// This complete holder gives `chunks` to a peer. The others are told, so that they ask for
    /// what nobody has yet.
    pub(super) fn note_given(&mut self, to: PeerId, chunks: &[ChunkIndex], outbox: &mut Outbox) {
        let mut new = Vec::new();
        for &chunk in chunks {
            if chunk < MAX_CHUNKS && self.given.insert(chunk) {
                new.push(chunk);
            }
        }
        if new.is_empty() {
            return;
        }
        for seat in self.taken.iter().filter(|seat| seat.peer != to) {
            outbox.send(seat.peer, Body::Given { chunks: new.clone() });
        }
    }

    /// Tells everyone who is seated that this holder has got `chunks`.
    pub(super) fn announce(&self, chunks: &[ChunkIndex], outbox: &mut Outbox) {
        if chunks.is_empty() {
            return;
        }
        for seat in &self.taken {
            outbox.send(seat.peer, Body::Have { chunks: chunks.to_vec() });
        }
    }

    pub(super) fn dismiss_all(&mut self, outbox: &mut Outbox) {
        for seat in self.taken.drain(..) {
            outbox.send(seat.peer, Body::Dismiss {});
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.taken.is_empty()
    }

    fn find(&self, peer: PeerId) -> Option<usize> {
        self.taken.iter().position(|seat| seat.peer == peer)
    }

    /// The seat that has been unused for longest, if that is long enough to lose it.
    fn idlest(&self, now: Instant) -> Option<usize> {
        let (index, seat) =
            self.taken.iter().enumerate().min_by_key(|(_, seat)| seat.last_active)?;
        (now >= seat.last_active + IDLE).then_some(index)
    }

    /// Tells each seated peer its stripe, of so many.
    fn restripe(&self, stripes: usize, outbox: &mut Outbox) {
        for (index, seat) in self.taken.iter().enumerate() {
            let stripe = Stripe { index: index as u32, of: stripes as u32 };
            outbox.send(seat.peer, Body::Restripe { stripe });
        }
    }
}
