//! How far each author got on each topic, remembered long after the messages are gone.
//!
//! Without this, a node that missed an author's last messages would never learn of them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::batch::{Batch, BatchId};
use crate::{Topic, identity::PeerId};

/// At the limit, the oldest is forgotten.
const MAX_TIPS: usize = 16_384;

/// An author, an epoch and a topic.
type Key = (PeerId, u64, Option<Topic>);

#[derive(Debug, Default)]
pub(super) struct Tips {
    ids: BTreeMap<Key, BatchId>,
    tips: BTreeMap<BatchId, Batch>,
    by_age: BTreeSet<(Instant, BatchId)>,
}

impl Tips {
    pub(super) fn get(&self, id: BatchId) -> Option<&Batch> {
        self.tips.get(&id)
    }

    /// The oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Batch> {
        self.by_age.iter().filter_map(|(_, id)| self.get(*id))
    }

    pub(super) fn len(&self) -> usize {
        self.tips.len()
    }

    /// One of the author's latest epoch.
    pub(super) fn latest(&self, author: PeerId) -> Option<&Batch> {
        let (_, id) = self.ids.range((author, 0, None)..(author, u64::MAX, None)).next_back()?;
        self.get(*id)
    }

    /// Notes a batch, and returns whether it is further on than any before.
    pub(super) fn advance(&mut self, batch: &Batch) -> bool {
        if let Some(&known) = self.ids.get(&key(batch)) {
            if self.tips[&known].header.peek().end() >= batch.header.peek().end() {
                return false;
            }
            self.remove(known);
        }
        let id = batch.id();
        self.remove(id);
        if self.tips.len() >= MAX_TIPS
            && let Some(&(_, oldest)) = self.by_age.first()
        {
            self.remove(oldest);
        }
        self.ids.insert(key(batch), id);
        self.by_age.insert((batch.published, id));
        self.tips.insert(id, batch.tip());
        true
    }

    fn remove(&mut self, id: BatchId) {
        if let Some(tip) = self.tips.remove(&id) {
            self.ids.remove(&key(&tip));
            self.by_age.remove(&(tip.published, id));
        }
    }
}

fn key(batch: &Batch) -> Key {
    let header = batch.header.peek();
    (batch.author(), header.epoch, Some(header.topic.clone()))
}
