//! The four services that the protocol lends to its parts.

use std::{sync::Arc, time::Instant};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::output::Outbox;
use crate::{Policy, ScoreConfig, score::Scores};

/// What a part borrows while it handles an input. No part keeps its own state here.
#[derive(Debug)]
pub(super) struct Context {
    /// The only source of randomness. A seeded simulation depends on the order of its draws.
    pub(super) rng: Xoshiro256PlusPlus,
    pub(super) outbox: Outbox,
    pub(super) scores: Scores,
    pub(super) policy: Arc<Policy>,
}

impl Context {
    pub(super) fn new(score: Option<ScoreConfig>, seed: u64, now: Instant) -> Self {
        Self {
            rng: SeedableRng::seed_from_u64(seed),
            outbox: Outbox::default(),
            scores: Scores::new(score, now),
            policy: Arc::default(),
        }
    }
}
