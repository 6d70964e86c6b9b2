//! Which members to probe although they are no neighbours.
//!
//! Some are probed to be measured. And after any departure each node probes the member whose id
//! follows its own, which finds those whose neighbours all died with them.

use std::time::{Duration, Instant};

use rand::{RngExt, seq::IteratorRandom};

use super::{Io, roster::Roster};
use crate::{ProbeConfig, identity::PeerId, transport::PeerAddr};

/// The least time between two probes that do not wait for their turn.
const PAUSE: Duration = Duration::from_secs(1);
/// The least time between two sweeps, however many depart.
const SWEEP_PAUSE: Duration = Duration::from_secs(5);
/// How many successors are probed at once after one of them has failed.
const WIDE_SWEEP: usize = 8;

#[derive(Debug)]
pub(super) struct Survey {
    interval: Duration,
    burst: usize,
    next_turn: Instant,
    /// How many unmeasured members may still be probed early, and when the next.
    allowance: usize,
    next_early: Option<Instant>,
    next_sweep: Option<Instant>,
    /// Whom the last sweep probed.
    swept: Vec<PeerId>,
    width: usize,
}

impl Survey {
    pub(super) fn new(config: &ProbeConfig, now: Instant, io: &mut Io) -> Self {
        Self {
            interval: config.survey_interval,
            burst: config.survey_burst,
            next_turn: now + config.survey_interval.mul_f64(io.rng.random_range(0.5..=1.0)),
            allowance: config.survey_burst,
            next_early: None,
            next_sweep: None,
            swept: Vec::new(),
            width: 1,
        }
    }

    pub(super) fn on_arrival(&mut self, now: Instant) {
        if self.allowance > 0 {
            self.next_early.get_or_insert(now + PAUSE);
        }
    }

    pub(super) fn on_departure(&mut self, now: Instant) {
        self.next_sweep.get_or_insert(now + SWEEP_PAUSE);
    }

    pub(super) fn on_unreachable(&mut self, peer: PeerId, now: Instant) {
        if self.swept.contains(&peer) {
            (self.width, self.next_sweep) = (WIDE_SWEEP, Some(now));
        }
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        [self.next_early, self.next_sweep].into_iter().flatten().fold(self.next_turn, Instant::min)
    }

    /// The members to probe now. The prober looks after those that `is_neighbor`.
    pub(super) fn take_due(
        &mut self,
        roster: &Roster,
        is_neighbor: impl Fn(PeerId) -> bool,
        now: Instant,
        io: &mut Io,
    ) -> Vec<PeerAddr> {
        let Io { rng, policy, scores, .. } = io;
        let successors = || roster.alive_after_us().filter(|addr| policy.admits(addr.id()));
        let others = || successors().filter(|addr| !is_neighbor(addr.id()));
        let mut due = Vec::new();
        if self.next_sweep.take_if(|time| *time <= now).is_some() {
            due.extend(successors().take(std::mem::replace(&mut self.width, 1)));
            due.retain(|addr| !is_neighbor(addr.id()));
            self.swept = due.iter().map(|addr| addr.id()).collect();
        }
        let is_unmeasured =
            |addr: &&PeerAddr| scores.get(addr.id()).is_none_or(|s| s.percentiles.is_none());
        if self.next_early.take_if(|time| *time <= now).is_some()
            && let Some(addr) = others().filter(is_unmeasured).choose(rng)
        {
            due.push(addr);
            self.allowance -= 1;
            self.on_arrival(now);
        }
        if self.next_turn <= now {
            self.next_turn = now + self.interval;
            self.allowance = (self.allowance + 1).min(self.burst);
            due.extend(others().choose(rng));
        }
        due.into_iter().cloned().collect()
    }
}
