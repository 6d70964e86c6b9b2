//! Which chunks to ask of which source. A pure state machine.
//!
//! Each source has a few requests under way and is given the next when one ends, so a faster source
//! does more of the work.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use crate::{
    identity::PeerId,
    manifest::ChunkIndex,
    wire::{MAX_BATCH_BYTES, MAX_BATCH_CHUNKS},
};

/// Enough to have one being read, one on the wire and one being written.
const REQUESTS_PER_SOURCE: usize = 3;
const MAX_REQUESTS: usize = 24;
/// How long a source that failed is left alone.
pub(crate) const REST: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
struct Source {
    offering: bool,
    requests: usize,
    resting_until: Option<Instant>,
    /// It sent wrong bytes, and is not asked again in this download.
    barred: bool,
}

#[derive(Debug)]
pub(crate) struct Scheduler {
    /// By [`ChunkIndex`].
    lengths: Vec<usize>,
    unassigned: BTreeSet<ChunkIndex>,
    sources: BTreeMap<PeerId, Source>,
    requests: usize,
}

impl Scheduler {
    pub(crate) fn new(lengths: Vec<usize>, missing: Vec<ChunkIndex>) -> Self {
        let unassigned = missing.into_iter().collect();
        Self { lengths, unassigned, sources: BTreeMap::new(), requests: 0 }
    }

    /// These are now the members that have the item.
    pub(crate) fn handle_sources(&mut self, peers: impl IntoIterator<Item = PeerId>) {
        self.sources.values_mut().for_each(|source| source.offering = false);
        peers.into_iter().for_each(|peer| self.sources.entry(peer).or_default().offering = true);
    }

    /// A request was answered, and all but the `wrong` chunks are kept.
    pub(crate) fn handle_answer(&mut self, peer: PeerId, wrong: &[ChunkIndex]) {
        self.end_request(peer, wrong).barred |= !wrong.is_empty();
    }

    /// A request for `chunks` was not answered.
    pub(crate) fn handle_failure(&mut self, peer: PeerId, chunks: &[ChunkIndex], now: Instant) {
        self.end_request(peer, chunks).resting_until = Some(now + REST);
    }

    /// The next request to make. Each must be ended by an answer or a failure.
    pub(crate) fn poll_request(&mut self, now: Instant) -> Option<(PeerId, Vec<ChunkIndex>)> {
        if self.unassigned.is_empty() || self.requests >= MAX_REQUESTS {
            return None;
        }
        let free = self.sources.iter_mut().filter(|(_, source)| {
            let rested = source.resting_until.is_none_or(|until| until <= now);
            source.offering && !source.barred && rested && source.requests < REQUESTS_PER_SOURCE
        });
        let (peer, source) =
            free.min_by_key(|(_, source)| (source.requests, source.resting_until))?;
        let (mut chunks, mut bytes) = (Vec::new(), 0);
        while chunks.len() < MAX_BATCH_CHUNKS
            && let Some(&next) = self.unassigned.first()
            && bytes + self.lengths[next] <= MAX_BATCH_BYTES
        {
            bytes += self.lengths[next];
            chunks.extend(self.unassigned.pop_first());
        }
        source.requests += 1;
        self.requests += 1;
        Some((*peer, chunks))
    }

    /// When the next resting source may be asked again.
    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let rests = self.sources.values().filter_map(|source| source.resting_until);
        rests.filter(|until| now < *until).min()
    }

    pub(crate) fn is_done(&self) -> bool {
        self.unassigned.is_empty() && self.requests == 0
    }

    fn end_request(&mut self, peer: PeerId, still_missing: &[ChunkIndex]) -> &mut Source {
        self.unassigned.extend(still_missing);
        self.requests -= 1;
        let source = self.sources.entry(peer).or_default();
        source.requests -= 1;
        source
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

    use super::*;
    use crate::manifest::MAX_CHUNK;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// Source 0 is sound, 1 never answers, and 2 gets the first chunk of each request wrong.
        #[test]
        fn one_sound_source_is_enough_and_no_chunk_is_kept_twice(
            lengths in vec(1..=MAX_CHUNK, 0..100),
            order in vec(any::<Index>(), 1..20),
        ) {
            let (mut now, all) = (Instant::now(), Vec::from_iter(0..lengths.len()));
            let mut scheduler = Scheduler::new(lengths.clone(), all.clone());
            scheduler.handle_sources((0..3).map(|n| PeerId::from_bytes([n; 32])));
            let (mut open, mut kept, mut lies) = (Vec::new(), Vec::new(), 0);
            for pick in order.iter().cycle().take(2000) {
                open.extend(std::iter::from_fn(|| scheduler.poll_request(now)));
                if scheduler.is_done() {
                    break;
                }
                let (peer, chunks) = open.remove(pick.index(open.len()));
                prop_assert!(chunks.iter().map(|c| lengths[*c]).sum::<usize>() <= MAX_BATCH_BYTES);
                now += REST / 50;
                if peer.as_bytes()[0] == 1 {
                    scheduler.handle_failure(peer, &chunks, now);
                } else {
                    let (wrong, right) = chunks.split_at(usize::from(peer.as_bytes()[0] == 2));
                    lies += wrong.len();
                    kept.extend_from_slice(right);
                    scheduler.handle_answer(peer, wrong);
                }
            }
            kept.sort();
            prop_assert_eq!(kept, all);
            prop_assert!(lies <= REQUESTS_PER_SOURCE);
        }
    }
}
