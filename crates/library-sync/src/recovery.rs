//! Ends whatever transaction was interrupted in an item, in its whole old state or its whole new one.
//!
//! The index calls this each time it opens an item, so no scan or operation ever sees half of a
//! transaction. Recovery can itself be interrupted, and is then simply run again.

#[cfg(test)]
mod crash_tests;

use dunlin_transfer::internal::disk::Folder;

use crate::{
    convention::{
        Intent, commit,
        names::{BACKUP, INSTALLING, INTENT, SENTINEL_NEW, SENTINEL_OLD},
    },
    error::Result,
    installer,
};

/// What an interrupted transaction may leave at the top of an item.
const TRACES: [&str; 5] = [INTENT, INSTALLING, BACKUP, SENTINEL_NEW, SENTINEL_OLD];

pub(crate) fn recover(item: &Folder) -> Result<()> {
    if !has_traces(item)? {
        return Ok(());
    }
    // If the traces are those of another node that is at work in this library, this fails.
    let _claim = item.claim()?;
    if let Some(Intent::Committing { receipt, retire }) = Intent::load(item)? {
        commit::recover(item, receipt, &retire)?;
    }
    installer::recover(item)?;
    item.remove(SENTINEL_NEW)?;
    Ok(item.remove(SENTINEL_OLD)?)
}

fn has_traces(item: &Folder) -> Result<bool> {
    for trace in TRACES {
        if item.contains(trace)? {
            return Ok(true);
        }
    }
    Ok(false)
}
