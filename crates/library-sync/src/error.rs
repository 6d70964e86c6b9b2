//! Why an operation on the library failed.

use std::{io, path::PathBuf, time::Duration};

use dunlin_transfer::{
    ManifestHash,
    internal::disk::{self, DiskError},
};

use crate::{
    identity::store::StoreError,
    item::{InvalidItemId, ItemId, Listing},
};

/// An operation on the library failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what the fields are")]
pub enum Error {
    /// The file system refused.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// One of the item's own records cannot be read.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The folder cannot become an item.
    #[error("cannot share {}: {reason}", path.display())]
    #[non_exhaustive]
    Unshareable { path: PathBuf, reason: &'static str },
    /// The folder's name is no id.
    #[error("the name of {} cannot be the item's id ({cause}); give it one", path.display())]
    #[non_exhaustive]
    NeedsId { path: PathBuf, cause: InvalidItemId },
    /// The operation would replace or delete what a user made.
    #[error("{} {reason}{}, and that would be lost; move it away, or give it up", path.display(), list_files(files))]
    #[non_exhaustive]
    OwnWork { path: PathBuf, reason: &'static str, files: Vec<String> },
    /// The uninstall would delete files that the user added or changed.
    #[error("{} holds files of your own{}; move them away, or delete them too", path.display(), list_files(files))]
    #[non_exhaustive]
    OwnFiles { path: PathBuf, files: Vec<String> },
    /// Something that Dunlin did not make has a name that it needs.
    #[error("{} is in the way, and is not Dunlin's to replace; move it away", path.display())]
    #[non_exhaustive]
    InTheWay { path: PathBuf },
    /// A running program has files open in the install, or works there.
    #[error("{} is in use by {program}, whose next save would be lost; close that first", path.display())]
    #[non_exhaustive]
    InUse { path: PathBuf, program: String },
    /// The folder is not one that can be removed.
    #[error("cannot remove {}: {reason}", path.display())]
    #[non_exhaustive]
    Unremovable { path: PathBuf, reason: &'static str },
    /// The item is not here, or has no sentinel.
    #[error("{id} is not downloaded; get it first")]
    #[non_exhaustive]
    NotDownloaded { id: ItemId },
    /// The catalog does not list the item.
    #[error("{id} is not in the catalog")]
    #[non_exhaustive]
    NotInCatalog { id: ItemId },
    /// The catalog names another content of the item.
    #[error("the catalog pins {id} to other content, whose manifest hash is {pin}")]
    #[non_exhaustive]
    Pinned { id: ItemId, pin: ManifestHash },
    /// An archive is damaged, encrypted or unsafe.
    #[error("cannot install from {}: {reason}", path.display())]
    #[non_exhaustive]
    BadArchive { path: PathBuf, reason: String },
    /// The archives expand past the limit.
    #[error("{} expands past the limit of {} MiB; if that is as it should be, lift the limit", path.display(), limit >> 20)]
    #[non_exhaustive]
    TooLarge { path: PathBuf, limit: u64 },
    /// The library cannot be switched during an operation.
    #[error("an operation on {id} is under way; wait for it, or cancel it")]
    #[non_exhaustive]
    Busy { id: ItemId },
    /// The operation was cancelled.
    #[error("the operation on {id} was cancelled")]
    #[non_exhaustive]
    Cancelled { id: ItemId },
    /// No member supplied the item in time.
    #[error("no member supplied {id} within {} s ({detail})", waited.as_secs())]
    #[non_exhaustive]
    NoSource { id: ItemId, waited: Duration, detail: String },
    /// Several contents fit the request.
    #[error(
        "{id} is offered with different contents; choose one by its manifest hash:{}",
        list_contents(contents)
    )]
    #[non_exhaustive]
    Ambiguous { id: ItemId, contents: Vec<Listing> },
    /// The manifest is unsafe, or does not fit this file system.
    #[error("refused the manifest of {id}: {path:?} {reason}")]
    #[non_exhaustive]
    BadManifest { id: ItemId, path: String, reason: &'static str },
    /// The disk is too full.
    #[error("{} needs {} MiB more, and {} MiB are free; make room and try again", path.display(), needed.div_ceil(1 << 20), available >> 20)]
    #[non_exhaustive]
    NoSpace { path: PathBuf, needed: u64, available: u64 },
    /// The library is stopping.
    #[error("the node is stopping")]
    Stopped,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[doc(hidden)] // The source of this conversion is an internal type.
impl From<DiskError> for Error {
    fn from(error: DiskError) -> Self {
        match error {
            DiskError::Io { action, path, cause } => Self::Io { action, path, cause },
            DiskError::Store(error) => Self::Store(error),
            DiskError::NoSpace { path, needed, available } => {
                Self::NoSpace { path, needed, available }
            }
            DiskError::Stopped => Self::Stopped,
        }
    }
}

/// Runs `work` on a thread that may block. It goes on to its end if the future is dropped.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    disk::blocking(work).await
}

/// The first few files, in brackets and after a space.
fn list_files(files: &[String]) -> String {
    const SHOWN: usize = 20;
    let shown: Vec<_> = files.iter().take(SHOWN).map(|file| format!("{file:?}")).collect();
    let shown = shown.join(", ");
    match files.len() {
        0 => String::new(),
        1..=SHOWN => format!(" ({shown})"),
        count => format!(" ({shown} and {} more)", count - SHOWN),
    }
}

/// A line for each content.
fn list_contents(contents: &[Listing]) -> String {
    let mut lines = String::new();
    for Listing { manifest_hash, version, size, sources, downloaded, .. } in contents {
        let Some(hash) = manifest_hash else { continue };
        let here = if *downloaded { ", and is the one here" } else { "" };
        lines +=
            &format!("\n  {hash}  version {version}, {size} bytes, offered by {sources}{here}");
    }
    lines
}
