//! Why an archive was not unpacked, before it is known which archive that was.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
};

use dunlin_transfer::internal::disk::DiskError;

use crate::error::Error;

#[derive(Debug)]
pub(super) enum UnpackError {
    /// The archive is to blame, for this reason.
    BadArchive(String),
    /// The archives expand past this limit.
    TooLarge(u64),
    /// This machine's disk failed, or the install was cancelled.
    Disk(DiskError),
}

impl From<DiskError> for UnpackError {
    fn from(error: DiskError) -> Self {
        Self::Disk(error)
    }
}

impl UnpackError {
    pub(super) fn damaged(cause: impl Display) -> Self {
        // The cause may quote bytes of the archive, which must not reach a terminal as they are.
        Self::BadArchive(format!("it is damaged ({})", cause.to_string().escape_debug()))
    }

    #[cfg(feature = "archives")]
    pub(super) fn encrypted() -> Self {
        Self::BadArchive("it is encrypted, and no password can be given".into())
    }

    /// The entry at `path` is refused. The reason continues a sentence that starts with the path.
    pub(super) fn bad_entry(path: &Path, reason: &str) -> Self {
        Self::BadArchive(format!("its entry {path:?} {reason}"))
    }

    /// Adds the entry that was being read, if the archive is to blame.
    pub(super) fn at_entry(self, entry: &str) -> Self {
        match self {
            Self::BadArchive(reason) => Self::BadArchive(format!("{reason} at {entry:?}")),
            other => other,
        }
    }

    /// The error for the user, which names the archive at `path`.
    pub(super) fn in_archive(self, path: PathBuf) -> Error {
        match self {
            Self::BadArchive(reason) => Error::BadArchive { path, reason },
            Self::TooLarge(limit) => Error::TooLarge { path, limit },
            Self::Disk(error) => error.into(),
        }
    }
}
