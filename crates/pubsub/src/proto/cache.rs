//! The recent batches, which are kept to answer grafts and to recognise duplicates.
//!
//! Batches leave in the order of their arrival, after [`Config::retention`] or when
//! [`Config::retention_bytes`] is exceeded. Their ids are kept for a while longer, and the tip of
//! each author's last batch for longer still.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::{batch::Batch, header::BatchId, tips::Tips};
use crate::{Config, identity::PeerId};

/// How many ids outlast their batches, so that a late advertisement is not taken for news.
const MAX_EVICTED: usize = 8192;

/// Where a cached batch came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// It was published here, or it waited here for the node's first greeting.
    Local,
    /// This peer delivered it first.
    Peer(PeerId),
}

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) batch: Batch,
    pub(super) origin: Origin,
    /// The deepest backlog that the batch is known to have met, here or further on.
    pub(super) backlog_depth: u8,
}

#[derive(Debug)]
struct Expiry {
    id: BatchId,
    time: Instant,
}

#[derive(Debug)]
pub(super) struct Cache {
    retention: Duration,
    max_bytes: usize,
    entries: BTreeMap<BatchId, Entry>,
    /// One for each entry, in the order of arrival.
    expiries: VecDeque<Expiry>,
    /// The weight of the entries.
    bytes: usize,
    /// The ids of the batches that left last, as a set and in the order in which they left.
    evicted: BTreeSet<BatchId>,
    evicted_order: VecDeque<BatchId>,
    tips: Tips,
}

impl Cache {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            retention: config.retention,
            max_bytes: config.retention_bytes,
            entries: BTreeMap::new(),
            expiries: VecDeque::new(),
            bytes: 0,
            evicted: BTreeSet::new(),
            evicted_order: VecDeque::new(),
            tips: Tips::default(),
        }
    }

    /// The batch, or its tip if only that is left.
    pub(super) fn get(&self, id: BatchId) -> Option<&Batch> {
        match self.entries.get(&id) {
            Some(entry) => Some(&entry.batch),
            None => self.tips.get(id),
        }
    }

    pub(super) fn entry_mut(&mut self, id: BatchId) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    /// The peer that delivered a batch first, if the batch is still here and came from one.
    pub(super) fn delivered_by(&self, id: BatchId) -> Option<PeerId> {
        match self.entries.get(&id)?.origin {
            Origin::Peer(peer) => Some(peer),
            Origin::Local => None,
        }
    }

    /// Whether the whole batch has been here lately.
    pub(super) fn has_seen(&self, id: BatchId) -> bool {
        self.entries.contains_key(&id) || self.evicted.contains(&id)
    }

    pub(super) fn tips(&self) -> &Tips {
        &self.tips
    }

    /// The whole batches, in the order of arrival.
    pub(super) fn batches(&self) -> impl DoubleEndedIterator<Item = &Batch> {
        self.expiries.iter().filter_map(|expiry| self.get(expiry.id))
    }

    /// As many of an author's latest batches as fit in `max_bytes`, in the order of arrival.
    pub(super) fn latest_of(&self, author: PeerId, max_bytes: usize) -> Vec<&Batch> {
        let mut latest = Vec::new();
        let mut bytes = 0;
        for batch in self.batches().rev().filter(|batch| batch.author() == author) {
            bytes += batch.weight();
            if bytes > max_bytes {
                break;
            }
            latest.push(batch);
        }
        latest.reverse();
        latest
    }

    /// All that the cache can offer: the tips whose batches are gone, and then the whole batches.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Batch> {
        let bare_tips = self.tips.iter().filter(|tip| !self.entries.contains_key(&tip.id()));
        bare_tips.chain(self.batches())
    }

    /// An upper bound on how many items [`iter`](Self::iter) yields.
    pub(super) fn len(&self) -> usize {
        self.entries.len() + self.tips.len()
    }

    pub(super) fn table(&self) -> (&'static str, usize, usize) {
        ("recent messages", self.bytes, self.max_bytes)
    }

    /// Adds a batch or a tip that is not here yet. The newest batch is kept whatever its size.
    pub(super) fn insert(&mut self, batch: Batch, origin: Origin, now: Instant) {
        self.tips.advance(&batch);
        if batch.is_tip() {
            return;
        }

        // Room is made before the batch is added, so that it cannot evict itself.
        self.bytes += batch.weight();
        while self.bytes > self.max_bytes && !self.expiries.is_empty() {
            self.evict_oldest();
        }

        let id = batch.id();
        self.expiries.push_back(Expiry { id, time: now + self.retention });
        self.entries.insert(id, Entry { batch, origin, backlog_depth: 0 });
    }

    /// Keeps a tip if it is further on than any before, and returns whether it is.
    pub(super) fn advance_tip(&mut self, tip: &Batch) -> bool {
        self.tips.advance(tip)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while self.poll_timeout().is_some_and(|expiry| expiry <= now) {
            self.evict_oldest();
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.front().map(|expiry| expiry.time)
    }

    fn evict_oldest(&mut self) {
        let Some(Expiry { id, .. }) = self.expiries.pop_front() else { return };
        if let Some(entry) = self.entries.remove(&id) {
            self.bytes -= entry.batch.weight();
        }

        self.evicted.insert(id);
        self.evicted_order.push_back(id);
        if self.evicted_order.len() > MAX_EVICTED
            && let Some(oldest) = self.evicted_order.pop_front()
        {
            self.evicted.remove(&oldest);
        }
    }
}
