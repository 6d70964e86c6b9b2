//! A link: a QUIC connection on which both ends have proved the secret.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use dunlin_identity::PeerId;
use iroh::endpoint::Connection;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use crate::{LinkError, PeerAddr, Refusal, error::DONE, frame::FrameError};

/// How many bulk streams each end may have open. The stream windows of all six add up to less than
/// the connection's window, so stalled bulk data never leaves a channel without flow-control credit.
const BULK_STREAMS: usize = 3;

/// What a connected peer said about itself when it proved the secret.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkInfo {
    /// Where the peer says that it listens. It is not taken from the source address of its packets.
    pub addr: PeerAddr,
    /// The names of the services that the peer ran at that time.
    pub features: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) conn: Connection,
    pub(crate) info: LinkInfo,
    /// The random number that the peer drew when it started.
    pub(crate) instance: u64,
    bulk_streams: Arc<Semaphore>,
    opened_at: Instant,
    /// Whether the link has carried a message since the last check for idleness.
    used: AtomicBool,
    /// Why this end refused the peer, if it did. QUIC itself only says "closed locally".
    refusal: OnceLock<Refusal>,
    end_announced: CancellationToken,
}

impl Link {
    pub(crate) fn new(conn: Connection, info: LinkInfo, instance: u64) -> Arc<Self> {
        Arc::new(Self {
            conn,
            info,
            instance,
            bulk_streams: Arc::new(Semaphore::new(BULK_STREAMS)),
            opened_at: Instant::now(),
            used: AtomicBool::new(false),
            refusal: OnceLock::new(),
            end_announced: CancellationToken::new(),
        })
    }

    pub(crate) fn peer(&self) -> PeerId {
        self.info.addr.id()
    }

    pub(crate) fn age(&self) -> Duration {
        self.opened_at.elapsed()
    }

    pub(crate) fn is_open(&self) -> bool {
        self.conn.close_reason().is_none()
    }

    /// Whether the path that QUIC uses at the moment goes through a relay.
    pub(crate) fn is_relayed(&self) -> bool {
        self.conn.paths().iter().any(|path| path.is_selected() && path.is_relay())
    }

    pub(crate) fn mark_used(&self) {
        self.used.store(true, Relaxed);
    }

    /// Whether the link was marked as used since the last call.
    pub(crate) fn take_used(&self) -> bool {
        self.used.swap(false, Relaxed)
    }

    /// Waits until this end may open one more bulk stream.
    pub(crate) async fn bulk_stream_permit(&self) -> OwnedSemaphorePermit {
        self.bulk_streams.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    /// Closes the connection as no longer needed.
    pub(crate) fn close(&self) {
        self.conn.close(DONE, b"done");
    }

    /// Closes the connection, and tells the peer why.
    pub(crate) fn refuse(&self, refusal: Refusal) {
        self.refusal.get_or_init(|| refusal);
        refusal.close(&self.conn);
    }

    /// Handles the failure of one stream, and returns the error for the stream's user. The whole
    /// link is closed only if the peer broke the protocol.
    pub(crate) fn handle_stream_error(&self, error: FrameError) -> LinkError {
        if let FrameError::Refused(refusal) = error {
            self.refuse(refusal);
        }
        self.end_reason()
    }

    /// Why the link ended. While it is open, this is [`LinkError::Closed`], which is what the user
    /// of a stream gets when only that stream has ended.
    pub(crate) fn end_reason(&self) -> LinkError {
        match (self.refusal.get(), self.conn.close_reason()) {
            (Some(refusal), _) => LinkError::RefusedHere(*refusal),
            (None, Some(reason)) => reason.into(),
            (None, None) => LinkError::Closed,
        }
    }

    /// Records that every channel has been told of this link's end.
    pub(crate) fn mark_end_announced(&self) {
        self.end_announced.cancel();
    }

    /// Waits until every channel has been told of this link's end.
    pub(crate) async fn end_announced(&self) {
        self.end_announced.cancelled().await;
    }
}
