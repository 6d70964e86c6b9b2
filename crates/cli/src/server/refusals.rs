//! The connections that were refused, kept for `doctor` and the metrics.

use std::{
    collections::VecDeque,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use dunlin::transport::{Events, Refused};

/// How many refusals are remembered, and for how long.
const MAX_REFUSALS: usize = 64;
const REFUSAL_LIFE: Duration = Duration::from_secs(600);

/// The latest refusals, and how many there have been.
#[derive(Default)]
pub(crate) struct Refusals(Mutex<VecDeque<(Refused, Instant)>>, AtomicU64);

impl Refusals {
    pub(crate) async fn record(&self, mut refusals: Events<Refused>) {
        let mut read = 0;
        while let Some(refused) = refusals.next().await {
            let mut latest = self.0.lock().expect("no holder panics");
            latest.retain(|(earlier, _)| earlier.peer != refused.peer);
            latest.truncate(MAX_REFUSALS - 1);
            latest.push_front((refused, Instant::now()));
            read += 1;
            self.1.store(read + refusals.missed(), Ordering::Relaxed);
        }
    }

    pub(super) fn count(&self) -> u64 {
        self.1.load(Ordering::Relaxed)
    }

    pub(super) fn recent(&self) -> Vec<Refused> {
        let latest = self.0.lock().expect("no holder panics");
        latest
            .iter()
            .filter(|(_, at)| at.elapsed() < REFUSAL_LIFE)
            .map(|(refused, _)| refused.clone())
            .collect()
    }
}
