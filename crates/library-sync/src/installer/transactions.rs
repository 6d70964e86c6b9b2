//! The transactions on `local/`: install, update and uninstall.
//!
//! An install or an update has these steps:
//!
//! 1. The intent is written.
//! 2. The new install is built in `.local.installing/`, and its inventory is saved as the next one.
//! 3. An old install moves to `.local.backup/`, and the user's files are carried over from it. The
//!    backup itself is not changed.
//! 4. One rename makes the new install `local/`. This is the point of no return: before it
//!    everything rolls back, and after it forward.
//! 5. [`settle`] deletes the backup, once it has found all of the user's files in the new install.
//!
//! An uninstall moves `local/` to `.local.backup/`, and [`settle`] deletes it there.

use dunlin_transfer::{
    Skipped,
    internal::{disk::Folder, manifest::Manifest},
};
use tokio_util::sync::CancellationToken;

use super::{
    carry::{Kept, carry_over},
    in_use,
    inventory::{Inventory, Slot},
    settle,
    unpack::{Unpacked, unpack},
};
use crate::{
    convention::{
        Intent,
        names::{BACKUP, INSTALL, INSTALLING, MARKER},
    },
    error::{Error, Result},
};

/// What an install has done.
#[derive(Debug, Default)]
pub(crate) struct InstallReport {
    /// Whether anything had to be done.
    pub(crate) changed: bool,
    pub(crate) archives: Vec<String>,
    pub(crate) kept: Vec<Kept>,
    pub(crate) skipped: Vec<Skipped>,
}

/// Installs the content of `item`, which `manifest` describes, over any install that is there.
/// `unlimited` lifts the limit on how far archives may expand.
pub(crate) fn install(
    item: &Folder,
    manifest: &Manifest,
    unlimited: bool,
    cancel: &CancellationToken,
) -> Result<InstallReport> {
    let _claim = item.claim()?;
    check_scratch_names_are_free(item)?;
    let local = item.child_if_any(INSTALL)?;
    let inventory = Inventory::load(item, Slot::Current)?;
    let intent = match local {
        Some(local) if inventory.is_some_and(|old| old.is_intact(manifest.hash(), &local)) => {
            return Ok(InstallReport::default());
        }
        Some(_) => Intent::Updating,
        None if item.contains(INSTALL)? => return Err(in_the_way(item, INSTALL)),
        None => Intent::Installing,
    };
    check_is_unused(item)?;
    item.make_removable(INSTALL)?;

    let mut report = match build_and_swap(item, &intent, manifest, unlimited, cancel) {
        Ok(report) => report,
        Err(error) => {
            if let Err(second) = settle::recover(item) {
                tracing::warn!("an install that failed is not yet undone: {second}");
            }
            return Err(error);
        }
    };
    // This carries over once more, for a program that saved into the backup during the swap.
    for kept in settle::settle_install(item)? {
        if !report.kept.contains(&kept) {
            report.kept.push(kept);
        }
    }
    Ok(report)
}

/// The steps of an install up to its point of no return.
fn build_and_swap(
    item: &Folder,
    intent: &Intent,
    manifest: &Manifest,
    unlimited: bool,
    cancel: &CancellationToken,
) -> Result<InstallReport> {
    intent.begin(item)?;
    let next = item.create_child(INSTALLING)?;
    next.create_file(MARKER, false)?;
    let Unpacked { inventory, archives, skipped } =
        unpack(item, manifest, &next, unlimited, cancel)?;
    next.sync_deep()?;
    inventory.save_as_next(item)?;

    let mut kept = Vec::new();
    if item.child_if_any(INSTALL)?.is_some() {
        // Unpacking takes long, and a program may have been started meanwhile.
        check_is_unused(item)?;
        let backup = move_to_backup(item)?;
        let old_inventory = Inventory::load(item, Slot::Current)?;
        kept = carry_over(&backup, old_inventory.as_ref(), &next, Some(&inventory), cancel)?;
    }

    next.remove(MARKER)?;
    next.sync_deep()?;
    drop(next);
    item.rename(INSTALLING, item, INSTALL)?;
    item.sync()?;
    Ok(InstallReport { changed: true, archives, kept, skipped })
}

/// Deletes the install, and returns whether there was one. Without `force` it refuses to delete
/// files of the user's.
pub(crate) fn uninstall(item: &Folder, force: bool, cancel: &CancellationToken) -> Result<bool> {
    let _claim = item.claim()?;
    let Some(local) = item.child_if_any(INSTALL)? else { return Ok(false) };
    check_scratch_names_are_free(item)?;
    if !force {
        refuse_own_files(item, settle::own_files(item, &local, cancel)?)?;
        check_is_unused(item)?;
    }
    drop(local);
    item.make_removable(INSTALL)?;

    if let Err(error) = begin_uninstall(item, force) {
        settle::recover(item).ok();
        return Err(error);
    }
    // This looks for the user's files again, since a program may have saved after the first look.
    refuse_own_files(item, settle::settle_uninstall(item, force)?)?;
    Ok(true)
}

fn begin_uninstall(item: &Folder, force: bool) -> Result<()> {
    Intent::Uninstalling { force }.begin(item)?;
    move_to_backup(item)?;
    Ok(())
}

fn move_to_backup(item: &Folder) -> Result<Folder> {
    item.rename(INSTALL, item, BACKUP)?;
    item.sync()?;
    let backup = item.child(BACKUP)?;
    // The intent is proof enough that the backup is ours, so a full disk need not stop an uninstall.
    backup.create_file(MARKER, false).ok();
    Ok(backup)
}

fn refuse_own_files(item: &Folder, files: Vec<String>) -> Result<()> {
    if !files.is_empty() {
        return Err(Error::OwnFiles { path: item.path().join(INSTALL), files });
    }
    Ok(())
}

fn check_is_unused(item: &Folder) -> Result<()> {
    let path = item.path().join(INSTALL);
    match in_use::find_program(&path) {
        Some(program) => Err(Error::InUse { path, program }),
        None => Ok(()),
    }
}

/// Recovery has already cleared what was ours, so whatever has one of these names is somebody
/// else's. Once an intent was written, recovery would take it for ours and delete it.
fn check_scratch_names_are_free(item: &Folder) -> Result<()> {
    for name in [INSTALLING, BACKUP] {
        if item.contains(name)? {
            return Err(in_the_way(item, name));
        }
    }
    Ok(())
}

fn in_the_way(item: &Folder, name: &str) -> Error {
    Error::InTheWay { path: item.path().join(name) }
}
