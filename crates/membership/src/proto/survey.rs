//! Picks members that are no neighbours, so that the prober measures their round trips.
//!
//! The registry ranks peers by their ping, and the prober by itself measures only neighbours. Each
//! other measurement costs a connection, so the survey is slow: it picks one random member in each
//! interval. It also has a budget for members that were never measured, which it picks at one a
//! second. Each interval gives one unit of that budget back.
//!
//! The input is [`Survey::on_member_alive`]. At the time of [`Survey::poll_timeout`],
//! [`Survey::take_due`] returns the members to hand to the prober.

use std::time::{Duration, Instant};

use rand::{Rng, RngExt, seq::IteratorRandom};

use super::{context::Context, roster::Roster};
use crate::{ProbeConfig, identity::PeerId, transport::PeerAddr};

/// The time between two probes of members that were never measured.
const BURST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Survey {
    interval: Duration,
    next_periodic: Instant,
    max_budget: usize,
    /// How many unmeasured members may still be probed without waiting for the interval.
    budget: usize,
    /// When the next of those is probed. This is set only while `budget` is above 0.
    next_burst: Option<Instant>,
}

impl Survey {
    pub(super) fn new(config: &ProbeConfig, now: Instant, rng: &mut impl Rng) -> Self {
        // The first interval is random, so that nodes which start together fall out of step.
        let first_interval = config.survey_interval.mul_f64(rng.random_range(0.5..=1.0));
        Self {
            interval: config.survey_interval,
            next_periodic: now + first_interval,
            max_budget: config.survey_burst,
            budget: config.survey_burst,
            next_burst: None,
        }
    }

    /// A member is new or alive again, and so may be unmeasured.
    pub(super) fn on_member_alive(&mut self, now: Instant) {
        self.schedule_burst(now);
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        match self.next_burst {
            Some(next_burst) => next_burst.min(self.next_periodic),
            None => self.next_periodic,
        }
    }

    /// The members to probe now. They include no neighbour, since the prober measures those anyway.
    pub(super) fn take_due(
        &mut self,
        roster: &Roster,
        is_neighbor: impl Fn(PeerId) -> bool,
        now: Instant,
        cx: &mut Context,
    ) -> Vec<PeerAddr> {
        let candidates = || {
            roster
                .alive_successors()
                .filter(|member| cx.policy.admits(member.id()) && !is_neighbor(member.id()))
        };
        let mut due = Vec::new();

        // A burst goes on until the budget is spent or every member is measured.
        if self.next_burst.is_some_and(|time| time <= now) {
            self.next_burst = None;
            let unmeasured = candidates().filter(|member| !cx.scores.is_measured(member.id()));
            if let Some(member) = unmeasured.choose(&mut cx.rng) {
                due.push(member.clone());
                self.budget -= 1;
                self.schedule_burst(now);
            }
        }

        if self.next_periodic <= now {
            self.next_periodic = now + self.interval;
            self.budget = (self.budget + 1).min(self.max_budget);
            if let Some(member) = candidates().choose(&mut cx.rng) {
                due.push(member.clone());
            }
        }
        due
    }

    fn schedule_burst(&mut self, now: Instant) {
        if self.budget > 0 {
            self.next_burst.get_or_insert(now + BURST_PAUSE);
        }
    }
}
