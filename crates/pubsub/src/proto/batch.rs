//! Consecutive messages of one author on one topic, under one signature.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::wire::{Advert, Body, Millis};
use crate::{
    Topic,
    identity::{PeerId, Signable, Signed, internal::SignedExt},
    payloads::{Digest, Payloads},
};

/// The most payloads under one signature.
pub(super) const MAX_COUNT: u16 = 1024;
/// No header encodes to more, with the fields that a later release may add.
pub(super) const MAX_HEADER: usize = 4096;
/// What a batch takes in memory beside its bytes, so that tiny ones are bounded too.
const OVERHEAD: usize = 640;

/// What the author signs. It proves that the messages were published, even once they are gone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Header {
    #[serde(rename = "t")]
    pub(super) topic: Topic,
    #[serde(rename = "e")]
    pub(super) epoch: u64,
    #[serde(rename = "s")]
    pub(super) first_seq: u64,
    #[serde(rename = "n")]
    pub(super) count: u16,
    /// The time since the batch before. It tells a node that has just started whether to expect it.
    #[serde(rename = "i")]
    pub(super) idle: Millis,
    /// How many batches, on any topic, the author has signed since it last paused.
    #[serde(rename = "b")]
    pub(super) burst: u32,
    #[serde(rename = "d")]
    pub(super) digest: Digest,
}

impl Signable for Header {
    const KIND: &str = "dunlin/batch/1";
}

impl Header {
    pub(super) fn is_well_formed(&self) -> bool {
        (1..=MAX_COUNT).contains(&self.count)
            && (1..u64::MAX / 2).contains(&self.first_seq)
            && self.epoch < u64::MAX / 2
    }

    /// The number after its last message.
    pub(super) fn end(&self) -> u64 {
        self.first_seq + u64::from(self.count)
    }
}

/// The start of an author's id. Authors with the same tag merely share a tree.
pub(super) type Tag = u32;
/// The tree of one author, or with `None` the one that all share.
pub(super) type TreeId = Option<Tag>;

/// Names a batch, and says enough about it to tell by which link it should come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct BatchId(#[serde(with = "serde_bytes")] [u8; 16]);

impl BatchId {
    pub(super) fn of(header: &Signed<Header>) -> Self {
        let mut id = [0; 16];
        id[..4].copy_from_slice(&header.author().as_bytes()[..4]);
        id[4..8].copy_from_slice(&header.peek().burst.to_be_bytes());
        id[8..].copy_from_slice(&header.signature()[..8]);
        Self(id)
    }

    pub(super) fn burst(self) -> u32 {
        self.word(4)
    }

    /// The first batch of a burst takes the shared tree, and the rest their author's own.
    pub(super) fn tree(self) -> TreeId {
        (self.burst() > 0).then(|| self.word(0))
    }

    fn word(self, at: usize) -> u32 {
        u32::from_be_bytes(std::array::from_fn(|index| self.0[at + index]))
    }
}

/// A checked batch, and what this node knows of its journey.
#[derive(Debug, Clone)]
pub(super) struct Batch {
    pub(super) header: Signed<Header>,
    /// Without them it is a tip: the proof of how far its author got.
    pub(super) payloads: Option<Payloads>,
    /// The hops that it took to get here.
    pub(super) round: u16,
    /// Never earlier than the truth, since time on the wire is not counted.
    pub(super) published: Instant,
}

impl Batch {
    pub(super) fn id(&self) -> BatchId {
        BatchId::of(&self.header)
    }

    pub(super) fn author(&self) -> PeerId {
        self.header.author()
    }

    pub(super) fn weight(&self) -> usize {
        OVERHEAD + self.header.body_len() + self.payloads.as_ref().map_or(0, Payloads::byte_len)
    }

    pub(super) fn tip(&self) -> Self {
        Self { header: self.header.clone(), payloads: None, ..*self }
    }

    pub(super) fn message(&self, now: Instant) -> Body {
        let (header, Advert(_, round, age)) = (self.header.clone(), self.advert(now));
        match self.payloads.clone() {
            Some(payloads) => Body::Gossip { header, payloads, round, age },
            None => Body::Tip { header, age },
        }
    }

    pub(super) fn advert(&self, now: Instant) -> Advert {
        Advert(self.id(), self.round.saturating_add(1), Millis::between(self.published, now))
    }
}
