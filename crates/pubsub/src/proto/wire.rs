//! What neighbours send each other.
//!
//! No clock is compared with another. A batch carries its age instead, to which each relay adds the
//! time that it kept it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    MAX_PAYLOAD, Topic,
    identity::{Signable, Signed},
};

/// The most ids in one message.
pub(super) const MAX_IDS: usize = 1024;
/// The most payloads under one signature.
pub(super) const MAX_BATCH: usize = 1024;

/// A message between two [`Protocol`](super::Protocol)s.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Message(pub(super) Body);

impl Message {
    /// No message encodes to more bytes than this.
    pub const MAX_LEN: usize = MAX_PAYLOAD + (16 << 10);

    /// Whether it carries payloads, and does not only steer the tree.
    pub fn has_payload(&self) -> bool {
        matches!(self.0, Body::Gossip { .. })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Body {
    Gossip {
        batch: Signed<Batch>,
        round: u16,
        age: Millis,
    },
    IHave {
        adverts: Vec<Advert>,
    },
    /// Makes the link eager, and asks for these batches.
    Graft {
        ids: Vec<BatchId>,
    },
    Prune {},
}

/// A batch that the sender has, with its round and age.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Advert(pub(super) BatchId, pub(super) u16, pub(super) Millis);

/// Consecutive messages of one author on one topic.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Batch {
    pub(super) topic: Topic,
    pub(super) epoch: u64,
    pub(super) first_seq: u64,
    /// The time since the batch before. It tells a node that has just started whether to expect it.
    pub(super) idle: Millis,
    pub(super) payloads: Vec<Bytes>,
}

impl Signable for Batch {
    const KIND: &str = "dunlin/batch/1";
}

impl Batch {
    pub(super) fn is_well_formed(&self) -> bool {
        (1..=MAX_BATCH).contains(&self.payloads.len())
            && (1..u64::MAX / 2).contains(&self.first_seq)
            && self.payloads.iter().all(|payload| payload.len() <= MAX_PAYLOAD)
    }
}

/// The start of a batch's signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct BatchId(#[serde(with = "serde_bytes")] [u8; 16]);

impl BatchId {
    pub(super) fn of(batch: &Signed<Batch>) -> Self {
        Self(std::array::from_fn(|index| batch.signature()[index]))
    }
}

/// A duration, rounded down to milliseconds and to 49 days.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Millis(u32);

impl Millis {
    pub(super) fn between(then: Instant, now: Instant) -> Self {
        Self(now.duration_since(then).as_millis().try_into().unwrap_or(u32::MAX))
    }

    pub(super) fn get(self) -> Duration {
        Duration::from_millis(self.0.into())
    }
}
