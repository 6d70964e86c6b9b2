//! Why a folder was not offered or fetched.

use std::{io, path::PathBuf, time::Duration};

use crate::{
    disk::DiskError, hash::ManifestHash, identity::store::StoreError, manifest::Flaw,
    stage::StageError,
};

/// A folder was not offered or fetched.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what the fields are")]
pub enum Error {
    /// The file system refused.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// What an earlier try has staged cannot be read, because a later release wrote it.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// Something other than an empty folder is where the content is to go.
    #[error("{} is in the way; fetch to a new or empty folder", path.display())]
    #[non_exhaustive]
    InTheWay { path: PathBuf },
    /// This node is already fetching the content.
    #[error("{manifest_hash} is already being fetched; wait for that to end")]
    #[non_exhaustive]
    AlreadyFetching { manifest_hash: ManifestHash },
    /// None of the holders supplied the content in time.
    #[error("no member supplied {manifest_hash} within {} s ({detail})", waited.as_secs())]
    #[non_exhaustive]
    NoSource { manifest_hash: ManifestHash, waited: Duration, detail: String },
    /// The manifest is unsafe, or has names that this file system cannot hold.
    #[error("refused the manifest: {path:?} {reason}")]
    #[non_exhaustive]
    BadManifest { path: String, reason: &'static str },
    /// The disk is too full.
    #[error(
        "{} needs {} MiB more, and {} MiB are free; make room and try again",
        path.display(),
        needed.div_ceil(1 << 20),
        available >> 20
    )]
    #[non_exhaustive]
    NoSpace { path: PathBuf, needed: u64, available: u64 },
    /// The transfer has been shut down.
    #[error("the transfer has stopped")]
    Stopped,
}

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

impl Error {
    pub(crate) fn bad_manifest(Flaw { path, reason }: Flaw) -> Self {
        Self::BadManifest { path, reason }
    }

    pub(crate) fn of_stage(error: StageError) -> Self {
        match error {
            StageError::BadManifest(flaw) => Self::bad_manifest(flaw),
            StageError::Disk(error) => error.into(),
        }
    }
}
