//! How work on the disk is run, and how it fails.

use std::{
    io,
    path::{Path, PathBuf},
};

use tokio_util::sync::CancellationToken;

use crate::identity::store::StoreError;

/// Work on this machine's disk did not come to its end. Each crate above turns this into its own
/// public error, and words the message.
#[derive(Debug)]
pub enum DiskError {
    /// The file system refused.
    Io {
        /// What was tried, as the words that follow "cannot".
        action: &'static str,
        /// What it was tried on.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// One of Dunlin's own records cannot be read.
    Store(StoreError),
    /// The disk has too little room for the chunks that are missing.
    NoSpace {
        /// The folder that they would go in.
        path: PathBuf,
        /// The bytes that they have.
        needed: u64,
        /// The bytes that are free.
        available: u64,
    },
    /// The work was cancelled, or the runtime is shutting down.
    Stopped,
}

pub(crate) type Result<T, E = DiskError> = std::result::Result<T, E>;

impl DiskError {
    /// The file system refused to `action` the `path`.
    pub fn io(action: &'static str, path: impl AsRef<Path>, cause: io::Error) -> Self {
        Self::Io { action, path: path.as_ref().to_owned(), cause }
    }
}

impl From<StoreError> for DiskError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

/// Runs `work` on a thread that may block.
///
/// A thread cannot be stopped from outside, so the work goes on if the future is dropped. Long work
/// calls [`check_cancel`] between its steps.
pub async fn blocking<T, E>(work: impl FnOnce() -> Result<T, E> + Send + 'static) -> Result<T, E>
where
    T: Send + 'static,
    E: From<DiskError> + Send + 'static,
{
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => Err(DiskError::Stopped.into()),
    }
}

/// Fails once `cancel` is cancelled.
pub fn check_cancel(cancel: &CancellationToken) -> Result<()> {
    if cancel.is_cancelled() {
        return Err(DiskError::Stopped);
    }
    Ok(())
}
