//! HyParView's shuffle, which keeps the passive view fresh.
//!
//! A node sends a sample of both its views on a random walk. The node where the walk ends answers
//! it directly with a sample of its own passive view, and each adds what it got to its passive
//! view.
//!
//! The paper shuffles at a fixed interval. Here the interval grows while shuffles bring nothing
//! new, as in a cluster that fits in the views, because each reply costs a connection.

use std::time::{Duration, Instant};

use rand::{Rng, RngExt, seq::IteratorRandom};

use super::{MAX_PEERS_PER_MESSAGE, Overlay};
use crate::{
    identity::PeerId,
    proto::{context::Context, wire::OverlayMessage},
    transport::PeerAddr,
};

/// Each shuffle that brings no new peer makes the next pause this many times as long.
const BACKOFF_FACTOR: u32 = 4;
/// The longest pause between two shuffles, in intervals.
const MAX_BACKOFF: u32 = 16;

#[derive(Debug)]
pub(super) struct ShuffleTimer {
    interval: Duration,
    due: Instant,
    /// How many intervals to wait after the next shuffle.
    backoff: u32,
}

impl ShuffleTimer {
    pub(super) fn new(interval: Duration, now: Instant, rng: &mut impl Rng) -> Self {
        // The first pause is random, so that nodes which start together fall out of step.
        let due = now + interval.mul_f64(rng.random_range(0.1..=1.0));
        Self { interval, due, backoff: 1 }
    }

    pub(super) fn due(&self) -> Instant {
        self.due
    }

    /// Schedules the next shuffle as if the present one will bring nothing new.
    fn back_off(&mut self, now: Instant) {
        self.due = now + self.interval * self.backoff;
        self.backoff = (self.backoff * BACKOFF_FACTOR).min(MAX_BACKOFF);
    }

    /// Returns to the plain interval, because a shuffle did bring a new peer.
    fn reset_backoff(&mut self, now: Instant) {
        self.due = self.due.min(now + self.interval);
        self.backoff = 1;
    }
}

impl Overlay {
    pub(super) fn start_shuffle(&mut self, now: Instant, cx: &mut Context) {
        self.shuffle_timer.back_off(now);
        let Some(first_hop) = self.active.values().choose(&mut cx.rng) else { return };

        // The paper calls the sizes of the two samples ka and kp.
        let mut peers =
            self.active.values().cloned().sample(&mut cx.rng, self.config.shuffle_active);
        peers.extend(self.passive.sample_for_shuffle(self.config.shuffle_passive, &mut cx.rng));

        let origin = self.me.clone();
        let ttl = self.config.active_walk;
        cx.outbox.send(first_hop, OverlayMessage::Shuffle { origin, peers, ttl });
    }

    pub(super) fn on_shuffle(
        &mut self,
        from: PeerId,
        origin: PeerAddr,
        mut peers: Vec<PeerAddr>,
        ttl: u8,
        cx: &mut Context,
    ) {
        // The origin counts as one of the peers that the message names.
        peers.truncate(MAX_PEERS_PER_MESSAGE - 1);

        if let Some(hop) = self.next_hop(ttl, [from, origin.id()], &mut cx.rng) {
            cx.outbox.send(&hop.to, OverlayMessage::Shuffle { origin, peers, ttl: hop.ttl });
            return;
        }

        // A correct walk avoids its origin. If one ends there anyway, there is nobody to answer.
        if origin.id() == self.me.id() {
            return;
        }

        // The reply is picked first, so that it does not hand the origin its own sample back.
        let reply = self.passive.sample_for_shuffle(peers.len() + 1, &mut cx.rng);
        cx.outbox.send(&origin, OverlayMessage::ShuffleReply { peers: reply });
        self.add_passive(peers.into_iter().chain([origin]), &mut cx.rng);
    }

    pub(super) fn on_shuffle_reply(
        &mut self,
        peers: Vec<PeerAddr>,
        now: Instant,
        rng: &mut impl Rng,
    ) {
        let is_new = |peer: PeerId| self.is_unlinked(peer) && !self.passive.contains(peer);
        if peers.iter().map(PeerAddr::id).any(is_new) {
            self.shuffle_timer.reset_backoff(now);
        }
        self.add_passive(peers, rng);
    }
}
