//! The connections that were refused, kept for `doctor` and the metrics.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use dunlin::transport::{Events, Refused};

/// How many refusals are remembered. A further one pushes out the oldest.
const MAX_REFUSALS: usize = 64;
/// For how long a refusal counts as recent.
const REFUSAL_LIFE: Duration = Duration::from_secs(600);

/// The latest refusals, and how many there have been. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Refusals(Arc<Mutex<History>>);

#[derive(Default)]
struct History {
    /// The last refusal of each peer with its time, the newest first.
    latest: VecDeque<(Refused, Instant)>,
    total: u64,
}

impl Refusals {
    /// Records `events` in a task, until the transport closes.
    pub(super) fn spawn(events: Events<Refused>) -> Self {
        let refusals = Self::default();
        tokio::spawn(refusals.clone().record(events));
        refusals
    }

    pub(super) fn total(&self) -> u64 {
        self.history().total
    }

    pub(super) fn recent(&self) -> Vec<Refused> {
        let history = self.history();
        let recent = history.latest.iter().filter(|(_, time)| time.elapsed() < REFUSAL_LIFE);
        recent.map(|(refused, _)| refused.clone()).collect()
    }

    async fn record(self, mut events: Events<Refused>) {
        let mut read = 0;
        while let Some(refused) = events.next().await {
            read += 1;
            let mut history = self.history();
            // In a flood this task falls behind, and the refusals that it missed still count.
            history.total = read + events.missed();

            // A peer that keeps trying must not push out all the others.
            history.latest.retain(|(earlier, _)| earlier.peer != refused.peer);
            history.latest.truncate(MAX_REFUSALS - 1);
            history.latest.push_front((refused, Instant::now()));
        }
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.0.lock().expect("no holder panics")
    }
}
