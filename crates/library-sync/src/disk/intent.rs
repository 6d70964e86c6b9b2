//! The intent log: which transaction is under way in an item, and so how to end it after a crash.

use std::io::ErrorKind;

use serde::{Deserialize, Serialize};

use super::{Folder, Receipt, commit, install};
use crate::{
    Error,
    error::Result,
    identity::internal::store::Stored,
    names::{BACKUP, INSTALLING, INTENT, RECEIPTS, SENTINEL_NEW, SENTINEL_OLD},
};

/// Among the receipts. It gives up its room to an intent, so that a full disk can still be emptied.
const SPARE: &str = "spare";

/// With no transaction under way, there is no file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "intent")]
pub(super) enum Intent {
    Committing {
        receipt: Receipt,
        /// The old content. Whatever a user puts beside it after a crash is left alone.
        retire: Vec<String>,
    },
    Installing,
    Updating,
    Uninstalling {
        /// Whether the user's own files are to go too.
        force: bool,
    },
}

impl Stored for Intent {
    const VERSION: u32 = 1;
}

impl Intent {
    pub(super) fn begin(&self, item: &Folder) -> Result<()> {
        let receipts = item.create_child(RECEIPTS)?;
        match (item.save(INTENT, self, &receipts), self) {
            (Err(Error::Io { cause, .. }), Self::Uninstalling { .. })
                if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                receipts.remove(SPARE)?;
                receipts.sync()?;
                item.save(INTENT, self, &receipts)
            }
            (Ok(()), Self::Installing | Self::Updating) => receipts.write(SPARE, &[b' '; 4096]),
            (result, _) => result,
        }
    }

    pub(super) fn end(item: &Folder) -> Result<()> {
        // All that the intent stands for must be durable before it goes.
        item.sync()?;
        item.remove(INTENT)?;
        item.sync()
    }
}

/// Ends an interrupted transaction in its whole old state or its whole new one, and sweeps away
/// scratch files. It can be interrupted itself.
pub(crate) fn recover(item: &Folder) -> Result<()> {
    for trace in [INTENT, INSTALLING, BACKUP, SENTINEL_NEW, SENTINEL_OLD] {
        if item.contains(trace)? {
            let _claim = item.claim()?;
            return recover_claimed(item);
        }
    }
    Ok(())
}

pub(super) fn recover_claimed(item: &Folder) -> Result<()> {
    match item.load(INTENT)? {
        Some(Intent::Committing { receipt, retire }) => commit::recover(item, receipt, &retire)?,
        Some(Intent::Installing | Intent::Updating) => _ = install::settle(item)?,
        Some(Intent::Uninstalling { force }) => _ = install::settle_uninstall(item, force)?,
        None => {}
    }
    install::settle_marked(item)?;
    item.remove(SENTINEL_NEW)?;
    item.remove(SENTINEL_OLD)
}
