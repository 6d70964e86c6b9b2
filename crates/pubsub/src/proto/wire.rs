//! What neighbours send each other.
//!
//! No clock is compared with another. A batch carries its age instead, to which each relay adds the
//! time that it kept it. What goes with every batch has names of one letter.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::batch::{BatchId, Header, TreeId};
use crate::{
    MAX_PAYLOAD,
    identity::{Signable, Signed, internal::format::Format},
    payloads::Payloads,
};

pub(crate) const SERVICE: &str = "dunlin/pubsub/1";

/// What this layer reads from peers.
pub const FORMATS: &[Format] =
    &[Format::cbor::<Message>(SERVICE), Format::cbor::<Header>(Header::KIND)];

/// The most ids in one message.
pub(super) const MAX_IDS: usize = 1024;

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

    /// Whether it offers batches for the asking.
    pub fn is_advertisement(&self) -> bool {
        matches!(self.0, Body::IHave { .. })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Body {
    /// The first message on a link, with the latest header that the receiver is known to have signed.
    Hello { yours: Option<Signed<Header>> },
    #[serde(rename = "G")]
    Gossip {
        #[serde(rename = "h")]
        header: Signed<Header>,
        #[serde(rename = "r")]
        round: u16,
        #[serde(rename = "a")]
        age: Millis,
        /// It comes last, so that the encoder's buffer grows to its size just once.
        #[serde(rename = "p")]
        payloads: Payloads,
    },
    #[serde(rename = "I")]
    IHave {
        #[serde(rename = "a")]
        adverts: Vec<Advert>,
    },
    /// Makes the link eager in these trees, and asks for these batches.
    Graft { trees: Vec<TreeId>, ids: Vec<BatchId> },
    /// Makes the link lazy in this tree.
    Prune { tree: TreeId },
    /// An author's last batch, of which the sender no longer has the payloads.
    Tip { header: Signed<Header>, age: Millis },
    /// This batch met a backlog of this depth, out of 255. It goes back the way that the batch came.
    Slow { id: BatchId, depth: u8 },
    /// To a member that is no neighbour: no batch has reached the sender for this long.
    Starved { silence: Millis },
}

/// A batch that the sender has, with its round and age.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Advert(pub(super) BatchId, pub(super) u16, pub(super) Millis);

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
