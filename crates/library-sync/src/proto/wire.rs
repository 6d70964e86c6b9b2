//! What the members of a swarm tell each other.

use serde::{Deserialize, Serialize};

use super::ChunkSet;
use crate::manifest::ChunkIndex;

/// A message between two [`Swarm`](super::Swarm)s of one content.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Message(pub(super) Body);

impl Message {
    /// The answer to this, if it needs one, from a member that does not have the content.
    pub(crate) fn refusal(&self) -> Option<Self> {
        matches!(self.0, Body::Join {}).then_some(Self(Body::Dismiss {}))
    }

    pub(crate) fn is_for_holder(&self) -> bool {
        matches!(self.0, Body::Join {} | Body::Leave {})
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Body {
    /// Asks for a seat.
    Join {},
    /// Gives it up.
    Leave {},
    /// Grants it, with the holder's chunks unless it has all, and then with those that it has given
    /// to others.
    Seat { stripe: Stripe, has: Option<ChunkSet>, given: ChunkSet },
    /// Others have come or gone, and this is the seat's stripe now.
    Restripe { stripe: Stripe },
    /// The holder has these too now.
    Have { chunks: Vec<ChunkIndex> },
    /// A complete holder is giving these to another, who will pass them on.
    Given { chunks: Vec<ChunkIndex> },
    /// Refuses a seat, or takes it back.
    Dismiss {},
}

/// Every `of`th block of the content, from `index` on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stripe {
    pub(super) index: u32,
    pub(super) of: u32,
}

impl Stripe {
    pub(super) fn contains(self, block: u32) -> bool {
        block.checked_rem(self.of) == Some(self.index)
    }
}
