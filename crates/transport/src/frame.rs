//! Frames: a 32-bit big-endian length, then that many bytes.

use std::io;

use bytes::{BufMut, Bytes};
use dunlin_identity::cbor;
use iroh::endpoint::ConnectionError;
use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::Refusal;

/// Why a frame could not be read or written.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum FrameError {
    /// The stream or its connection ended. The reason is left out, since the connection keeps it.
    Ended,
    /// The peer broke the protocol or is not admitted, so the caller must close the connection.
    Refused(Refusal),
}

impl From<io::Error> for FrameError {
    fn from(_: io::Error) -> Self {
        Self::Ended
    }
}

impl From<ConnectionError> for FrameError {
    fn from(_: ConnectionError) -> Self {
        Self::Ended
    }
}

impl From<Refusal> for FrameError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Reads one frame. Its length is checked before any memory is reserved.
pub(crate) async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Result<Bytes, FrameError> {
    let len = stream.read_u32().await? as usize;
    if len > limit {
        return Err(Refusal::FrameTooLarge.into());
    }

    // `read_buf` fills spare capacity, so the buffer need not be zeroed first. The limit keeps it
    // from reading into the next frame.
    let mut frame = Vec::with_capacity(len).limit(len);
    while frame.has_remaining_mut() {
        if stream.read_buf(&mut frame).await? == 0 {
            return Err(FrameError::Ended);
        }
    }
    Ok(frame.into_inner().into())
}

/// Reads one frame of CBOR. Anything but a `T` is refused as malformed.
pub(crate) async fn read_value<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Result<T, FrameError> {
    let frame = read(stream, limit).await?;
    cbor::decode(&frame).map_err(|_| Refusal::Malformed.into())
}

/// The length that goes in front of `frame`.
pub(crate) fn length_prefix(frame: &[u8]) -> [u8; 4] {
    // A length that does not fit is sent as the largest one, which the receiver refuses.
    u32::try_from(frame.len()).unwrap_or(u32::MAX).to_be_bytes()
}

/// Writes one frame.
pub(crate) async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    frame: &[u8],
) -> Result<(), FrameError> {
    stream.write_all(&length_prefix(frame)).await?;
    stream.write_all(frame).await?;
    Ok(())
}

/// Writes `value` as one frame of CBOR.
pub(crate) async fn write_value(
    stream: &mut (impl AsyncWrite + Unpin),
    value: &impl Serialize,
) -> Result<(), FrameError> {
    write(stream, &cbor::encode(value)).await
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_length_over_the_limit_is_refused_before_the_body_comes() {
        let result = read(&mut &101u32.to_be_bytes()[..], 100).now_or_never().unwrap();
        assert_eq!(result, Err(FrameError::Refused(Refusal::FrameTooLarge)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_cut_stream_yields_exactly_the_frames_that_arrived_whole(
            frames in vec(vec(any::<u8>(), 0..=40), 0..8),
            cut in 0..400usize,
        ) {
            let mut wire = Vec::new();
            let mut whole = Vec::new();
            for frame in frames {
                write(&mut wire, &frame).now_or_never().unwrap().unwrap();
                if wire.len() <= cut {
                    whole.push(frame);
                }
            }
            wire.truncate(cut);

            let mut rest = &wire[..];
            for frame in whole {
                prop_assert_eq!(read(&mut rest, 40).now_or_never().unwrap().unwrap(), frame);
            }
            prop_assert_eq!(read(&mut rest, 40).now_or_never().unwrap(), Err(FrameError::Ended));
        }
    }
}
