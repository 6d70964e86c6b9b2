//! Numbers and signs this node's own messages.

use std::{collections::BTreeMap, iter::Peekable, time::Instant};

use bytes::Bytes;

use super::wire::{Batch, MAX_BATCH, Millis};
use crate::{
    Topic,
    identity::{ClusterScope, NodeKey, Signed},
};

/// Payloads share a signature up to this size. More would save little, and delay the first.
const BATCH_BYTES: usize = 64 << 10;
/// How many topics are numbered at once. One more starts a new epoch, in which all begin at 1.
const MAX_TOPICS: usize = 65_536;

/// Who publishes, in which cluster and in which run.
#[derive(Debug)]
pub struct Author {
    pub(super) key: NodeKey,
    pub(super) cluster: ClusterScope,
    epoch: u64,
    /// For each topic, the next number and the time of the last batch.
    topics: BTreeMap<Topic, (u64, Instant)>,
}

impl Author {
    /// `epoch` must be above those of this key's earlier runs. The time in milliseconds will do.
    pub fn new(key: NodeKey, cluster: ClusterScope, epoch: u64) -> Self {
        Self { key, cluster, epoch, topics: BTreeMap::new() }
    }

    /// Signs as many of the next payloads as make one batch.
    pub(super) fn sign(
        &mut self,
        queue: &mut Peekable<impl Iterator<Item = (Topic, Bytes)>>,
        now: Instant,
    ) -> Option<Signed<Batch>> {
        let (topic, first) = queue.next()?;
        let (mut bytes, mut payloads) = (first.len(), vec![first]);
        while payloads.len() < MAX_BATCH
            && let Some((_, payload)) =
                queue.next_if(|next| next.0 == topic && bytes + next.1.len() <= BATCH_BYTES)
        {
            bytes += payload.len();
            payloads.push(payload);
        }
        if self.topics.len() >= MAX_TOPICS && !self.topics.contains_key(&topic) {
            self.topics.clear();
            self.epoch += 1;
        }
        let (next_seq, last) = self.topics.entry(topic.clone()).or_insert((1, now));
        let (first_seq, idle) = (*next_seq, Millis::between(*last, now));
        (*next_seq, *last) = (first_seq + payloads.len() as u64, now);
        let batch = Batch { topic, epoch: self.epoch, first_seq, idle, payloads };
        Some(Signed::new(batch, &self.key, &self.cluster))
    }
}
