//! What the parts of the protocol share.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Message, Output,
    wire::{Body, ProbeMessage},
};
use crate::{Event, Policy, ScoreConfig, identity::PeerId, score::Scores, transport::PeerAddr};

#[derive(Debug)]
pub(super) struct Io {
    pub(super) me: PeerId,
    pub(super) rng: Xoshiro256PlusPlus,
    /// Those of the current step.
    pub(super) outputs: VecDeque<Output>,
    pub(super) scores: Scores,
    pub(super) policy: Arc<Policy>,
    /// The time within which the median neighbour answers. Every time-out grows with it.
    pub(super) usual_trip: Duration,
    /// Whether this node was swapped out, and makes do with fewer neighbours.
    pub(super) is_settling: bool,
    pings: u32,
}

impl Io {
    pub(super) fn new(me: PeerId, score: Option<ScoreConfig>, seed: u64, now: Instant) -> Self {
        Self {
            me,
            rng: SeedableRng::seed_from_u64(seed),
            outputs: VecDeque::new(),
            scores: Scores::new(score, now),
            policy: Arc::default(),
            usual_trip: Duration::ZERO,
            is_settling: false,
            pings: 0,
        }
    }

    pub(super) fn send(&mut self, to: &PeerAddr, body: impl Into<Body>) {
        self.outputs.push_back(Output::Send(to.clone(), Message(body.into())));
    }

    pub(super) fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    /// Sends a ping, and returns its number.
    pub(super) fn ping(&mut self, to: &PeerAddr) -> u32 {
        self.pings = self.pings.wrapping_add(1);
        self.send(to, ProbeMessage::Ping { seq: self.pings });
        self.pings
    }
}
