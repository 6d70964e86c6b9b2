//! Bulk streams: framed, two-way, and behind every channel on the same connection.

use std::sync::Arc;

use bytes::Bytes;
use dunlin_identity::{PeerId, cbor};
use iroh::endpoint::{RecvStream, SendStream};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    io::BufReader,
    sync::{OwnedSemaphorePermit, mpsc},
};

use crate::{
    Hold, LinkError, PeerAddr, Refusal, ServiceTaken,
    frame::{self, FrameError},
    link::Link,
    service::{Header, Inlet},
    shared::Shared,
};

/// How many streams may wait for `accept`. Further ones wait on their connection.
const BACKLOG: usize = 16;
/// Below that of every channel.
const PRIORITY: i32 = -1;

/// The streams that peers open to one service.
#[derive(Debug)]
pub struct Listener(mpsc::Receiver<Stream>);

impl Listener {
    pub(crate) fn new(shared: &Shared, name: &'static str) -> Result<Self, ServiceTaken> {
        let (backlog, streams) = mpsc::channel(BACKLOG);
        shared.services.add(name, Inlet::Listener(backlog))?;
        Ok(Self(streams))
    }

    /// Waits for the next stream. There is none once the transport is gone. It is safe to cancel.
    pub async fn accept(&mut self) -> Option<Stream> {
        self.0.recv().await
    }
}

/// A two-way stream of frames. Dropping it ends it after what was sent, and the other end then
/// gets [`LinkError::Closed`]. A call that is cancelled leaves the stream unusable.
#[derive(Debug)]
pub struct Stream {
    link: Arc<Link>,
    send: SendStream,
    recv: BufReader<RecvStream>,
    _hold: Hold,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Stream {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        link: Arc<Link>,
        send: SendStream,
        recv: BufReader<RecvStream>,
        turn: Option<OwnedSemaphorePermit>,
    ) -> Self {
        send.set_priority(PRIORITY).ok();
        Self { _hold: shared.hold(link.peer()), link, send, recv, _turn: turn }
    }

    pub(crate) async fn open(
        shared: &Arc<Shared>,
        to: &PeerAddr,
        name: &str,
    ) -> Result<Self, LinkError> {
        let link = shared.link(to).await?;
        let turn = link.bulk_streams.clone().acquire_owned().await.ok();
        let (send, recv) = link.conn.open_bi().await?;
        let mut stream = Self::new(shared, link, send, BufReader::new(recv), turn);
        stream.send(&Header { service: name.into() }).await?;
        Ok(stream)
    }

    /// The other end.
    pub fn peer(&self) -> PeerId {
        self.link.peer()
    }

    /// Resolves once the other end no longer reads, so that work for it can be given up.
    pub fn abandoned(&self) -> impl Future<Output = ()> + Send + use<> {
        let stopped = self.send.stopped();
        async { _ = stopped.await }
    }

    /// Sends a value as one frame of CBOR.
    pub async fn send(&mut self, value: &impl Serialize) -> Result<(), LinkError> {
        self.send_bytes(cbor::encode(value).into()).await
    }

    /// Sends bytes as one frame, without copying them.
    pub async fn send_bytes(&mut self, frame: Bytes) -> Result<(), LinkError> {
        let sent = async {
            self.send.write_all(&frame::prefix(&frame)).await?;
            self.send.write_chunk(frame).await
        };
        sent.await.map_err(|_| self.link.fail(FrameError::Ended))
    }

    /// Receives a frame of CBOR. A peer that sends more than `limit` bytes, or malformed CBOR, is
    /// disconnected. A sound value that is no `T` may be of a later release, and fails only this call.
    pub async fn recv<T: DeserializeOwned>(&mut self, limit: usize) -> Result<T, LinkError> {
        cbor::decode(&self.recv_bytes(limit).await?).map_err(|error| match error {
            cbor::DecodeError::Unexpected(_) => LinkError::Failed(error.to_string()),
            _ => self.link.fail(FrameError::Refused(Refusal::Malformed)),
        })
    }

    /// Receives a frame. A peer that sends more than `limit` bytes is disconnected.
    pub async fn recv_bytes(&mut self, limit: usize) -> Result<Bytes, LinkError> {
        frame::read(&mut self.recv, limit).await.map_err(|error| self.link.fail(error))
    }
}
