//! Finds the way back through the peers of earlier runs.
//!
//! They are tried in rounds, each time by an epsilon-greedy choice. That goes on, more slowly, once
//! the node has neighbours: the others may have formed a group of their own.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{RngExt, seq::IteratorRandom};

use super::Io;
use crate::{
    OverlayConfig,
    identity::{PeerId, Role},
    transport::PeerAddr,
};

/// The longest pause between tries, for a node that has neighbours.
const MAX_PAUSE: Duration = Duration::from_secs(300);

#[derive(Debug)]
struct Candidate {
    addr: PeerAddr,
    role: Role,
    tried: bool,
}

#[derive(Debug, Default)]
pub(super) struct Bootstrap {
    /// Those that have not been seen alive in this run.
    candidates: BTreeMap<PeerId, Candidate>,
    tries: u32,
    rounds: u32,
    last_try: Option<Instant>,
}

impl Bootstrap {
    pub(super) fn add(&mut self, addr: PeerAddr, role: Role, now: Instant) {
        self.candidates.insert(addr.id(), Candidate { addr, role, tried: false });
        self.last_try.get_or_insert(now);
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.candidates.remove(&peer);
    }

    pub(super) fn poll_timeout(&self, alone: bool, config: &OverlayConfig) -> Option<Instant> {
        let pause = config.rejoin_min * (1 << self.rounds.min(16));
        let pause = match (self.tries, alone) {
            (0, _) => Duration::ZERO,
            (_, true) => pause.min(config.rejoin_max),
            (_, false) => (pause * 4).min(MAX_PAUSE),
        };
        self.last_try.filter(|_| !self.candidates.is_empty()).map(|last| last + pause)
    }

    /// The peers to try now: one at first, and more at once the longer nobody answers.
    pub(super) fn take_due(
        &mut self,
        alone: bool,
        config: &OverlayConfig,
        now: Instant,
        io: &mut Io,
    ) -> Vec<PeerAddr> {
        if self.poll_timeout(alone, config).is_none_or(|due| now < due) {
            return Vec::new();
        }
        (self.last_try, self.tries) = (Some(now), self.tries.saturating_add(1));
        let count = if alone { self.tries.min(4) } else { 1 };
        let due = (0..count).map_while(|_| self.choose(io)).collect();
        if self.candidates.values().all(|c| c.tried || !io.policy.admits(c.addr.id())) {
            self.rounds += 1;
            self.candidates.values_mut().for_each(|candidate| candidate.tried = false);
        }
        due
    }

    fn choose(&mut self, io: &mut Io) -> Option<PeerAddr> {
        let config = &io.scores.config;
        let open =
            self.candidates.values_mut().filter(|c| !c.tried && io.policy.admits(c.addr.id()));
        let choice = if io.rng.random_bool(config.explore) {
            open.choose(&mut io.rng)
        } else {
            open.max_by_key(|candidate| {
                let bonus = i32::from(candidate.role == Role::Controller) * config.controller_bonus;
                (io.scores.total(candidate.addr.id()).saturating_add(bonus), io.rng.random::<u32>())
            })
        }?;
        choice.tried = true;
        Some(choice.addr.clone())
    }
}
