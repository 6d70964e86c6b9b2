//! The formats that this layer reads from peers, for the golden tests and the fuzzer.

use dunlin_identity::internal::format::{Format, Rewritten};
use futures_util::FutureExt;

use crate::{frame, handshake::Keep, hello::Hello, service::Header};

/// Each kind of frame, and a stream of frames.
pub const FORMATS: &[Format] = &[
    Format { name: "frames", rewrite: rewrite_frames },
    Format::cbor::<Hello>("hello"),
    Format::cbor::<Keep>("keep"),
    Format::cbor::<Header>("stream"),
];

/// Reads all frames of `stream`, and writes them again.
fn rewrite_frames(mut stream: &[u8]) -> Rewritten {
    let mut written = Vec::new();
    while !stream.is_empty() {
        // Reading a slice and writing a vector never wait, so these futures need no runtime.
        let Some(Ok(frame)) = frame::read(&mut stream, Header::MAX_LEN).now_or_never() else {
            return Err("a frame is cut or too large".into());
        };
        frame::write(&mut written, &frame).now_or_never();
    }
    Ok(written)
}
