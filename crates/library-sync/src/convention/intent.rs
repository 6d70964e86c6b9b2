//! The intent log: which transaction is under way in an item, and so how to end it after a crash.
//!
//! A transaction writes its intent before it changes anything, and deletes it when all is done. With
//! no transaction under way, there is no file.

use std::io::ErrorKind;

use dunlin_transfer::internal::disk::{DiskError, Folder};
use serde::{Deserialize, Serialize};

use super::{
    names::{INTENT, RECEIPTS},
    receipt::Receipt,
};
use crate::{error::Result, identity::internal::store::Stored};

/// A file among the receipts that only takes up room. An uninstall is how a user frees a full disk,
/// so this file gives up its room to the uninstall's intent.
const SPARE: &str = "spare";
const SPARE_BYTES: usize = 4096;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "intent")]
pub(crate) enum Intent {
    /// Staged content takes the place of the old.
    Committing {
        receipt: Receipt,
        /// The names of the old content. Whatever a user puts beside them after a crash stays.
        retire: Vec<String>,
    },
    /// A first install is made.
    Installing,
    /// An install takes the place of an earlier one.
    Updating,
    /// The install is deleted.
    Uninstalling {
        /// Whether the user's own files are to go too.
        force: bool,
    },
}

impl Stored for Intent {
    const VERSION: u32 = 1;
}

impl Intent {
    /// The transaction that is under way in the item, or was interrupted there.
    pub(crate) fn load(item: &Folder) -> Result<Option<Self>> {
        Ok(item.load(INTENT)?)
    }

    /// Writes the intent durably.
    pub(crate) fn begin(&self, item: &Folder) -> Result<()> {
        let receipts = item.create_child(RECEIPTS)?;
        match item.save(INTENT, self, &receipts) {
            Err(error) if matches!(self, Self::Uninstalling { .. }) && is_disk_full(&error) => {
                receipts.remove(SPARE)?;
                receipts.sync()?;
                item.save(INTENT, self, &receipts)?;
            }
            saved => saved?,
        }
        if matches!(self, Self::Installing | Self::Updating) {
            receipts.write(SPARE, &[b' '; SPARE_BYTES])?;
        }
        Ok(())
    }

    /// Deletes the intent durably.
    pub(crate) fn end(item: &Folder) -> Result<()> {
        // All that the transaction did must be durable before its intent goes.
        item.sync()?;
        item.remove(INTENT)?;
        Ok(item.sync()?)
    }
}

fn is_disk_full(error: &DiskError) -> bool {
    let DiskError::Io { cause, .. } = error else { return false };
    matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
