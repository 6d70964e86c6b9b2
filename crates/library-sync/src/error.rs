//! Why an operation on the library failed.

use std::{
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use crate::{InvalidItemId, ItemId, Listing, identity::store::StoreError};

/// An operation on the library failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what the fields are")]
pub enum Error {
    /// The file system refused.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// One of the item's own records cannot be read.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The folder cannot become an item.
    #[error("cannot share {}: {reason}", path.display())]
    Unshareable { path: PathBuf, reason: &'static str },
    /// The folder's name is no id.
    #[error("the name of {} cannot be the item's id ({cause}); give it one", path.display())]
    NeedsId { path: PathBuf, cause: InvalidItemId },
    /// The operation would replace what a user made.
    #[error("{} {reason}, and would be replaced; move it away, or force the replacement", path.display())]
    OwnWork { path: PathBuf, reason: &'static str },
    /// No member supplied the item in time.
    #[error("no member supplied {id} within {} s ({detail})", waited.as_secs())]
    NoSource { id: ItemId, waited: Duration, detail: String },
    /// Several contents fit the request.
    #[error(
        "{id} is offered with different contents; choose one by its manifest hash:{}",
        list(contents)
    )]
    Ambiguous { id: ItemId, contents: Vec<Listing> },
    /// The manifest is unsafe, or does not fit this file system.
    #[error("refused the manifest of {id}: {path:?} {reason}")]
    BadManifest { id: ItemId, path: String, reason: &'static str },
    /// The disk is too full.
    #[error("{} needs {} MiB more, and {} MiB are free; make room and try again", path.display(), needed.div_ceil(1 << 20), available >> 20)]
    NoSpace { path: PathBuf, needed: u64, available: u64 },
    /// The library is stopping.
    #[error("the node is stopping")]
    Stopped,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn io(action: &'static str, path: impl AsRef<Path>, cause: io::Error) -> Self {
        Self::Io { action, path: path.as_ref().to_owned(), cause }
    }
}

fn list(contents: &[Listing]) -> String {
    let line = |row: &Listing| {
        let Listing { version, size, sources, .. } = row;
        let here = if row.downloaded { ", and is the one here" } else { "" };
        let hash = row.manifest_hash?;
        Some(format!("\n  {hash}  version {version}, {size} bytes, offered by {sources}{here}"))
    };
    contents.iter().filter_map(line).collect()
}
