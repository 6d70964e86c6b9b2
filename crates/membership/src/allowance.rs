//! A limit on how often one peer may cause work. It is pure.

use std::time::{Duration, Instant};

/// A token bucket, which also says when its peer has earned a
/// [`RateViolation`](crate::Conduct::RateViolation).
#[derive(Debug, Clone)]
pub struct Allowance {
    /// What each use adds to `full_at`.
    cost: Duration,
    burst: u32,
    full_at: Option<Instant>,
    refused: u32,
}

/// An [`Allowance`] is used up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Excess {
    /// Whether to count it against the peer. One excess in a hundred is, so that a peer which is
    /// only just over the rate loses little.
    pub is_violation: bool,
}

impl Allowance {
    /// One for `burst` uses at once, and then `rate` a second.
    pub fn new(burst: u32, rate: u32) -> Self {
        Self { cost: Duration::from_secs(1) / rate.max(1), burst, full_at: None, refused: 0 }
    }

    /// Takes one use, if one is left.
    pub fn take(&mut self, now: Instant) -> Result<(), Excess> {
        let full_at = self.full_at.map_or(now, |time| time.max(now)) + self.cost;
        if full_at - now <= self.cost * self.burst {
            self.full_at = Some(full_at);
            return Ok(());
        }
        self.refused = (self.refused + 1) % 100;
        Err(Excess { is_violation: self.refused == 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_then_the_rate_and_idle_time_is_not_saved_up() {
        let (mut allowance, start) = (Allowance::new(50, 10), Instant::now());
        let counts = [0, 2, 1000].map(|seconds| {
            let now = start + Duration::from_secs(seconds);
            let uses = Vec::from_iter((0..150).map(|_| allowance.take(now)));
            [Ok(()), Err(Excess { is_violation: true })]
                .map(|kind| uses.iter().filter(|result| **result == kind).count())
        });
        assert_eq!(counts, [[50, 1], [20, 1], [50, 1]]);
    }
}
