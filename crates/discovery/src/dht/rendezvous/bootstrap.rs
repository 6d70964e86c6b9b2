//! The loop of a node that is alone.
//!
//! ```text
//!          a read starts             the read ends
//! Paused -----------------> Reading ---------------> Joining
//!    ^                                                  |
//!    +--- every join has had its time; now publish -----+
//! ```
//!
//! The peers in the records are joined one at a time, from the moment that the first record comes.
//! The loop has no state for success: the rendezvous drops it when the node has a neighbour.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::read::{Read, Turn};
use crate::{dht::dht_config::Config, transport::PeerAddr};

/// The pause between rounds grows to the time that the node has been alone, divided by this.
const PAUSE_DIVISOR: u32 = 10;

pub(super) enum Step {
    Join(PeerAddr),
    /// Publish a record, if this read shows that one is needed.
    Publish(Read),
}

#[derive(Debug)]
enum Phase {
    Paused {
        until: Instant,
    },
    Reading,
    /// This read has ended, and the joins that it led to are given time to succeed.
    Joining(Read),
}

#[derive(Debug)]
pub(super) struct Bootstrap {
    alone_since: Instant,
    next_turn: Turn,
    phase: Phase,
    /// The candidates of this round, so that a peer in several records is tried once.
    seen: BTreeSet<PeerAddr>,
    /// Those of them that are yet to be tried.
    untried: VecDeque<PeerAddr>,
    /// When the last join of this round was made.
    last_join: Option<Instant>,
}

impl Bootstrap {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            alone_since: now,
            next_turn: Turn::First,
            phase: Phase::Paused { until: now },
            seen: BTreeSet::new(),
            untried: VecDeque::new(),
            last_join: None,
        }
    }

    pub(super) fn add_candidates(&mut self, peers: impl Iterator<Item = PeerAddr>) {
        for peer in peers {
            if self.seen.insert(peer.clone()) {
                self.untried.push_back(peer);
            }
        }
    }

    /// Takes a read that has ended.
    pub(super) fn handle_read(&mut self, read: Read) {
        // In any other phase, the read was started by an earlier loop.
        if matches!(self.phase, Phase::Reading) {
            self.phase = Phase::Joining(read);
        }
    }

    /// Starts a round if one is due. The caller must then start a read.
    pub(super) fn poll_read(&mut self, now: Instant) -> Option<Turn> {
        if now < self.next_read()? {
            return None;
        }
        self.phase = Phase::Reading;
        Some(std::mem::replace(&mut self.next_turn, Turn::Later))
    }

    /// Returns the next step, if one is due.
    pub(super) fn poll_step(&mut self, config: &Config, now: Instant) -> Option<Step> {
        if now < self.next_step(config)? {
            return None;
        }
        if let Some(peer) = self.untried.pop_front() {
            self.last_join = Some(now);
            return Some(Step::Join(peer));
        }

        // Nobody is left to try, and the node is still alone, so the round is over.
        let paused = Phase::Paused { until: now + self.pause(config, now) };
        self.last_join = None;
        self.seen.clear();
        match std::mem::replace(&mut self.phase, paused) {
            Phase::Joining(read) => Some(Step::Publish(read)),
            Phase::Paused { .. } | Phase::Reading => None,
        }
    }

    pub(super) fn next_read(&self) -> Option<Instant> {
        match self.phase {
            Phase::Paused { until } => Some(until),
            Phase::Reading | Phase::Joining(_) => None,
        }
    }

    pub(super) fn next_step(&self, config: &Config) -> Option<Instant> {
        let wait = if !self.untried.is_empty() {
            config.join_pause
        } else if matches!(self.phase, Phase::Joining(_)) {
            config.confirm_time
        } else {
            return None;
        };
        match self.last_join {
            Some(last) => Some(last + wait),
            // With no join to wait for, the step is due at once, for which any past time will do.
            None => Some(self.alone_since),
        }
    }

    /// The pause after this round. It grows, or a node that stays alone would load the DHT for
    /// ever.
    fn pause(&self, config: &Config, now: Instant) -> Duration {
        let least =
            if self.last_join.is_some() { config.failure_pause } else { config.empty_pause };
        let grown = (now - self.alone_since) / PAUSE_DIVISOR;
        grown.min(config.max_pause).max(least)
    }
}
