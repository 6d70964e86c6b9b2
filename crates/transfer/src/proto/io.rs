//! What goes into a swarm's state machine, and what comes out of it.

use std::time::Duration;

use crate::{identity::PeerId, manifest::ChunkIndex, membership::Outcome};

/// The most chunks in one request. Both ends enforce it.
pub(crate) const MAX_BATCH_CHUNKS: usize = 512;
/// The most bytes in the chunks of one request. Both ends enforce it.
pub(crate) const MAX_BATCH_BYTES: usize = 2 << 20;

/// A member that has the content, or is downloading it. BitTorrent says seed and leecher.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holder {
    /// The member.
    pub id: PeerId,
    /// Whether it has every chunk.
    pub is_complete: bool,
    /// The round trip to it. A far holder is asked for more at a time.
    pub ping: Duration,
}

impl Holder {
    /// A holder that is near.
    pub fn new(id: PeerId, is_complete: bool) -> Self {
        Self { id, is_complete, ping: Duration::ZERO }
    }
}

/// Tells the requests of one download apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(super) u64);

/// Chunks to fetch. The driver reports an answer or a failure for it, unless it is cancelled.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChunkRequest {
    /// This request.
    pub id: RequestId,
    /// Whom to ask.
    pub peer: PeerId,
    /// The chunks, in rising order.
    pub chunks: Vec<ChunkIndex>,
}

/// What the driver is to do about a request that was made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Stop waiting for the answer, which is no longer needed.
    Cancel(RequestId),
    /// Tell the registry how a request to this peer has ended.
    Report(PeerId, Outcome),
}
