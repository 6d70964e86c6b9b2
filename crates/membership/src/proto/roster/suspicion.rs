//! Lifeguard's dynamic suspicion time-out: the more members accuse one, the sooner it is dead.
//!
//! # The algorithm
//!
//! A single accuser may itself be the faulty node, so a suspicion starts with a long time-out. Each
//! further accuser is an independent *confirmation*, and shortens it. With `C` confirmations of the
//! `K` that are expected, the time-out is:
//!
//! ```text
//! max − (max − min) × log(C + 1) / log(K + 1)
//! ```
//!
//! `min` grows with the round trips, and with the logarithm of the number of members, since the
//! accusation and the refutation each have to cross the overlay.
//!
//! # Inputs, outputs and the order of calls
//!
//! Ask [`Suspicion::would_count`] before each [`Suspicion::add`]. The only output is
//! [`Suspicion::deadline`], which must be read again after `add` and [`Suspicion::shorten_to`].
//!
//! # Invariants
//!
//! - The deadline never moves to a later time.
//! - Each accuser counts once, and at most `K + 1` accusations are kept.

use std::time::{Duration, Instant};

use crate::{
    RosterConfig,
    identity::{PeerId, Signed},
    proto::wire::Accusation,
};

/// How many round trips a suspect has at least. An accusation and its refutation each take several
/// hops, and a packet may have to be sent again on the way.
const MIN_ROUND_TRIPS: u32 = 10;

#[derive(Debug)]
pub(super) struct Suspicion {
    since: Instant,
    min_timeout: Duration,
    max_timeout: Duration,
    /// How many accusers after the first bring the time-out down to its minimum.
    expected_confirmations: usize,
    /// These are kept whole, so that they can be passed on with their signatures.
    accusations: Vec<Signed<Accusation>>,
}

impl Suspicion {
    /// A suspicion with no accuser yet. `living_members` includes the suspect and this node.
    pub(super) fn new(
        config: &RosterConfig,
        living_members: usize,
        typical_rtt: Duration,
        now: Instant,
    ) -> Self {
        let base = config.suspicion_timeout.max(typical_rtt * MIN_ROUND_TRIPS);

        // Up to ten members, the factor is 1.
        let size_factor = (living_members as f64).log10().max(1.0);
        let min_timeout = base.mul_f64(size_factor);

        // Neither the suspect nor its first accuser can confirm, so a small cluster may have fewer
        // members to do so than the setting asks for.
        let possible_confirmations = living_members.saturating_sub(2);

        Self {
            since: now,
            min_timeout,
            max_timeout: min_timeout * config.unconfirmed_factor,
            expected_confirmations: config.confirmations.min(possible_confirmations),
            accusations: Vec::new(),
        }
    }

    pub(super) fn accusations(&self) -> &[Signed<Accusation>] {
        &self.accusations
    }

    /// Whether `accuser` is a new one, and the suspicion still lacks accusers.
    pub(super) fn would_count(&self, accuser: PeerId) -> bool {
        self.accusations.len() <= self.expected_confirmations
            && self.accusations.iter().all(|known| known.author() != accuser)
    }

    pub(super) fn add(&mut self, accusation: Signed<Accusation>) {
        self.accusations.push(accusation);
    }

    /// Takes the times of `fresh`, a suspicion that starts at this moment, if with the present
    /// accusers that one would end sooner.
    pub(super) fn shorten_to(&mut self, mut fresh: Self) {
        fresh.accusations.clone_from(&self.accusations);
        if fresh.deadline() < self.deadline() {
            *self = fresh;
        }
    }

    /// When the suspect is declared dead, unless it has refuted.
    pub(super) fn deadline(&self) -> Instant {
        // The first accuser raises the suspicion, and so does not confirm it.
        let confirmations = self.accusations.len().saturating_sub(1);
        if confirmations >= self.expected_confirmations {
            return self.since + self.min_timeout;
        }

        let progress = (confirmations as f64 + 1.0).log(self.expected_confirmations as f64 + 1.0);
        let reduction = (self.max_timeout - self.min_timeout).mul_f64(progress);
        self.since + self.max_timeout - reduction
    }
}
