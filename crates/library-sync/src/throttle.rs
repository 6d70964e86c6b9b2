//! A cap on the bytes a second that all transfers in one direction share.

use std::{
    num::NonZeroU64,
    sync::Mutex,
    time::{Duration, Instant},
};

/// How much unused time is made up for, so that timers that fire late cost no speed.
const SLACK: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(crate) struct Throttle {
    rate: Option<NonZeroU64>,
    ready_at: Mutex<Instant>,
    queue: tokio::sync::Mutex<()>,
}

impl Throttle {
    pub(crate) fn new(rate: Option<NonZeroU64>) -> Self {
        Self { rate, ready_at: Instant::now().into(), queue: ().into() }
    }

    /// When the next transfer may begin.
    pub(crate) fn ready_at(&self) -> Instant {
        *self.ready_at.lock().expect("no holder panics")
    }

    /// The most that one transfer should have, for the rate to be even.
    pub(crate) fn burst(&self) -> usize {
        self.rate.and_then(|rate| (rate.get() / 10).try_into().ok()).unwrap_or(usize::MAX)
    }

    /// A transfer begins, and the next has to wait for its share of the time.
    pub(crate) fn charge(&self, bytes: usize, now: Instant) {
        let Some(rate) = self.rate else { return };
        let mut ready_at = self.ready_at.lock().expect("no holder panics");
        let from = now.checked_sub(SLACK).unwrap_or(now).max(*ready_at);
        *ready_at = from + Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
    }

    /// Waits in line until a transfer may begin.
    pub(crate) async fn admit(&self, bytes: usize) {
        if self.rate.is_some() {
            let _turn = self.queue.lock().await;
            tokio::time::sleep_until(self.ready_at().into()).await;
            self.charge(bytes, Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_earns_no_burst() {
        let throttle = Throttle::new(NonZeroU64::new(1000));
        let later = Instant::now() + Duration::from_secs(60);
        (0..4).for_each(|_| throttle.charge(500, later));
        assert_eq!(throttle.ready_at(), later + Duration::from_secs(2) - SLACK);
    }
}
