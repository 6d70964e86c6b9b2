//! One broadcast group, on a Dunlin topic or on iroh-gossip.
//!
//! [`Swarm`] promises only what both can give. A message may be lost, or come out of order. Nothing
//! says who wrote it, so it must carry its own signature. A message may be dropped if a recent one
//! had the same bytes. After a restart, a swarm must be told to [`join`](Swarm::join) again.
//!
//! ```
//! use dunlin_pubsub::swarm::{Swarm, SwarmError, SwarmEvent};
//!
//! async fn answer_pings(swarm: impl Swarm) -> Result<(), SwarmError> {
//!     let mut events = swarm.events();
//!     while let Some(event) = events.next().await {
//!         if matches!(event, SwarmEvent::Received(payload) if payload == "ping") {
//!             swarm.broadcast("pong".into()).await?;
//!         }
//!     }
//!     Ok(())
//! }
//! ```

#[cfg(feature = "iroh-gossip")]
mod gossip_swarm;
mod topic_swarm;

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream::BoxStream};
#[cfg(feature = "iroh-gossip")]
pub use iroh_gossip;

#[cfg(feature = "iroh-gossip")]
pub use self::gossip_swarm::GossipSwarm;
pub use self::topic_swarm::TopicSwarm;
use crate::{identity::PeerId, transport::PeerAddr};

/// A group of peers that hear each other's broadcasts.
pub trait Swarm: Send + Sync + 'static {
    /// Asks to become these peers' neighbour, without waiting for them. A swarm need not try twice.
    fn join(&self, peers: Vec<PeerAddr>) -> impl Future<Output = Result<(), SwarmError>> + Send;

    /// The peers that this one is linked to now.
    fn neighbors(&self) -> Vec<PeerId>;

    /// Whether this peer is a living member, or `None` if the swarm keeps no list of members.
    fn is_alive(&self, _peer: PeerId) -> Option<bool> {
        None
    }

    /// The largest payload.
    fn max_payload(&self) -> usize;

    /// Sends `payload` to all the others. With no neighbour, it may reach nobody.
    fn broadcast(&self, payload: Bytes) -> impl Future<Output = Result<(), SwarmError>> + Send;

    /// What happens from now on. To miss no change, call this before reading the neighbours.
    fn events(&self) -> SwarmEvents;
}

/// What happens in a [`Swarm`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum SwarmEvent {
    /// This peer is now a neighbour.
    NeighborUp(PeerId),
    /// This peer is no longer a neighbour.
    NeighborDown(PeerId),
    /// Another peer broadcast this.
    Received(Bytes),
    /// Events were missed. Read the neighbours afresh.
    Lagged,
}

/// A [`Swarm`] did not do as it was asked.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SwarmError {
    /// The payload is over [`Swarm::max_payload`]. Nothing was sent, and no link was harmed.
    #[error("the message has {len} bytes, and the swarm's limit is {limit}")]
    TooLarge {
        /// Its size in bytes.
        len: usize,
        /// The largest that would have been sent.
        limit: usize,
    },
    /// What the swarm runs on has stopped.
    #[error("the swarm has stopped")]
    Stopped,
}

/// The events of a [`Swarm`]. They end when it stops.
pub struct SwarmEvents(BoxStream<'static, SwarmEvent>);

impl SwarmEvents {
    /// Wraps the stream of an implementation.
    pub fn new(events: impl Stream<Item = SwarmEvent> + Send + 'static) -> Self {
        Self(events.fuse().boxed())
    }

    /// Waits for the next event. It is safe to cancel.
    pub async fn next(&mut self) -> Option<SwarmEvent> {
        self.0.next().await
    }
}

impl Stream for SwarmEvents {
    type Item = SwarmEvent;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<SwarmEvent>> {
        self.0.poll_next_unpin(cx)
    }
}

impl fmt::Debug for SwarmEvents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SwarmEvents")
    }
}
