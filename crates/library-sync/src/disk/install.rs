//! The transactions on `local/`: install, update and uninstall.
//!
//! A new install is built in `.local.installing/`, and one rename makes it `local/`. Before that
//! rename everything rolls back, and after it forward. The old install waits in `.local.backup/`,
//! unchanged until then, and is deleted only once the user's files are found in the new one.

mod carry;
mod inventory;
mod users;

use tokio_util::sync::CancellationToken;

pub(super) use self::inventory::{Inventory, Written};
use super::{
    Folder, Scan,
    intent::{self, Intent},
    unpack,
};
use crate::{
    Error, Installed, Kept, Offer,
    error::Result,
    names::{BACKUP, INSTALL, INSTALLING, MARKER, RECEIPTS},
};

/// Among the receipts: what is in `local/`.
const CURRENT: &str = "install.cbor";
/// What is in `.local.installing/`. If that folder is gone and this is not, it has become `local/`.
const PENDING: &str = "install.next.cbor";

/// Installs the content that `scan` found, over any install that is there.
pub(crate) fn install(
    item: &Folder,
    offer: Offer,
    scan: &Scan,
    unlimited: bool,
    cancel: &CancellationToken,
) -> Result<Installed> {
    let _claim = item.claim()?;
    check_is_clear(item)?;
    let mut installed = Installed::current(offer, item.path().join(INSTALL));
    let intent = match (item.child_if_any(INSTALL)?, inventory(item, CURRENT)?) {
        (Some(local), Some(old))
            if old.source == installed.manifest_hash && old.is_all_in(&local) =>
        {
            return Ok(installed);
        }
        (Some(_), _) => Intent::Updating,
        (None, _) if item.contains(INSTALL)? => return Err(in_the_way(item, INSTALL)),
        (None, _) => Intent::Installing,
    };
    check_is_unused(item)?;
    item.make_removable(INSTALL)?;

    let mut swap = || {
        intent.begin(item)?;
        let staging = item.create_child(INSTALLING)?;
        staging.create_file(MARKER, false)?;
        let unpacked = unpack::run(item, &scan.manifest, &staging, unlimited, cancel)?;
        (installed.archives, installed.skipped) = (unpacked.archives, unpacked.skipped);
        installed.kept = replace_local(item, staging, &unpacked.inventory, cancel)?;
        Ok(())
    };
    if let Err(error) = swap() {
        if let Err(second) = intent::recover_claimed(item) {
            tracing::warn!("an install that failed is not yet undone: {second}");
        }
        return Err(error);
    }
    for kept in settle(item)? {
        if !installed.kept.contains(&kept) {
            installed.kept.push(kept);
        }
    }
    installed.changed = true;
    Ok(installed)
}

fn replace_local(
    item: &Folder,
    staging: Folder,
    new: &Inventory,
    cancel: &CancellationToken,
) -> Result<Vec<Kept>> {
    staging.sync_deep()?;
    item.child(RECEIPTS)?.save_list(PENDING, new)?;
    let mut kept = Vec::new();
    if item.child_if_any(INSTALL)?.is_some() {
        check_is_unused(item)?;
        let (backup, old) = (move_to_backup(item)?, inventory(item, CURRENT)?);
        kept = carry::over(&backup, old.as_ref(), &staging, Some(new), cancel)?;
    }
    staging.remove(MARKER)?;
    staging.sync_deep()?;
    drop(staging);
    item.rename(INSTALLING, item, INSTALL)?;
    item.sync().map(|()| kept)
}

/// Returns whether there was an install.
pub(crate) fn uninstall(item: &Folder, force: bool, cancel: &CancellationToken) -> Result<bool> {
    let _claim = item.claim()?;
    let Some(local) = item.child_if_any(INSTALL)? else { return Ok(false) };
    check_is_clear(item)?;
    let refuse = |files| Error::OwnFiles { path: item.path().join(INSTALL), files };
    let own = own_files(item, &local, force, cancel)?;
    if !own.is_empty() {
        return Err(refuse(own));
    }
    if !force {
        check_is_unused(item)?;
    }
    drop(local);
    item.make_removable(INSTALL)?;

    let begun = Intent::Uninstalling { force }.begin(item).and_then(|()| move_to_backup(item));
    if let Err(error) = begun.map(drop) {
        intent::recover_claimed(item).ok();
        return Err(error);
    }
    // A running program may have saved since the first look.
    let own = settle_uninstall(item, force)?;
    if own.is_empty() { Ok(true) } else { Err(refuse(own)) }
}

/// Ends an install or update, however far it came.
pub(super) fn settle(item: &Folder) -> Result<Vec<Kept>> {
    let (receipts, mut kept) = (item.create_child(RECEIPTS)?, Vec::new());
    let is_swapped = receipts.contains(PENDING)? && !item.contains(INSTALLING)?;
    match item.child_if_any(INSTALL)?.filter(|_| is_swapped) {
        Some(local) => {
            let (old, new) = (inventory(item, CURRENT)?, inventory(item, PENDING)?);
            kept = merge_backup(item, old.as_ref(), &local, new.as_ref())?;
            receipts.rename(PENDING, &receipts, CURRENT)?;
            receipts.sync()?;
        }
        None => {
            drop_staging(item)?;
            restore_backup(item)?;
        }
    }
    Intent::end(item).map(|()| kept)
}

/// Ends an uninstall. If that would take files of the user's, it is undone and they are returned.
pub(super) fn settle_uninstall(item: &Folder, force: bool) -> Result<Vec<String>> {
    drop_staging(item)?;
    let own = match item.child_if_any(BACKUP)? {
        Some(backup) => own_files(item, &backup, force, &CancellationToken::new())?,
        None => Vec::new(),
    };
    if own.is_empty() {
        item.remove(BACKUP)?;
    }
    restore_backup(item)?;
    if let Some(receipts) = item.child_if_any(RECEIPTS)?
        && !item.contains(INSTALL)?
    {
        item.sync()?;
        receipts.remove(CURRENT)?;
    }
    Intent::end(item).map(|()| own)
}

/// With no intent, only the marker proves that a folder is ours.
pub(super) fn settle_marked(item: &Folder) -> Result<()> {
    let is_marked = |name| item.child_if_any(name)?.map_or(Ok(false), |f| f.contains(MARKER));
    let (staging, backup) = (is_marked(INSTALLING)?, is_marked(BACKUP)?);
    if backup {
        restore_backup(item)?;
    }
    if staging {
        drop_staging(item)?;
    }
    Ok(())
}

fn check_is_unused(item: &Folder) -> Result<()> {
    let path = item.path().join(INSTALL);
    users::find(&path).map_or(Ok(()), |program| Err(Error::InUse { path, program }))
}

fn move_to_backup(item: &Folder) -> Result<Folder> {
    item.rename(INSTALL, item, BACKUP)?;
    item.sync()?;
    let backup = item.child(BACKUP)?;
    // The intent is proof enough, so a full disk need not stop an uninstall.
    backup.create_file(MARKER, false).ok();
    Ok(backup)
}

fn restore_backup(item: &Folder) -> Result<()> {
    if item.child_if_any(BACKUP)?.is_some() {
        match item.child_if_any(INSTALL)? {
            // Whoever made a new `local/` after the crash keeps what is in it.
            Some(local) => _ = merge_backup(item, None, &local, None)?,
            None => item.rename(BACKUP, item, INSTALL)?,
        }
    }
    item.child_if_any(INSTALL)?.map_or(Ok(()), |local| local.remove(MARKER))
}

/// Deletes the backup, once all of it that is not in its inventory is in `local`.
fn merge_backup(
    item: &Folder,
    old: Option<&Inventory>,
    local: &Folder,
    new: Option<&Inventory>,
) -> Result<Vec<Kept>> {
    let Some(backup) = item.child_if_any(BACKUP)? else { return Ok(Vec::new()) };
    let kept = carry::over(&backup, old, local, new, &CancellationToken::new())?;
    for Kept { path, kept_as } in &kept {
        tracing::info!("your {path:?} is kept as {:?}", local.path().join(kept_as));
    }
    local.sync_deep()?;
    drop(backup);
    remove_marked(item, BACKUP).map(|()| kept)
}

fn drop_staging(item: &Folder) -> Result<()> {
    // First, or the missing folder would look as if it had become `local/`.
    if let Some(receipts) = item.child_if_any(RECEIPTS)? {
        receipts.remove(PENDING)?;
        receipts.sync()?;
    }
    remove_marked(item, INSTALLING)
}

/// The marker goes last, so that the folder stays ours until it is empty.
fn remove_marked(item: &Folder, name: &str) -> Result<()> {
    let Some(folder) = item.child_if_any(name)? else { return Ok(()) };
    folder.names()?.iter().filter(|name| *name != MARKER).try_for_each(|n| folder.remove(n))?;
    drop(folder);
    item.remove(name)
}

fn own_files(
    item: &Folder,
    install: &Folder,
    force: bool,
    cancel: &CancellationToken,
) -> Result<Vec<String>> {
    if force {
        return Ok(Vec::new());
    }
    let own = inventory::own_work(install, inventory(item, CURRENT)?.as_ref(), cancel)?;
    // An empty folder holds nothing to lose.
    Ok(own.iter().filter(|own| !own.is_folder).map(|own| Inventory::key(&own.path)).collect())
}

fn inventory(item: &Folder, name: &str) -> Result<Option<Inventory>> {
    item.child_if_any(RECEIPTS)?.map_or(Ok(None), |receipts| receipts.load_list(name))
}

/// An intent would make these ours, and recovery has left them because they are not.
fn check_is_clear(item: &Folder) -> Result<()> {
    [INSTALLING, BACKUP].into_iter().try_for_each(|name| match item.contains(name)? {
        true => Err(in_the_way(item, name)),
        false => Ok(()),
    })
}

fn in_the_way(item: &Folder, name: &str) -> Error {
    Error::InTheWay { path: item.path().join(name) }
}
