//! A cap on the bytes a second that all transfers in one direction share.

use std::{
    num::NonZeroU64,
    time::{Duration, Instant},
};

/// How much unused time is made up for, so that timers that fire late cost no speed.
const SLACK: Duration = Duration::from_millis(20);
/// A capped rate is spread over about so many requests a second, to keep it even.
const REQUESTS_PER_SECOND: u64 = 10;

/// Paces transfers: each one begins at once, and the next waits until its bytes are paid for.
#[derive(Debug)]
pub(super) struct Throttle {
    /// Bytes a second, if there is a cap.
    rate: Option<NonZeroU64>,
    ready_at: Instant,
}

impl Throttle {
    pub(super) fn new(rate: Option<NonZeroU64>, now: Instant) -> Self {
        Self { rate, ready_at: now }
    }

    /// When the next transfer may begin.
    pub(super) fn ready_at(&self) -> Instant {
        self.ready_at
    }

    /// The most bytes that one transfer should have.
    pub(super) fn burst(&self) -> usize {
        match self.rate {
            Some(rate) => (rate.get() / REQUESTS_PER_SECOND).try_into().unwrap_or(usize::MAX),
            None => usize::MAX,
        }
    }

    /// A transfer of so many bytes begins.
    pub(super) fn charge(&mut self, bytes: u64, now: Instant) {
        let Some(rate) = self.rate else { return };
        let earliest = now.checked_sub(SLACK).unwrap_or(now);
        let cost = Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
        self.ready_at = self.ready_at.max(earliest) + cost;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_earns_no_burst() {
        let start = Instant::now();
        let mut throttle = Throttle::new(NonZeroU64::new(1000), start);
        let later = start + Duration::from_secs(60);
        for _ in 0..4 {
            throttle.charge(500, later);
        }
        assert_eq!(throttle.ready_at(), later + Duration::from_secs(2) - SLACK);
    }
}
