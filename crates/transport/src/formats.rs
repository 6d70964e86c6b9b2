//! What this layer reads from peers.

use dunlin_identity::internal::format::{Format, Rewritten};
use futures_util::FutureExt;

use crate::{
    frame,
    handshake::{Hello, Keep},
    service::Header,
};

/// Each kind of frame, and a stream of frames.
pub const FORMATS: &[Format] = &[
    Format { name: "frames", rewrite: rewrite_frames },
    Format::cbor::<Hello>("hello"),
    Format::cbor::<Keep>("keep"),
    Format::cbor::<Header>("stream"),
];

fn rewrite_frames(mut stream: &[u8]) -> Rewritten {
    let mut written = Vec::new();
    while !stream.is_empty() {
        let read = frame::read(&mut stream, Header::MAX_LEN).now_or_never().and_then(Result::ok);
        frame::write(&mut written, &read.ok_or("a frame is cut or too large")?).now_or_never();
    }
    Ok(written)
}
