//! Lifeguard's suspicion: the more members accuse one, the less time it has to refute.

use std::time::{Duration, Instant};

use super::wire::Accusation;
use crate::{RosterConfig, identity::Signed};

/// An accusation and its refutation each cross the overlay, with repeats on the way.
const TRIPS: u32 = 10;

#[derive(Debug)]
pub(super) struct Suspicion {
    since: Instant,
    shortest: Duration,
    longest: Duration,
    /// How many accusers after the first bring the time down to the shortest.
    expected: usize,
    pub(super) accusations: Vec<Signed<Accusation>>,
}

impl Suspicion {
    /// `living` counts the suspect and this node.
    pub(super) fn new(
        config: &RosterConfig,
        living: usize,
        usual_trip: Duration,
        now: Instant,
    ) -> Self {
        let shortest = config.suspicion_timeout.max(usual_trip * TRIPS);
        let shortest = shortest.mul_f64((living as f64).log10().max(1.0));
        Self {
            since: now,
            shortest,
            longest: shortest * config.unconfirmed_factor,
            expected: config.confirmations.min(living.saturating_sub(2)),
            accusations: Vec::new(),
        }
    }

    /// Whether this accusation would count.
    pub(super) fn wants(&self, accusation: &Signed<Accusation>) -> bool {
        self.accusations.len() <= self.expected
            && self.accusations.iter().all(|known| known.author() != accusation.author())
    }

    /// Takes the times of `fresh`, which has no accusers yet, if with these it would end sooner.
    pub(super) fn cap_at(&mut self, mut fresh: Self) {
        fresh.accusations.clone_from(&self.accusations);
        if fresh.deadline() < self.deadline() {
            *self = fresh;
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        let confirmations = self.accusations.len().saturating_sub(1);
        if confirmations >= self.expected {
            return self.since + self.shortest;
        }
        let progress = (confirmations as f64 + 1.0).log(self.expected as f64 + 1.0);
        self.since + self.longest - (self.longest - self.shortest).mul_f64(progress)
    }
}
