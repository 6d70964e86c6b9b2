//! The recent batches, kept for neighbours that lack them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::{
    batch::{Batch, BatchId},
    tips::Tips,
};
use crate::{Config, identity::PeerId};

/// How many ids outlast their batches, so that a late advertisement is not taken for news.
const MAX_DROPPED: usize = 8192;

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) batch: Batch,
    /// The neighbour that delivered it first, unless it was published here.
    pub(super) from: Option<PeerId>,
    /// The deepest backlog that it is known to have met.
    pub(super) depth: u8,
}

#[derive(Debug)]
pub(super) struct Cache {
    retention: Duration,
    max_bytes: usize,
    entries: BTreeMap<BatchId, Entry>,
    /// In the order of arrival, each with its expiry.
    arrivals: VecDeque<(BatchId, Instant)>,
    bytes: usize,
    dropped: BTreeSet<BatchId>,
    drops: VecDeque<BatchId>,
    pub(super) tips: Tips,
}

impl Cache {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            retention: config.retention,
            max_bytes: config.retention_bytes,
            entries: BTreeMap::new(),
            arrivals: VecDeque::new(),
            bytes: 0,
            dropped: BTreeSet::new(),
            drops: VecDeque::new(),
            tips: Tips::default(),
        }
    }

    /// The batch, or else its tip.
    pub(super) fn get(&self, id: BatchId) -> Option<&Batch> {
        self.entries.get(&id).map(|entry| &entry.batch).or_else(|| self.tips.get(id))
    }

    pub(super) fn entry(&mut self, id: BatchId) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    /// Whether the whole batch has been here lately.
    pub(super) fn has_seen(&self, id: BatchId) -> bool {
        self.entries.contains_key(&id) || self.dropped.contains(&id)
    }

    /// The batches, in the order of arrival.
    pub(super) fn batches(&self) -> impl DoubleEndedIterator<Item = &Batch> {
        self.arrivals.iter().filter_map(|(id, _)| self.get(*id))
    }

    /// All that it can offer: the tips of which no more is left, and then the batches.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Batch> {
        self.tips.iter().filter(|tip| !self.entries.contains_key(&tip.id())).chain(self.batches())
    }

    /// No fewer than [`iter`](Self::iter) yields.
    pub(super) fn len(&self) -> usize {
        self.entries.len() + self.tips.len()
    }

    pub(super) fn table(&self) -> (&'static str, usize, usize) {
        ("recent messages", self.bytes, self.max_bytes)
    }

    /// Adds a batch or a tip that is not here yet. The newest is kept whatever its size.
    pub(super) fn insert(&mut self, batch: Batch, from: Option<PeerId>, now: Instant) {
        self.tips.advance(&batch);
        if batch.payloads.is_some() {
            self.bytes += batch.weight();
            while self.bytes > self.max_bytes && self.drop_oldest() {}
            self.arrivals.push_back((batch.id(), now + self.retention));
            self.entries.insert(batch.id(), Entry { batch, from, depth: 0 });
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while self.poll_timeout().is_some_and(|expiry| expiry <= now) {
            self.drop_oldest();
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.arrivals.front().map(|(_, expiry)| *expiry)
    }

    fn drop_oldest(&mut self) -> bool {
        let Some((id, _)) = self.arrivals.pop_front() else { return false };
        self.bytes -= self.entries.remove(&id).map_or(0, |entry| entry.batch.weight());
        self.dropped.insert(id);
        self.drops.push_back(id);
        if self.drops.len() > MAX_DROPPED {
            self.drops.pop_front().map(|oldest| self.dropped.remove(&oldest));
        }
        true
    }
}
