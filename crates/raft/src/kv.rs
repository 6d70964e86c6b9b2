//! The key-value store as a state machine, and its types for openraft.

mod history;
mod image;
mod machine;
mod sessions;
mod state;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use self::{
    machine::Machine,
    sessions::Ticket,
    state::{Outcome, Page, State},
};
use crate::{Error, identity::PeerId};

/// The longest key, in bytes.
pub const MAX_KEY: usize = 1024;
/// The longest value, in bytes.
pub const MAX_VALUE: usize = 1 << 20;
/// The most bytes of keys and values in the store. Each replica holds them in memory, and a snapshot
/// of them too.
pub const MAX_STORE: usize = 512 << 20;
/// What one answer holds of a list or of changes, unless one value is larger.
const MAX_PAGE: usize = 1 << 20;
/// What an entry counts for besides its key and its value.
const ENTRY_BYTES: usize = 64;

openraft::declare_raft_types!(
    /// An entry of the log is a batch of commands.
    pub(crate) Types: D = Vec<Command>, R = Vec<Outcome>, Node = Seat, SnapshotData = image::Image
);

/// What the group's membership holds for a Raft id.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seat {
    pub(crate) key: PeerId,
}

impl Default for Seat {
    fn default() -> Self {
        Self { key: PeerId::from_bytes([0; 32]) }
    }
}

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

impl Write {
    /// Returns its size, if it is within the limits.
    pub(crate) fn check(&self) -> Result<usize, Error> {
        let (key, values) = match self {
            Self::Put { key, value } => (key, [Some(value), None]),
            Self::Delete { key } => (key, [None, None]),
            Self::Swap { key, old, new } => (key, [old.as_ref(), new.as_ref()]),
        };
        check_key(key)?;
        values.into_iter().flatten().try_fold(ENTRY_BYTES + key.len(), |size, value| {
            match value.len() {
                len @ ..=MAX_VALUE => Ok(size + len),
                len => Err(Error::ValueSize { len }),
            }
        })
    }
}

pub(crate) fn check_key(key: &str) -> Result<(), Error> {
    (1..=MAX_KEY).contains(&key.len()).then_some(()).ok_or(Error::KeySize { len: key.len() })
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Command {
    pub(crate) ticket: Ticket,
    pub(crate) write: Write,
}

/// A change that has happened.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// Its number among all changes to the store, from 1.
    pub revision: u64,
    /// The key.
    pub key: String,
    /// Its value now, or `None` if it was deleted.
    pub value: Option<Bytes>,
}

fn size_of(key: &str, value: Option<&Bytes>) -> usize {
    ENTRY_BYTES + key.len() + value.map_or(0, Bytes::len)
}

/// Returns a test that passes sizes until they fill a page.
fn page_filler() -> impl FnMut(usize) -> bool {
    let mut total = 0;
    move |size| {
        total += size;
        total == size || total <= MAX_PAGE
    }
}
