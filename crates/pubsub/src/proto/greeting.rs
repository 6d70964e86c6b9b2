//! How a node whose clock or files went back learns its last epoch before it sends anything.
//!
//! Receivers order an author's runs by their epochs, which come from the author's clock. If a run
//! started in an epoch below an earlier run's, its messages would be taken for old ones.
//!
//! So the first message on every link is a `Hello`, with the latest header that the sender has of
//! the receiver's key. A node forwards no batch until it has had one such greeting. If the greeting
//! shows an epoch that is not below its own, the node moves past it, and signs its waiting batches
//! again. Nobody has seen those, so nothing is lost.
//!
//! ```text
//!              a neighbour comes            a Hello comes, or the deadline passes
//! NoNeighbor ---------------------> Awaited -------------------------------------> Done
//!            <---------------------
//!              the deadline passes, and no neighbour is left
//! ```

use std::time::{Duration, Instant};

use super::{
    cache::Cache,
    output::{Output, Outputs},
    wire::{Body, Message},
};
use crate::transport::PeerAddr;

/// How long the first neighbour has to greet. It may run no broadcast, and so never do.
const GREETING_WAIT: Duration = Duration::from_secs(2);

/// Whether a neighbour has told this node what it knows of the node's earlier runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Greeting {
    /// There is nobody to wait for yet.
    NoNeighbor,
    /// A neighbour has until this time to greet.
    Awaited { deadline: Instant },
    /// The wait is over for the rest of this run.
    Done,
}

impl Greeting {
    pub(super) fn is_done(self) -> bool {
        self == Self::Done
    }

    /// Greets a new neighbour, and starts the wait for its greeting if it is the first.
    pub(super) fn greet(
        &mut self,
        peer: &PeerAddr,
        cache: &Cache,
        outputs: &mut Outputs,
        now: Instant,
    ) {
        if *self == Self::NoNeighbor {
            *self = Self::Awaited { deadline: now + GREETING_WAIT };
        }
        let yours = cache.tips().latest(peer.id()).map(|tip| tip.header.clone());
        outputs.push_first(Output::Send(peer.clone(), Message(Body::Hello { yours })));
    }

    /// Ends a wait whose deadline has passed, and returns whether there was one. If the node still
    /// has a neighbour, the caller then moves on to [`Done`](Self::Done).
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        let has_expired = self.poll_timeout().is_some_and(|deadline| deadline <= now);
        if has_expired {
            *self = Self::NoNeighbor;
        }
        has_expired
    }

    pub(super) fn poll_timeout(self) -> Option<Instant> {
        match self {
            Self::Awaited { deadline } => Some(deadline),
            Self::NoNeighbor | Self::Done => None,
        }
    }
}
