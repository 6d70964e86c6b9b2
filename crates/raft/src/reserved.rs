//! The guard on the keys that the nodes themselves read, such as those of the cluster's catalog.

use crate::{error::Error, handle::Raft, kv::Write};

const RESERVED_PREFIX: &str = "dunlin/";

/// [`Raft::write_checked`] or [`Raft::write_once_checked`] failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CheckedWriteError {
    /// The key starts with `dunlin/`. Nothing was sent.
    #[error("keys that start with {RESERVED_PREFIX} are the nodes' own; choose another")]
    #[non_exhaustive]
    Reserved {
        /// The key that was refused.
        key: String,
    },
    /// The key is open to applications, and the write failed.
    #[error(transparent)]
    Failed(#[from] Error),
}

impl Raft {
    /// Does what [`write`](Self::write) does, but refuses a key that starts with `dunlin/`. Use it
    /// wherever a user chooses the key.
    pub async fn write_checked(&self, write: Write) -> Result<bool, CheckedWriteError> {
        check_unreserved(&write)?;
        Ok(self.write(write).await?)
    }

    /// Does what [`write_once`](Self::write_once) does, but refuses a key that starts with
    /// `dunlin/`.
    pub async fn write_once_checked(
        &self,
        name: &str,
        write: Write,
    ) -> Result<bool, CheckedWriteError> {
        check_unreserved(&write)?;
        Ok(self.write_once(name, write).await?)
    }
}

fn check_unreserved(write: &Write) -> Result<(), CheckedWriteError> {
    let (Write::Put { key, .. } | Write::Delete { key } | Write::Swap { key, .. }) = write;
    if key.starts_with(RESERVED_PREFIX) {
        return Err(CheckedWriteError::Reserved { key: key.clone() });
    }
    Ok(())
}
