//! A limit on how often one peer may cause work. It reads no clock.

use std::time::{Duration, Instant};

/// One refused use in this many counts as a violation.
const REFUSALS_PER_VIOLATION: u32 = 100;

/// A token bucket, which also says when its peer has earned a
/// [`RateViolation`](crate::Conduct::RateViolation).
///
/// It keeps no count of tokens, but the time at which the bucket will be full again. So it needs no
/// timer to refill.
#[derive(Debug, Clone)]
pub struct Allowance {
    /// How long the bucket takes to regain one token.
    refill_time: Duration,
    /// How many tokens the bucket holds.
    burst: u32,
    /// When the bucket is full again, or `None` if it has never been used.
    full_at: Option<Instant>,
    /// How many uses were refused since the last violation.
    refusals: u32,
}

/// An [`Allowance`] is used up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Excess {
    /// Whether to count this excess against the peer. Only one in a hundred counts, so that a peer
    /// which is just over the rate loses little.
    pub is_violation: bool,
}

impl Allowance {
    /// An allowance of `burst` uses at once, and then `rate` uses a second.
    pub fn new(burst: u32, rate: u32) -> Self {
        let refill_time = Duration::from_secs(1) / rate.max(1);
        Self { refill_time, burst, full_at: None, refusals: 0 }
    }

    /// Takes one use, if one is left.
    pub fn take(&mut self, now: Instant) -> Result<(), Excess> {
        // A bucket that has been full for a while is no more than full: idle time is not saved up.
        let full_before = self.full_at.unwrap_or(now).max(now);
        let full_after = full_before + self.refill_time;
        if full_after - now <= self.refill_time * self.burst {
            self.full_at = Some(full_after);
            return Ok(());
        }

        self.refusals = (self.refusals + 1) % REFUSALS_PER_VIOLATION;
        Err(Excess { is_violation: self.refusals == 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_then_the_rate_and_idle_time_is_not_saved_up() {
        let mut allowance = Allowance::new(50, 10);
        let start = Instant::now();

        for (seconds, passed) in [(0, 50), (2, 20), (1000, 50)] {
            let now = start + Duration::from_secs(seconds);
            let results: Vec<Result<(), Excess>> = (0..150).map(|_| allowance.take(now)).collect();
            let count = |wanted| results.iter().filter(|result| **result == wanted).count();

            assert_eq!(count(Ok(())), passed, "after {seconds} s");
            assert_eq!(count(Err(Excess { is_violation: true })), 1, "after {seconds} s");
        }
    }
}
