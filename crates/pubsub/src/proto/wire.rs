//! What neighbours send each other. The names of the variants and fields are the wire format.
//!
//! No clock is compared with another. A batch carries its age instead, to which each relay adds the
//! time that it kept the batch. What is sent for every batch has names of one letter, to save
//! bytes.

use serde::{Deserialize, Serialize};

use super::{
    header::{BatchId, Header, TreeId},
    millis::Millis,
};
use crate::{
    MAX_PAYLOAD,
    identity::{Signable, Signed, internal::format::Format},
    payloads::Payloads,
};

/// The name of the transport's channel that carries the broadcast.
pub(crate) const SERVICE: &str = "dunlin/pubsub/1";

/// What this layer reads from peers.
pub const FORMATS: &[Format] =
    &[Format::cbor::<Message>(SERVICE), Format::cbor::<Header>(Header::KIND)];

/// The most ids in one message.
pub(super) const MAX_IDS: usize = 1024;
/// The depth of a full backlog.
pub(super) const MAX_DEPTH: u8 = 255;
/// Room in a message for what surrounds the payloads, most of which is the signed header.
const MAX_FRAMING: usize = 16 << 10;

/// A message from one node's broadcast to another's.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Message(pub(super) Body);

impl Message {
    /// No message encodes to more bytes than this.
    pub const MAX_LEN: usize = MAX_PAYLOAD + MAX_FRAMING;

    /// Whether it is Plumtree's GOSSIP, which carries payloads.
    pub fn has_payload(&self) -> bool {
        matches!(self.0, Body::Gossip { .. })
    }

    /// Whether it is Plumtree's IHAVE, which offers batches.
    pub fn is_advertisement(&self) -> bool {
        matches!(self.0, Body::IHave { .. })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Body {
    /// The first message on a link, with the latest header that the receiver is known to have
    /// signed.
    Hello { yours: Option<Signed<Header>> },
    /// Plumtree's GOSSIP: a whole batch.
    #[serde(rename = "G")]
    Gossip {
        #[serde(rename = "h")]
        header: Signed<Header>,
        /// The hops from the author, this one included.
        #[serde(rename = "r")]
        round: u16,
        #[serde(rename = "a")]
        age: Millis,
        /// The payloads come last, so that the encoder's buffer grows to their size just once.
        #[serde(rename = "p")]
        payloads: Payloads,
    },
    /// Plumtree's IHAVE: the sender has these batches, and sends them on request.
    #[serde(rename = "I")]
    IHave {
        #[serde(rename = "a")]
        adverts: Vec<Advert>,
    },
    /// Plumtree's GRAFT: makes the link eager in these trees, and asks for these batches.
    Graft { trees: Vec<TreeId>, ids: Vec<BatchId> },
    /// Plumtree's PRUNE: makes the link lazy in this tree.
    Prune { tree: TreeId },
    /// An author's last batch on a topic, of which the sender no longer has the payloads.
    Tip { header: Signed<Header>, age: Millis },
    /// This batch met a backlog of this depth, out of [`MAX_DEPTH`]. The message goes back the way
    /// that the batch came.
    Slow { id: BatchId, depth: u8 },
    /// No batch has reached the sender for this long. It goes to a member that is not a neighbour.
    Starved { silence: Millis },
}

/// The id, the round and the age of a batch that the sender has. On the wire it is an array.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Advert(pub(super) BatchId, pub(super) u16, pub(super) Millis);
