//! The batches that were advertised and have not come.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::wire::BatchId;
use crate::identity::PeerId;

/// About what a full cache holds. Past it, advertisements are ignored.
const MAX_MISSING: usize = 1 << 18;
/// How many of the neighbours that advertised one batch are remembered.
const MAX_SOURCES: usize = 8;

/// A deadline, and a counter that keeps equal deadlines in the order of advertisement.
type Timer = (Instant, u64);

#[derive(Debug)]
pub(super) struct Wanted {
    /// Who has it and in which round, in the order that they said so.
    sources: Vec<(PeerId, u16)>,
    /// How many of the sources have been asked.
    asked: usize,
    timer: Timer,
}

impl Wanted {
    /// A source not yet asked, whose path is at least `hops` shorter than `round`.
    pub(super) fn shortcut(&self, round: u16, hops: u16) -> Option<PeerId> {
        let (peer, shortest) = self.sources.iter().min_by_key(|(_, round)| *round)?;
        (self.asked == 0 && round.saturating_sub(*shortest) >= hops.max(1)).then_some(*peer)
    }
}

#[derive(Debug, Default)]
pub(super) struct Missing {
    wanted: BTreeMap<BatchId, Wanted>,
    timers: BTreeMap<Timer, BatchId>,
    counter: u64,
}

impl Missing {
    pub(super) fn add(&mut self, id: BatchId, source: PeerId, round: u16, deadline: Instant) {
        if self.wanted.len() >= MAX_MISSING && !self.wanted.contains_key(&id) {
            return;
        }
        let wanted = self.wanted.entry(id).or_insert_with(|| {
            self.counter += 1;
            self.timers.insert((deadline, self.counter), id);
            Wanted { sources: Vec::new(), asked: 0, timer: (deadline, self.counter) }
        });
        if wanted.sources.len() < MAX_SOURCES {
            wanted.sources.push((source, round));
        }
    }

    pub(super) fn remove(&mut self, id: BatchId) -> Option<Wanted> {
        self.wanted.remove(&id).inspect(|wanted| _ = self.timers.remove(&wanted.timer))
    }

    /// What to ask of whom now. A batch with no source left is given up.
    pub(super) fn take_due(
        &mut self,
        is_neighbor: impl Fn(PeerId) -> bool,
        retry: Duration,
        now: Instant,
    ) -> BTreeMap<PeerId, Vec<BatchId>> {
        let mut requests = BTreeMap::<_, Vec<_>>::new();
        let due: Vec<_> = self.timers.extract_if(..=(now, u64::MAX), |_, _| true).collect();
        for ((_, counter), id) in due {
            let Some(mut wanted) = self.wanted.remove(&id) else { continue };
            let untried = &mut wanted.sources[wanted.asked..];
            // One that is no neighbour may be about to be reported as one.
            untried.sort_by_key(|(peer, _)| !is_neighbor(*peer));
            if let Some((peer, _)) = untried.first() {
                requests.entry(*peer).or_default().push(id);
                (wanted.asked, wanted.timer) = (wanted.asked + 1, (now + retry, counter));
                self.timers.insert(wanted.timer, id);
                self.wanted.insert(id, wanted);
            }
        }
        requests
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.keys().next().map(|(deadline, _)| *deadline)
    }
}
