//! How far each author got on each topic, remembered long after the messages are gone.
//!
//! A node finds a gap by the number of the batch after it. The last messages before a silence have
//! no such batch, so without tips a node that missed them would never learn of them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::{batch::Batch, header::BatchId};
use crate::{Topic, identity::PeerId};

/// The most tips. At the limit, the one that was published first is forgotten.
const MAX_TIPS: usize = 16_384;

/// There is one tip for each of these. The order of the fields lets [`Tips::latest`] use a range.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    author: PeerId,
    epoch: u64,
    /// Only the bounds of a range have no topic, which sorts before every topic.
    topic: Option<Topic>,
}

impl Key {
    fn of(batch: &Batch) -> Self {
        let header = batch.header.peek();
        Self { author: batch.author(), epoch: header.epoch, topic: Some(header.topic.clone()) }
    }
}

#[derive(Debug, Default)]
pub(super) struct Tips {
    by_id: BTreeMap<BatchId, Batch>,
    by_key: BTreeMap<Key, BatchId>,
    by_age: BTreeSet<(Instant, BatchId)>,
}

impl Tips {
    pub(super) fn get(&self, id: BatchId) -> Option<&Batch> {
        self.by_id.get(&id)
    }

    /// All tips, the oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Batch> {
        self.by_age.iter().filter_map(|(_, id)| self.get(*id))
    }

    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    /// A tip from the author's latest epoch, on any topic.
    pub(super) fn latest(&self, author: PeerId) -> Option<&Batch> {
        let start = Key { author, epoch: 0, topic: None };
        let end = Key { author, epoch: u64::MAX, topic: None };
        let (_, id) = self.by_key.range(start..end).next_back()?;
        self.get(*id)
    }

    /// Keeps the tip of a batch if that is further on than any before, and returns whether it is.
    pub(super) fn advance(&mut self, batch: &Batch) -> bool {
        let key = Key::of(batch);
        if let Some(&known) = self.by_key.get(&key) {
            if self.by_id[&known].header.peek().end() >= batch.header.peek().end() {
                return false;
            }
            self.remove(known);
        }

        // If another tip has the same id, it must go, or the three tables would disagree.
        let id = batch.id();
        self.remove(id);
        if self.len() >= MAX_TIPS
            && let Some(&(_, oldest)) = self.by_age.first()
        {
            self.remove(oldest);
        }

        self.by_id.insert(id, batch.tip());
        self.by_key.insert(key, id);
        self.by_age.insert((batch.published, id));
        true
    }

    fn remove(&mut self, id: BatchId) {
        if let Some(tip) = self.by_id.remove(&id) {
            self.by_key.remove(&Key::of(&tip));
            self.by_age.remove(&(tip.published, id));
        }
    }
}
