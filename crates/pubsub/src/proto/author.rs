//! Numbers and signs this node's own messages.

use std::{
    collections::BTreeMap,
    iter::Peekable,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{
    batch::{Batch, Header, MAX_COUNT},
    wire::Millis,
};
use crate::{
    Topic,
    identity::{ClusterScope, NodeKey, PeerId, Signed},
    payloads::{PREFIX, Payloads},
};

/// Payloads share a signature up to this size. More would save little, and delay the first.
pub(super) const BATCH_BYTES: usize = 64 << 10;
/// How many topics are numbered at once. One more starts a new epoch, in which all begin at 1.
const MAX_TOPICS: usize = 65_536;

/// Who publishes, in which cluster and in which run.
#[derive(Debug)]
pub struct Author {
    key: NodeKey,
    pub(super) cluster: ClusterScope,
    pub(super) epoch: u64,
    /// For each topic, the next number and the time of the last batch.
    topics: BTreeMap<Topic, (u64, Instant)>,
    /// The last batch's place in its burst, and its time.
    burst: Option<(u32, Instant)>,
}

impl Author {
    /// `epoch` should be above those of this key's earlier runs, as the time in milliseconds is.
    pub fn new(key: NodeKey, cluster: ClusterScope, epoch: u64) -> Self {
        Self { key, cluster, epoch, topics: BTreeMap::new(), burst: None }
    }

    pub(super) fn id(&self) -> PeerId {
        self.key.id()
    }

    /// Signs as many of the next payloads as make one batch.
    pub(super) fn sign(
        &mut self,
        queue: &mut Peekable<impl Iterator<Item = (Topic, Bytes)>>,
        burst_pause: Duration,
        now: Instant,
    ) -> Option<Batch> {
        let (topic, first) = queue.next()?;
        let (mut bytes, mut payloads) = (PREFIX + first.len(), vec![first]);
        while payloads.len() < MAX_COUNT.into()
            && let Some((_, payload)) = queue
                .next_if(|next| next.0 == topic && bytes + PREFIX + next.1.len() <= BATCH_BYTES)
        {
            bytes += PREFIX + payload.len();
            payloads.push(payload);
        }
        if self.topics.len() >= MAX_TOPICS && !self.topics.contains_key(&topic) {
            self.topics.clear();
            self.epoch += 1;
        }
        let burst = match self.burst {
            Some((burst, last)) if now < last + burst_pause => burst.wrapping_add(1),
            _ => 0,
        };
        self.burst = Some((burst, now));

        let (count, payloads) = (payloads.len() as u16, Payloads::pack(&payloads));
        let (next_seq, last) = self.topics.entry(topic.clone()).or_insert((1, now));
        let (first_seq, idle) = (*next_seq, Millis::between(*last, now));
        let (epoch, digest) = (self.epoch, payloads.digest());
        let header = Header { topic, epoch, first_seq, count, idle, burst, digest };
        (*next_seq, *last) = (header.end(), now);
        let header = Signed::new(header, &self.key, &self.cluster);
        Some(Batch { header, payloads: Some(payloads), round: 0, published: now })
    }

    /// Moves past an earlier run, and goes on counting. Only for a node whose batches nobody has
    /// seen, and which signs them all [`again`](Self::sign_again).
    pub(super) fn outrun(&mut self, epoch: u64) {
        // Runs that all start by learning one epoch must not all move to the same.
        self.epoch = epoch + 1 + self.epoch % 65_536;
    }

    /// Moves past an earlier run, and starts every topic at 1 again.
    pub(super) fn start_over(&mut self, epoch: u64) {
        self.outrun(epoch);
        self.topics.clear();
    }

    /// The same batch in the present epoch.
    pub(super) fn sign_again(&self, batch: Batch) -> Batch {
        let header = Header { epoch: self.epoch, ..batch.header.peek().clone() };
        Batch { header: Signed::new(header, &self.key, &self.cluster), ..batch }
    }
}
