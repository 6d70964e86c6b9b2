//! What the members of a swarm tell each other. The chunks themselves travel on streams.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::{
    identity::PeerId,
    manifest::{ChunkIndex, ChunkSet},
};

/// A message between two members of the swarm of one content.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Message(pub(super) Body);

impl Message {
    /// Whether this asks for a seat.
    pub(crate) fn is_join(&self) -> bool {
        matches!(self.0, Body::Join {})
    }

    /// The answer to a join from a member that does not serve the content.
    pub(crate) fn refusal() -> Self {
        Self(Body::Dismiss {})
    }
}

/// Every variant has braces, so that a later release can give it fields.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Body {
    /// A downloader asks for a seat.
    Join {},
    /// A downloader gives up its seat.
    Leave {},
    /// A holder grants a seat.
    Seat {
        stripe: Stripe,
        /// The holder's chunks, unless it has all of them.
        has: Option<ChunkSet>,
        /// The chunks that a complete holder has already given to others.
        given: ChunkSet,
    },
    /// Other downloaders have come or gone, and the seat has this stripe from now on.
    Restripe { stripe: Stripe },
    /// A holder that is downloading has got these chunks.
    Have { chunks: Vec<ChunkIndex> },
    /// A complete holder is giving these chunks to another downloader, who will pass them on.
    Given { chunks: Vec<ChunkIndex> },
    /// A holder refuses a seat, or takes it back.
    Dismiss {},
}

/// One downloader's share of the content: every `of`th block, from the block `index` on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stripe {
    pub(super) index: u32,
    pub(super) of: u32,
}

impl Stripe {
    pub(super) fn contains(self, block: u32) -> bool {
        // A peer may send 0 as `of`. Such a stripe contains nothing.
        block.checked_rem(self.of) == Some(self.index)
    }
}

/// The messages that wait to be sent, in order.
#[derive(Debug, Default)]
pub(super) struct Outbox(VecDeque<(PeerId, Message)>);

impl Outbox {
    pub(super) fn send(&mut self, to: PeerId, body: Body) {
        self.0.push_back((to, Message(body)));
    }

    pub(super) fn pop(&mut self) -> Option<(PeerId, Message)> {
        self.0.pop_front()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
