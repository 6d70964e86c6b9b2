//! Deletes an item.

use dunlin_transfer::internal::{disk::Folder, manifest::names::fold};
use serde::{Deserialize, Serialize};

use super::replace::check_replaceable;
use crate::{
    catalog::Catalog,
    convention::{
        Origin,
        names::{BACKUP, DOWNLOAD, INSTALL, INSTALLING, SENTINEL},
        removal,
    },
    error::{Error, Result},
    index::{LockedItem, Scanned},
    item::ItemId,
};

/// What to remove.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Remove {
    /// The item.
    pub id: ItemId,
    /// Whether to delete it even if it was made, edited or shared here.
    pub force: bool,
}

impl Remove {
    /// The item `id`, unless it holds the user's own work.
    pub fn new(id: ItemId) -> Self {
        Self { id, force: false }
    }
}

/// An item that is gone.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Removed {
    /// The item.
    pub id: ItemId,
}

pub(crate) fn run(item: &LockedItem, force: bool, catalog: &Catalog) -> Result<Removed> {
    catalog.check_lists(&item.id)?;
    let obstacle = match item.open()? {
        Some(folder) => find_obstacle(&folder)?,
        None => Some("it is no folder in the library"),
    };
    if let Some(reason) = obstacle {
        return Err(Error::Unremovable { path: item.path(), reason });
    }
    if !force && let Some(scanned) = item.rescan()? {
        check_has_no_own_work(&scanned)?;
    }

    item.while_withdrawn(|| removal::run(&item.library()?, &item.id))?;
    // The scan finds no folder, and takes away the item's record.
    item.rescan()?;
    Ok(Removed { id: item.id.clone() })
}

/// Why the folder must stay, even with force.
fn find_obstacle(folder: &Folder) -> Result<Option<&'static str>> {
    let reason = if folder.child_if_any(INSTALL)?.is_some() {
        "it has a local/, so uninstall it first"
    } else if folder.contains(INSTALL)? {
        "it has a link or a file called local, so move that away first"
    } else if folder.contains(INSTALLING)? || folder.contains(BACKUP)? {
        "it has a .local.* folder that may hold your files, so move that away first"
    } else if folder.contains_file(SENTINEL)? {
        return Ok(None);
    } else if folder.contains(DOWNLOAD)? {
        "its download is unfinished, so use `cancel --discard` instead"
    } else {
        "it is no item, since it has no regular file version.ini"
    };
    Ok(Some(reason))
}

fn check_has_no_own_work(scanned: &Scanned) -> Result<()> {
    // Dunlin writes its reserved names in lower case. A scan leaves out `Local/` too, but on this
    // file system that is no install, so it is somebody's own folder.
    let reserved = scanned.scan.reserved.iter();
    let files: Vec<String> = reserved.filter(|name| **name != fold(name)).cloned().collect();
    if !files.is_empty() {
        let path = scanned.folder.path().to_owned();
        return Err(Error::OwnWork { path, reason: "holds files that were made here", files });
    }
    // What a download could not replace, a removal must not delete.
    check_replaceable(scanned, Origin::Download)
}
