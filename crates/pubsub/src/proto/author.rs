//! Numbers this node's own messages, packs them into batches and signs those.

use std::{
    collections::BTreeMap,
    iter::Peekable,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{
    batch::Batch,
    header::{Header, MAX_COUNT},
    millis::Millis,
};
use crate::{
    Topic,
    identity::{ClusterScope, NodeKey, PeerId, Signed},
    payloads::{LEN_PREFIX, Payloads},
};

/// Payloads share a signature up to this size. More would save little, and delay the first.
pub(super) const BATCH_BYTES: usize = 64 << 10;
/// How many topics are numbered at once. One more starts a new epoch, in which all begin at 1.
const MAX_TOPICS: usize = 65_536;
/// Runs that move past the same epoch are spread over this many epochs after it.
pub(crate) const EPOCH_SPREAD: u64 = 65_536;

/// How far this run has got on one topic.
#[derive(Debug)]
struct Progress {
    next_seq: u64,
    last_batch: Instant,
}

/// The batches that have followed each other without a pause.
#[derive(Debug, Clone, Copy)]
struct Burst {
    /// The place of the last batch in it, from 0.
    index: u32,
    last_batch: Instant,
}

/// Who publishes, in which cluster and in which run.
#[derive(Debug)]
pub struct Author {
    key: NodeKey,
    cluster: ClusterScope,
    epoch: u64,
    topics: BTreeMap<Topic, Progress>,
    burst: Option<Burst>,
}

impl Author {
    /// `epoch` should be above those of this key's earlier runs, as the time in milliseconds is.
    pub fn new(key: NodeKey, cluster: ClusterScope, epoch: u64) -> Self {
        Self { key, cluster, epoch, topics: BTreeMap::new(), burst: None }
    }

    pub(super) fn id(&self) -> PeerId {
        self.key.id()
    }

    pub(super) fn cluster(&self) -> &ClusterScope {
        &self.cluster
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Takes as many messages from the front of `queue` as make one batch, and signs them.
    pub(super) fn sign(
        &mut self,
        queue: &mut Peekable<impl Iterator<Item = (Topic, Bytes)>>,
        burst_pause: Duration,
        now: Instant,
    ) -> Option<Batch> {
        let (topic, payloads) = take_batch(queue)?;
        let count = payloads.len() as u16;
        let payloads = Payloads::pack(&payloads);

        // Forgetting a topic's number within an epoch would make its next messages look like
        // repeats.
        if self.topics.len() >= MAX_TOPICS && !self.topics.contains_key(&topic) {
            self.topics.clear();
            self.epoch += 1;
        }
        let burst = self.extend_burst(burst_pause, now);
        let progress =
            self.topics.entry(topic.clone()).or_insert(Progress { next_seq: 1, last_batch: now });
        let header = Header {
            topic,
            epoch: self.epoch,
            first_seq: progress.next_seq,
            count,
            idle: Millis::between(progress.last_batch, now),
            burst,
            digest: payloads.digest(),
        };
        *progress = Progress { next_seq: header.end(), last_batch: now };

        let header = Signed::new(header, &self.key, &self.cluster);
        Some(Batch { header, payloads: Some(payloads), round: 0, published: now })
    }

    /// Moves past the epoch of an earlier run, and takes this node's own among `batches` along,
    /// with their numbers. This is only right while no peer has seen a batch of this run.
    pub(super) fn move_past_and_sign_again(&mut self, epoch: u64, batches: &mut [Batch]) {
        self.move_past(epoch);
        for batch in batches {
            // Batches of other authors may have come before the greeting, and stay as they are.
            if batch.author() == self.id() {
                let header = Header { epoch: self.epoch, ..batch.header.peek().clone() };
                batch.header = Signed::new(header, &self.key, &self.cluster);
            }
        }
    }

    /// Moves past the epoch of an earlier run, and starts every topic at 1 again.
    pub(super) fn move_past_and_start_over(&mut self, epoch: u64) {
        self.move_past(epoch);
        self.topics.clear();
    }

    fn move_past(&mut self, epoch: u64) {
        // Several runs may learn of the same epoch, and must not all move to the same next one. The
        // low bits of the epoch that each started in set them apart.
        self.epoch = epoch + 1 + self.epoch % EPOCH_SPREAD;
    }

    /// Counts one more batch, and returns its place in its burst.
    fn extend_burst(&mut self, pause: Duration, now: Instant) -> u32 {
        let index = match self.burst {
            Some(burst) if now < burst.last_batch + pause => burst.index.wrapping_add(1),
            _ => 0,
        };
        self.burst = Some(Burst { index, last_batch: now });
        index
    }
}

/// Takes the first message whatever its size, and then those on the same topic that still fit.
fn take_batch(
    queue: &mut Peekable<impl Iterator<Item = (Topic, Bytes)>>,
) -> Option<(Topic, Vec<Bytes>)> {
    let (topic, first) = queue.next()?;
    let mut bytes = LEN_PREFIX + first.len();
    let mut payloads = vec![first];

    while payloads.len() < usize::from(MAX_COUNT) {
        let fits = |(next_topic, payload): &(Topic, Bytes)| {
            *next_topic == topic && bytes + LEN_PREFIX + payload.len() <= BATCH_BYTES
        };
        let Some((_, payload)) = queue.next_if(fits) else { break };
        bytes += LEN_PREFIX + payload.len();
        payloads.push(payload);
    }
    Some((topic, payloads))
}
