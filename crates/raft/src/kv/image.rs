//! A snapshot's bytes as openraft streams them.

use std::{
    io::{self, Cursor, SeekFrom},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

/// One that is sent shares its bytes, since openraft asks for it again and again while a member is
/// down. One that is received has its own.
#[derive(Debug, Default)]
pub(crate) struct Image {
    sent: Cursor<Bytes>,
    received: Cursor<Vec<u8>>,
}

impl Image {
    pub(super) fn of(bytes: Bytes) -> Box<Self> {
        Box::new(Self { sent: Cursor::new(bytes), ..Self::default() })
    }

    pub(super) fn into_bytes(self) -> Bytes {
        Some(self.sent.into_inner())
            .filter(|sent| !sent.is_empty())
            .unwrap_or(self.received.into_inner().into())
    }
}

impl AsyncRead for Image {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.sent).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Image {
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

impl AsyncSeek for Image {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        // A peer that names an offset past the end would have the gap filled with zeros.
        if matches!(to, SeekFrom::Start(at) if at > self.sent.get_ref().len().max(self.received.get_ref().len()) as u64)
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
