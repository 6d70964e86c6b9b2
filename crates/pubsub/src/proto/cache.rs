//! The recent batches, kept for neighbours that lack them.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use super::wire::{Advert, Batch, BatchId, Body, Millis};
use crate::{Config, identity::Signed};

/// What a batch is charged beside its body, so that tiny ones are bounded too.
const BATCH_OVERHEAD: usize = 256;
/// The same for each payload in it.
const PAYLOAD_OVERHEAD: usize = 32;

/// A checked batch, and what this node knows of its journey.
#[derive(Debug, Clone)]
pub(super) struct Entry {
    pub(super) batch: Signed<Batch>,
    /// The hops that it took to get here.
    pub(super) round: u16,
    /// Never earlier than the truth, since time on the wire is not counted.
    pub(super) published: Instant,
}

impl Entry {
    pub(super) fn id(&self) -> BatchId {
        BatchId::of(&self.batch)
    }

    pub(super) fn weight(&self) -> usize {
        self.batch.body_len() + BATCH_OVERHEAD + self.batch.peek().payloads.len() * PAYLOAD_OVERHEAD
    }

    pub(super) fn gossip(&self, now: Instant) -> Body {
        let Advert(_, round, age) = self.advert(now);
        Body::Gossip { batch: self.batch.clone(), round, age }
    }

    pub(super) fn advert(&self, now: Instant) -> Advert {
        Advert(self.id(), self.round.saturating_add(1), Millis::between(self.published, now))
    }
}

#[derive(Debug)]
pub(super) struct Cache {
    retention: Duration,
    max_bytes: usize,
    entries: BTreeMap<BatchId, Entry>,
    /// In the order of arrival, each with its expiry.
    arrivals: VecDeque<(BatchId, Instant)>,
    bytes: usize,
}

impl Cache {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            retention: config.retention,
            max_bytes: config.retention_bytes,
            entries: BTreeMap::new(),
            arrivals: VecDeque::new(),
            bytes: 0,
        }
    }

    pub(super) fn get(&self, id: BatchId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    /// In the order of arrival.
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.arrivals.iter().filter_map(|(id, _)| self.get(*id))
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Adds a batch that is not here yet. The newest is kept whatever its size.
    pub(super) fn insert(&mut self, entry: Entry, now: Instant) {
        self.bytes += entry.weight();
        while self.bytes > self.max_bytes && self.remove_oldest() {}
        self.arrivals.push_back((entry.id(), now + self.retention));
        self.entries.insert(entry.id(), entry);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while self.poll_timeout().is_some_and(|expiry| expiry <= now) {
            self.remove_oldest();
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.arrivals.front().map(|(_, expiry)| *expiry)
    }

    fn remove_oldest(&mut self) -> bool {
        let oldest = self.arrivals.pop_front().and_then(|(id, _)| self.entries.remove(&id));
        oldest.map(|entry| self.bytes -= entry.weight()).is_some()
    }
}
