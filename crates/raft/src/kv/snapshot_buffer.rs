//! A snapshot's bytes as openraft streams them.

use std::{
    io::{self, Cursor, SeekFrom},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

/// A snapshot that is either being sent or being received. The other of its two halves is empty.
#[derive(Debug, Default)]
pub(crate) struct SnapshotBuffer {
    /// The bytes are shared, and not copied, because openraft asks for the current snapshot again
    /// and again while a member is down.
    sent: Cursor<Bytes>,
    received: Cursor<Vec<u8>>,
}

impl SnapshotBuffer {
    pub(super) fn for_sending(bytes: Bytes) -> Box<Self> {
        Box::new(Self { sent: Cursor::new(bytes), ..Self::default() })
    }

    pub(super) fn into_bytes(self) -> Bytes {
        let sent = self.sent.into_inner();
        if sent.is_empty() { self.received.into_inner().into() } else { sent }
    }

    fn len(&self) -> u64 {
        self.sent.get_ref().len().max(self.received.get_ref().len()) as u64
    }
}

impl AsyncRead for SnapshotBuffer {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.sent).poll_read(cx, buffer)
    }
}

impl AsyncWrite for SnapshotBuffer {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.received).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl AsyncSeek for SnapshotBuffer {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        // The offset comes from a peer. A write past the end would fill the gap with zeros, so one
        // chunk could take any amount of memory.
        if let SeekFrom::Start(offset) = to
            && offset > self.len()
        {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }

        Pin::new(&mut self.sent).start_seek(to)?;
        Pin::new(&mut self.received).start_seek(to)
    }

    fn poll_complete(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<u64>> {
        Poll::Ready(Ok(self.sent.position()))
    }
}
