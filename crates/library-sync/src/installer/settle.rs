//! Ends an install, an update or an uninstall, however far it came.
//!
//! The same functions end a transaction that went well and one that was interrupted. They read from
//! the disk how far it came, and each of their steps can be repeated.

use dunlin_transfer::internal::disk::Folder;
use tokio_util::sync::CancellationToken;

use super::{
    carry::{Kept, carry_over},
    inventory::{self, Inventory, Slot},
};
use crate::{
    convention::{
        Intent,
        names::{BACKUP, INSTALL, INSTALLING, MARKER, RECEIPTS},
    },
    error::Result,
};

/// Ends whatever the installer has left unfinished in `item`. The caller has claimed the item.
pub(crate) fn recover(item: &Folder) -> Result<()> {
    match Intent::load(item)? {
        Some(Intent::Installing | Intent::Updating) => {
            settle_install(item)?;
        }
        Some(Intent::Uninstalling { force }) => {
            settle_uninstall(item, force)?;
        }
        Some(Intent::Committing { .. }) | None => {}
    }

    // With no intent, only the marker proves that a folder is ours.
    let has_marked_install = is_marked(item, INSTALLING)?;
    if is_marked(item, BACKUP)? {
        restore_backup(item)?;
    }
    if has_marked_install {
        drop_next_install(item)?;
    }
    Ok(())
}

/// Ends an install or an update. Returns the user's files that had to take other names.
pub(super) fn settle_install(item: &Folder) -> Result<Vec<Kept>> {
    let receipts = item.create_child(RECEIPTS)?;
    // If the next inventory is there and its folder is not, that folder has become `local/`.
    let is_swapped = receipts.contains(Slot::Next.name())? && !item.contains(INSTALLING)?;

    let mut kept = Vec::new();
    match item.child_if_any(INSTALL)? {
        Some(local) if is_swapped => {
            let old = Inventory::load(item, Slot::Current)?;
            let new = Inventory::load(item, Slot::Next)?;
            kept = merge_backup(item, old.as_ref(), &local, new.as_ref())?;
            receipts.rename(Slot::Next.name(), &receipts, Slot::Current.name())?;
            receipts.sync()?;
        }
        _ => {
            drop_next_install(item)?;
            restore_backup(item)?;
        }
    }
    Intent::end(item)?;
    Ok(kept)
}

/// Ends an uninstall. If that would take files of the user's without `force`, the uninstall is
/// undone and those files are returned.
pub(super) fn settle_uninstall(item: &Folder, force: bool) -> Result<Vec<String>> {
    drop_next_install(item)?;
    let own = match item.child_if_any(BACKUP)? {
        Some(backup) if !force => own_files(item, &backup, &CancellationToken::new())?,
        _ => Vec::new(),
    };
    if own.is_empty() {
        item.remove(BACKUP)?;
    }
    restore_backup(item)?;

    if let Some(receipts) = item.child_if_any(RECEIPTS)?
        && !item.contains(INSTALL)?
    {
        // The install must be durably gone before its inventory goes, or all of it would count as
        // the user's after a power cut.
        item.sync()?;
        receipts.remove(Slot::Current.name())?;
    }
    Intent::end(item)?;
    Ok(own)
}

/// The files in `install` that the user added or changed. An empty folder holds nothing to lose, so
/// folders do not count.
pub(super) fn own_files(
    item: &Folder,
    install: &Folder,
    cancel: &CancellationToken,
) -> Result<Vec<String>> {
    let written = Inventory::load(item, Slot::Current)?;
    let own = inventory::own_work(install, written.as_ref(), cancel)?;
    Ok(own.iter().filter(|own| !own.is_folder).map(|own| Inventory::key(&own.path)).collect())
}

/// Makes the backup, if there is one, the install again.
fn restore_backup(item: &Folder) -> Result<()> {
    if item.child_if_any(BACKUP)?.is_some() {
        match item.child_if_any(INSTALL)? {
            // Whoever made a new `local/` after the crash keeps what is in it.
            Some(local) => {
                merge_backup(item, None, &local, None)?;
            }
            None => item.rename(BACKUP, item, INSTALL)?,
        }
    }
    if let Some(local) = item.child_if_any(INSTALL)? {
        local.remove(MARKER)?;
    }
    Ok(())
}

/// Deletes the backup, once all of it that is not in its inventory is in `local`.
fn merge_backup(
    item: &Folder,
    old: Option<&Inventory>,
    local: &Folder,
    new: Option<&Inventory>,
) -> Result<Vec<Kept>> {
    let Some(backup) = item.child_if_any(BACKUP)? else { return Ok(Vec::new()) };
    let kept = carry_over(&backup, old, local, new, &CancellationToken::new())?;
    for Kept { path, kept_as } in &kept {
        tracing::info!("your {path:?} is kept as {:?}", local.path().join(kept_as));
    }
    local.sync_deep()?;
    drop(backup);
    remove_marked(item, BACKUP)?;
    Ok(kept)
}

/// Deletes an install that was being built.
fn drop_next_install(item: &Folder) -> Result<()> {
    // The inventory goes first. If it outlasted its folder, the folder would seem to have become
    // `local/`.
    if let Some(receipts) = item.child_if_any(RECEIPTS)? {
        receipts.remove(Slot::Next.name())?;
        receipts.sync()?;
    }
    remove_marked(item, INSTALLING)
}

fn is_marked(item: &Folder, name: &str) -> Result<bool> {
    match item.child_if_any(name)? {
        Some(folder) => Ok(folder.contains(MARKER)?),
        None => Ok(false),
    }
}

/// Deletes a folder of ours. Its marker goes last, so that it stays ours until it is empty.
fn remove_marked(item: &Folder, name: &str) -> Result<()> {
    let Some(folder) = item.child_if_any(name)? else { return Ok(()) };
    for entry in folder.names()?.iter().filter(|entry| *entry != MARKER) {
        folder.remove(entry)?;
    }
    drop(folder);
    Ok(item.remove(name)?)
}
