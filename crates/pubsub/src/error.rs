//! Why a message is not published.

use crate::MAX_PAYLOAD;

/// A message was not published.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PublishError {
    /// The payload is over [`MAX_PAYLOAD`].
    #[error("the message has {len} bytes, and the limit is {MAX_PAYLOAD} (1 MiB)")]
    #[non_exhaustive]
    TooLarge {
        /// Its size in bytes.
        len: usize,
    },
    /// The broadcast has stopped.
    #[error("the node is stopping")]
    Stopped,
}

impl PublishError {
    pub(crate) fn check_size(payload: &[u8]) -> Result<(), Self> {
        if payload.len() > MAX_PAYLOAD {
            return Err(Self::TooLarge { len: payload.len() });
        }
        Ok(())
    }
}
