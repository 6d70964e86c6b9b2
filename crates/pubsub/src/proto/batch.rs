//! A batch as a node keeps it: consecutive messages of one author on one topic, under one
//! signature.

use std::time::{Duration, Instant};

use super::{
    header::{BatchId, Header},
    millis::Millis,
    wire::{Advert, Body},
};
use crate::{
    identity::{PeerId, Signed, internal::SignedExt},
    payloads::Payloads,
};

/// How far a batch's age may be off, since the time that it spent on the wire is not counted.
pub(super) const AGE_SLACK: Duration = Duration::from_secs(2);
/// What a batch takes in memory beside its bytes, so that tiny ones are bounded too.
const OVERHEAD: usize = 640;

/// A checked batch or tip, and what this node knows of its way here. Clones share their bytes.
#[derive(Debug, Clone)]
pub(super) struct Batch {
    pub(super) header: Signed<Header>,
    /// Without payloads this is a tip, which only proves how far its author got.
    pub(super) payloads: Option<Payloads>,
    /// The hops that it took to get here.
    pub(super) round: u16,
    /// When it was published, by this node's clock. This is never earlier than the truth, since
    /// time on the wire is not counted.
    pub(super) published: Instant,
}

impl Batch {
    pub(super) fn id(&self) -> BatchId {
        BatchId::of(&self.header)
    }

    pub(super) fn author(&self) -> PeerId {
        self.header.author()
    }

    pub(super) fn is_tip(&self) -> bool {
        self.payloads.is_none()
    }

    /// The bytes that it counts for in the limits of caches and queues.
    pub(super) fn weight(&self) -> usize {
        let payload_bytes = self.payloads.as_ref().map_or(0, Payloads::byte_len);
        OVERHEAD + self.header.body_len() + payload_bytes
    }

    /// The same batch without its payloads.
    pub(super) fn tip(&self) -> Self {
        Self { header: self.header.clone(), payloads: None, ..*self }
    }

    /// The message that hands it to a neighbour.
    pub(super) fn message(&self, now: Instant) -> Body {
        let header = self.header.clone();
        let age = Millis::between(self.published, now);
        match self.payloads.clone() {
            Some(payloads) => Body::Gossip { header, payloads, round: self.next_round(), age },
            None => Body::Tip { header, age },
        }
    }

    /// The advertisement that offers it to a neighbour.
    pub(super) fn advert(&self, now: Instant) -> Advert {
        Advert(self.id(), self.next_round(), Millis::between(self.published, now))
    }

    fn next_round(&self) -> u16 {
        self.round.saturating_add(1)
    }
}
