//! The batches that were advertised and have not come.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    time::{Duration, Instant},
};

use super::batch::BatchId;
use crate::identity::PeerId;

/// Twice what a full cache offers. No peer may fill more than half of the room that is left.
const MAX_MISSING: usize = 1 << 18;
/// How many of the peers that advertised one batch are remembered. At the limit, the earliest that is
/// no neighbour makes room.
const MAX_SOURCES: usize = 8;

/// A deadline, and a counter that keeps equal deadlines in the order of advertisement.
type Timer = (Instant, u64);

/// A peer's advertisement of a batch.
#[derive(Debug, Clone, Copy)]
pub(super) struct Source {
    pub(super) peer: PeerId,
    pub(super) round: u16,
    pub(super) time: Instant,
    pub(super) was_asked: bool,
}

#[derive(Debug)]
pub(super) struct Wanted {
    /// In the order that they advertised it. There is at least one.
    pub(super) sources: Vec<Source>,
    /// The first to advertise it, in whose share it counts.
    first: PeerId,
    timer: Timer,
}

/// What to do about a batch whose time is up.
pub(super) enum Verdict {
    /// Look at it again after this long.
    Wait(Duration),
    GiveUp,
}

#[derive(Debug, Default)]
pub(super) struct Missing {
    wanted: BTreeMap<BatchId, Wanted>,
    timers: BTreeMap<Timer, BatchId>,
    /// How many of them each peer was the first to advertise.
    shares: BTreeMap<PeerId, usize>,
    counter: u64,
}

impl Missing {
    /// Returns false if the source has advertised more than its share.
    pub(super) fn add(
        &mut self,
        id: BatchId,
        source: Source,
        deadline: Instant,
        is_neighbor: impl Fn(PeerId) -> bool,
    ) -> bool {
        let room = MAX_MISSING - self.wanted.len();
        match self.wanted.entry(id) {
            Entry::Occupied(wanted) => {
                let sources = &mut wanted.into_mut().sources;
                match sources.iter().position(|known| known.peer == source.peer) {
                    Some(index) => sources[index].was_asked = false,
                    None if sources.len() < MAX_SOURCES => sources.push(source),
                    None => {
                        if let Some(former) = sources.iter().position(|s| !is_neighbor(s.peer)) {
                            sources.remove(former);
                            sources.push(source);
                        }
                    }
                }
            }
            Entry::Vacant(_) if self.shares.get(&source.peer).unwrap_or(&0) >= &room => {
                return false;
            }
            Entry::Vacant(place) => {
                self.counter += 1;
                *self.shares.entry(source.peer).or_default() += 1;
                self.timers.insert((deadline, self.counter), id);
                let timer = (deadline, self.counter);
                place.insert(Wanted { sources: vec![source], first: source.peer, timer });
            }
        }
        true
    }

    /// Stops waiting for a batch, and returns who advertised it.
    pub(super) fn remove(&mut self, id: BatchId) -> Vec<Source> {
        let Some(Wanted { sources, first, timer }) = self.wanted.remove(&id) else {
            return Vec::new();
        };
        self.timers.remove(&timer);
        if let Entry::Occupied(mut share) = self.shares.entry(first) {
            *share.get_mut() -= 1;
            if *share.get() == 0 {
                share.remove();
            }
        }
        sources
    }

    /// Has `judge` decide on each batch whose time is up, in the order of advertisement.
    pub(super) fn review(
        &mut self,
        now: Instant,
        mut judge: impl FnMut(BatchId, &mut [Source]) -> Verdict,
    ) {
        let mut due = Vec::from_iter(self.timers.extract_if(..=(now, u64::MAX), |_, _| true));
        due.sort_unstable_by_key(|((_, counter), _)| *counter);
        for ((_, counter), id) in due {
            let Some(wanted) = self.wanted.get_mut(&id) else { continue };
            match judge(id, &mut wanted.sources) {
                Verdict::Wait(time) => {
                    wanted.timer = (now + time, counter);
                    self.timers.insert(wanted.timer, id);
                }
                Verdict::GiveUp => drop(self.remove(id)),
            }
        }
    }

    pub(super) fn table(&self) -> (&'static str, usize, usize) {
        ("missing batches", self.wanted.len(), MAX_MISSING)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.keys().next().map(|(deadline, _)| *deadline)
    }
}
