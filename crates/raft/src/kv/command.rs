//! What goes into the log, and what comes of it.
//!
//! These types are sent to peers and stored, so their serde names are fixed.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    error::Error,
    limits::{MAX_KEY, MAX_VALUE, entry_size},
};

/// A change that is asked for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant says what its fields are")]
pub enum Write {
    /// Gives the key this value. It always happens.
    Put { key: String, value: Bytes },
    /// Removes the key. It happens if the key is there.
    Delete { key: String },
    /// Gives the key the `new` value if it has the `old` one. `None` is a key that is not there.
    Swap { key: String, old: Option<Bytes>, new: Option<Bytes> },
}

/// A write as the log holds it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Command {
    #[serde(rename = "ticket")]
    pub(crate) id: WriteId,
    pub(crate) write: Write,
}

/// The 128 bits that identify a client session.
pub(crate) type SessionId = (u64, u64);

/// Identifies one write of one caller, so that the write applies once however often it is sent.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct WriteId {
    pub(crate) session: SessionId,
    /// The write's number within the session.
    pub(crate) number: u64,
    /// The caller no longer waits for any write with a lower number than this.
    pub(crate) floor: u64,
    /// Whether the user has named the write. The session is then a hash of the name, and the number
    /// is a hash of the session's only write.
    pub(crate) is_named: bool,
}

/// What came of a [`Command`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Done,
    /// The write's condition did not hold.
    NotDone,
    /// The write would take the store over its limit.
    Full,
    /// The write's name belongs to another write.
    NameTaken,
    /// The caller has given up the write, so it is not applied now. It may have been applied
    /// before.
    Forgotten,
}

impl Write {
    /// Checks the write against the limits, and returns the bytes that it counts for in a batch.
    pub(crate) fn check(&self) -> Result<usize, Error> {
        let (Self::Put { key, .. } | Self::Delete { key } | Self::Swap { key, .. }) = self;
        check_key(key)?;

        let value_len = match self {
            Self::Put { value, .. } => check_value(Some(value))?,
            Self::Delete { .. } => 0,
            Self::Swap { old, new, .. } => check_value(old.as_ref())? + check_value(new.as_ref())?,
        };
        Ok(entry_size(key, value_len))
    }
}

pub(crate) fn check_key(key: &str) -> Result<(), Error> {
    if key.is_empty() || key.len() > MAX_KEY {
        return Err(Error::KeySize { len: key.len() });
    }
    Ok(())
}

/// Returns the value's length, if that is within the limit.
fn check_value(value: Option<&Bytes>) -> Result<usize, Error> {
    let len = value.map_or(0, Bytes::len);
    if len > MAX_VALUE {
        return Err(Error::ValueSize { len });
    }
    Ok(len)
}
