//! The signed header of a batch, its checks, and the ids that are derived from it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::millis::Millis;
use crate::{
    Topic,
    identity::{ClusterScope, Signable, Signed, internal::SignedExt},
    payloads::{Digest, Payloads},
    transport::Refusal,
};

/// The most payloads under one signature.
pub(super) const MAX_COUNT: u16 = 1024;
/// The most bytes that a header encodes to, with the fields that a later release may add.
const MAX_HEADER_LEN: usize = 4096;
/// Epochs and message numbers stay below this, so that adding to them cannot overflow.
const NUMBER_LIMIT: u64 = u64::MAX / 2;

/// What the author signs. It proves that the messages were published, even once they are gone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Header {
    #[serde(rename = "t")]
    pub(super) topic: Topic,
    #[serde(rename = "e")]
    pub(super) epoch: u64,
    /// The number of the first message, among the author's on this topic in this epoch.
    #[serde(rename = "s")]
    pub(super) first_seq: u64,
    /// How many messages the batch has.
    #[serde(rename = "n")]
    pub(super) count: u16,
    /// The time since the author's previous batch on this topic. It tells a node that has just
    /// started whether to expect that batch.
    #[serde(rename = "i")]
    pub(super) idle: Millis,
    /// How many batches, on any topic, the author has signed since it last paused.
    #[serde(rename = "b")]
    pub(super) burst: u32,
    /// The hash of the payloads, through which the signature covers them.
    #[serde(rename = "d")]
    pub(super) digest: Digest,
}

impl Signable for Header {
    const KIND: &str = "dunlin/batch/1";
}

impl Header {
    /// The number after that of the last message.
    pub(super) fn end(&self) -> u64 {
        self.first_seq + u64::from(self.count)
    }

    fn is_well_formed(&self) -> bool {
        (1..=MAX_COUNT).contains(&self.count)
            && (1..NUMBER_LIMIT).contains(&self.first_seq)
            && self.epoch < NUMBER_LIMIT
    }
}

/// Checks a header's signature and limits. Every node does so before it relays a header, so a
/// failure is the fault of the peer that sent it.
pub(super) fn verify(header: &Signed<Header>, cluster: &ClusterScope) -> Result<(), Refusal> {
    let Ok(fields) = header.verify(cluster) else {
        return Err(Refusal::Forged);
    };
    if !fields.is_well_formed() || header.body_len() > MAX_HEADER_LEN {
        return Err(Refusal::Malformed);
    }
    Ok(())
}

/// Checks a header, and that these are the payloads that it was signed for.
pub(super) fn verify_batch(
    header: &Signed<Header>,
    payloads: &Payloads,
    cluster: &ClusterScope,
) -> Result<(), Refusal> {
    verify(header, cluster)?;
    // The signature covers only the header, so changed payloads show in the digest alone.
    if payloads.digest() != header.peek().digest {
        return Err(Refusal::Forged);
    }
    // The author may itself have signed a count that does not match its payloads.
    if !payloads.holds(header.peek().count) {
        return Err(Refusal::Malformed);
    }
    Ok(())
}

/// The first 4 bytes of an author's id. Authors with the same tag merely share a tree.
pub(super) type AuthorTag = u32;

/// Names a broadcast tree. On the wire it is the author's tag, or null for the shared tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Option<AuthorTag>", into = "Option<AuthorTag>")]
pub(super) enum TreeId {
    Shared,
    Author(AuthorTag),
}

impl From<Option<AuthorTag>> for TreeId {
    fn from(tag: Option<AuthorTag>) -> Self {
        match tag {
            Some(tag) => Self::Author(tag),
            None => Self::Shared,
        }
    }
}

impl From<TreeId> for Option<AuthorTag> {
    fn from(tree: TreeId) -> Self {
        match tree {
            TreeId::Author(tag) => Some(tag),
            TreeId::Shared => None,
        }
    }
}

/// Names a batch. It also tells the batch's tree, so that a node that has only an advertisement
/// knows which tree to repair.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct BatchId(#[serde(with = "serde_bytes")] [u8; 16]);

impl BatchId {
    /// The bytes that hold the author's tag.
    const TAG: Range<usize> = 0..4;
    /// The bytes that hold the batch's place in its burst.
    const BURST: Range<usize> = 4..8;
    /// The bytes that hold the start of the signature, which sets the batch apart from all others.
    const SIGNATURE: Range<usize> = 8..16;

    pub(super) fn of(header: &Signed<Header>) -> Self {
        let mut id = [0; 16];
        id[Self::TAG].copy_from_slice(&header.author().as_bytes()[..Self::TAG.len()]);
        id[Self::BURST].copy_from_slice(&header.peek().burst.to_be_bytes());
        id[Self::SIGNATURE].copy_from_slice(&header.signature()[..Self::SIGNATURE.len()]);
        Self(id)
    }

    /// The batch's place in its author's burst, from 0.
    pub(super) fn burst(self) -> u32 {
        self.number_at(Self::BURST)
    }

    /// The first batch of a burst takes the shared tree, and the rest take their author's own.
    pub(super) fn tree(self) -> TreeId {
        if self.burst() == 0 { TreeId::Shared } else { TreeId::Author(self.number_at(Self::TAG)) }
    }

    fn number_at(self, bytes: Range<usize>) -> u32 {
        u32::from_be_bytes(self.0[bytes].try_into().expect("the range has 4 bytes"))
    }
}
