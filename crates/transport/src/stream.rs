//! Bulk streams: framed, two-way, and of lower priority than every channel.

use std::sync::Arc;

use bytes::Bytes;
use dunlin_identity::{
    PeerId,
    cbor::{self, DecodeError},
};
use iroh::endpoint::{RecvStream, SendStream};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    io::BufReader,
    sync::{OwnedSemaphorePermit, mpsc},
};

use crate::{
    Hold, LinkError, Refusal,
    frame::{self, FrameError},
    link::Link,
    link_table::LinkTable,
    service::Header,
};

/// How many streams may wait for `accept`. Further ones wait on their connection.
const BACKLOG: usize = 16;
/// The QUIC priority of a bulk stream. A channel's priority is a `u8`, so this is below them all.
const PRIORITY: i32 = -1;

/// The streams that peers open to one service.
#[derive(Debug)]
pub struct Listener(mpsc::Receiver<Stream>);

impl Listener {
    /// Makes a listener, and the sender that fills its backlog.
    pub(crate) fn new() -> (mpsc::Sender<Stream>, Self) {
        let (backlog, streams) = mpsc::channel(BACKLOG);
        (backlog, Self(streams))
    }

    /// Waits for the next stream. There is none once the transport is gone. It is safe to cancel.
    pub async fn accept(&mut self) -> Option<Stream> {
        self.0.recv().await
    }
}

/// A two-way stream of frames.
///
/// Dropping it ends the stream. The other end first receives all that was sent, and then gets
/// [`LinkError::Closed`]. A call that is cancelled may stop in the middle of a frame, and leaves
/// the stream unusable.
#[derive(Debug)]
pub struct Stream {
    link: Arc<Link>,
    send: SendStream,
    recv: BufReader<RecvStream>,
    /// Bulk data does not mark the link as used, so the stream holds it open instead.
    _hold: Hold,
    /// Only the end that opened the stream counts it against its limit.
    _permit: Option<OwnedSemaphorePermit>,
}

impl Stream {
    /// Opens a stream to the peer's `service`. It waits while the link has its fill of them.
    pub(crate) async fn open(
        link: Arc<Link>,
        links: &Arc<LinkTable>,
        service: &str,
    ) -> Result<Self, LinkError> {
        let permit = link.bulk_stream_permit().await;
        let (send, recv) = link.conn.open_bi().await?;
        let hold = links.hold(link.peer());

        let mut stream = Self::new(link, hold, send, BufReader::new(recv), Some(permit));
        stream.send(&Header { service: service.into() }).await?;
        Ok(stream)
    }

    /// Wraps a stream that the peer opened, and whose header has been read.
    pub(crate) fn accepted(
        link: Arc<Link>,
        hold: Hold,
        send: SendStream,
        recv: BufReader<RecvStream>,
    ) -> Self {
        Self::new(link, hold, send, recv, None)
    }

    fn new(
        link: Arc<Link>,
        hold: Hold,
        send: SendStream,
        recv: BufReader<RecvStream>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Self {
        // This fails only on a closed stream, which the first write then reports.
        send.set_priority(PRIORITY).ok();
        Self { link, send, recv, _hold: hold, _permit: permit }
    }

    /// The peer at the other end.
    pub fn peer(&self) -> PeerId {
        self.link.peer()
    }

    /// Resolves once the other end no longer reads, so that work for it can be given up.
    pub fn abandoned(&self) -> impl Future<Output = ()> + Send + use<> {
        let stopped = self.send.stopped();
        async {
            // An error means that the connection is gone, and then nobody reads either.
            stopped.await.ok();
        }
    }

    /// Sends a value as one frame of CBOR.
    pub async fn send(&mut self, value: &impl Serialize) -> Result<(), LinkError> {
        self.send_bytes(cbor::encode(value).into()).await
    }

    /// Sends bytes as one frame, without copying them.
    pub async fn send_bytes(&mut self, frame: Bytes) -> Result<(), LinkError> {
        let sent = async {
            self.send.write_all(&frame::length_prefix(&frame)).await?;
            self.send.write_chunk(frame).await
        };
        sent.await.map_err(|_| self.link.end_reason())
    }

    /// Receives a frame of CBOR.
    ///
    /// A peer that sends more than `limit` bytes, or malformed CBOR, is disconnected. A well-formed
    /// value that is no `T` may come from a later release, so it fails only this call.
    pub async fn recv<T: DeserializeOwned>(&mut self, limit: usize) -> Result<T, LinkError> {
        let frame = self.recv_bytes(limit).await?;
        match cbor::decode(&frame) {
            Ok(value) => Ok(value),
            Err(error @ DecodeError::Unexpected(_)) => Err(LinkError::Failed(error.to_string())),
            Err(_) => Err(self.link.handle_stream_error(FrameError::Refused(Refusal::Malformed))),
        }
    }

    /// Receives a frame. A peer that sends more than `limit` bytes is disconnected.
    pub async fn recv_bytes(&mut self, limit: usize) -> Result<Bytes, LinkError> {
        let received = frame::read(&mut self.recv, limit).await;
        received.map_err(|error| self.link.handle_stream_error(error))
    }
}
