//! The holder's side: who is told of its chunks, and which stripe each begins with.

use std::time::{Duration, Instant};

use super::{
    ChunkSet, Message, Outbox,
    wire::{Body, Stripe},
};
use crate::{identity::PeerId, manifest::ChunkIndex};

/// More than a member takes itself, so that there are always some to be had.
pub(super) const MAX_SEATS: usize = 16;
/// Whoever has asked for nothing in this time makes way for a newcomer, if all seats are taken.
const IDLE: Duration = Duration::from_secs(3);

/// No manifest has more chunks.
const MAX_CHUNKS: usize = 4 << 20;

#[derive(Debug, Default)]
pub(super) struct Seats {
    /// In the order of their stripes, each with when it last asked.
    taken: Vec<(PeerId, Instant)>,
    /// What they have asked for, if this holder is complete.
    given: ChunkSet,
}

impl Seats {
    pub(super) fn handle_join(
        &mut self,
        peer: PeerId,
        has: Option<&ChunkSet>,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        let idlest = (0..self.taken.len()).min_by_key(|seat| self.taken[*seat].1);
        let seat = match (self.find(peer), idlest.filter(|seat| now >= self.taken[*seat].1 + IDLE))
        {
            (Some(seat), _) => seat,
            (None, _) if self.taken.len() < MAX_SEATS => {
                self.restripe(self.taken.len() + 1, outbox);
                self.taken.push((peer, now));
                self.taken.len() - 1
            }
            (None, Some(seat)) => {
                outbox.push_back((self.taken[seat].0, Message(Body::Dismiss {})));
                seat
            }
            (None, None) => return outbox.push_back((peer, Message(Body::Dismiss {}))),
        };
        self.taken[seat] = (peer, now);
        let stripe = Stripe { index: seat as u32, of: self.taken.len() as u32 };
        outbox.push_back((
            peer,
            Message(Body::Seat { stripe, has: has.cloned(), given: self.given.clone() }),
        ));
    }

    pub(super) fn handle_leave(&mut self, peer: PeerId, outbox: &mut Outbox) {
        if let Some(seat) = self.find(peer) {
            self.taken.swap_remove(seat);
            self.restripe(self.taken.len(), outbox);
        }
    }

    pub(super) fn handle_ask(&mut self, peer: PeerId, now: Instant) {
        self.find(peer).into_iter().for_each(|seat| self.taken[seat].1 = now);
    }

    /// Tells the others, so that they ask for what nobody has yet.
    pub(super) fn note_given(&mut self, to: PeerId, chunks: &[ChunkIndex], outbox: &mut Outbox) {
        let mut chunks = chunks.to_vec();
        chunks.retain(|chunk| *chunk < MAX_CHUNKS && self.given.insert(*chunk));
        let others = self.taken.iter().filter(|(peer, _)| *peer != to && !chunks.is_empty());
        outbox.extend(
            others.map(|(peer, _)| (*peer, Message(Body::Given { chunks: chunks.clone() }))),
        );
    }

    pub(super) fn announce(&self, chunks: Vec<ChunkIndex>, outbox: &mut Outbox) {
        if !chunks.is_empty() {
            let message = Message(Body::Have { chunks });
            outbox.extend(self.taken.iter().map(|(peer, _)| (*peer, message.clone())));
        }
    }

    pub(super) fn dismiss_all(&mut self, outbox: &mut Outbox) {
        outbox.extend(self.taken.drain(..).map(|(peer, _)| (peer, Message(Body::Dismiss {}))));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.taken.is_empty()
    }

    fn find(&self, peer: PeerId) -> Option<usize> {
        self.taken.iter().position(|(seated, _)| *seated == peer)
    }

    fn restripe(&self, of: usize, outbox: &mut Outbox) {
        let message = |index| Message(Body::Restripe { stripe: Stripe { index, of: of as u32 } });
        outbox.extend(self.taken.iter().zip(0..).map(|((peer, _), index)| (*peer, message(index))));
    }
}
