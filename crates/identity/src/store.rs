//! The error for a file in which a node keeps its state, such as its key.

use std::{
    io,
    path::{Path, PathBuf},
};

/// A stored file could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what the fields are")]
pub enum StoreError {
    /// The file system returned an error.
    #[error("cannot access {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    /// The content is not what was written.
    #[error("{} is damaged ({reason}); restore it from a backup, or move it away to start afresh", path.display())]
    Damaged { path: PathBuf, reason: String },
    /// A later release wrote the file.
    #[error("{} has format version {version}, which needs a later release of Dunlin", path.display())]
    TooNew { path: PathBuf, version: u32 },
}

impl StoreError {
    pub(crate) fn damaged(path: &Path, reason: impl ToString) -> Self {
        Self::Damaged { path: path.to_owned(), reason: reason.to_string() }
    }
}
