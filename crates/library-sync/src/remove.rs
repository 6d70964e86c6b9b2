//! Deletes an item.

use serde::{Deserialize, Serialize};

use crate::{
    Catalog, Error, ItemId,
    disk::{self, Origin},
    error::Result,
    index::Item,
    names::{self, BACKUP, INSTALL, INSTALLING, SENTINEL},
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

pub(crate) fn remove(item: &Item, request: &Remove, catalog: &Catalog) -> Result<Removed> {
    catalog.check_lists(&item.id)?;
    let path = item.index.root.join(item.id.as_str());
    let refuse = |reason| Err(Error::Unremovable { path: path.clone(), reason });
    let Some(folder) = item.open()? else { return refuse("it is no folder in the library") };
    if folder.child_if_any(INSTALL)?.is_some() {
        return refuse("it has a local/, so uninstall it first");
    } else if folder.contains(INSTALL)? {
        return refuse("it has a link or a file called local, so move that away first");
    } else if folder.contains(INSTALLING)? || folder.contains(BACKUP)? {
        return refuse(
            "it has a .local.* folder that may hold your files, so move that away first",
        );
    } else if !folder.metadata(SENTINEL)?.is_some_and(|metadata| metadata.is_file()) {
        return match folder.contains(names::DOWNLOAD)? {
            true => refuse("its download is unfinished, so use `cancel --discard` instead"),
            false => refuse("it is no item, since it has no regular file version.ini"),
        };
    }
    if !request.force
        && let Some((folder, scan)) = item.rescan()?
    {
        // `Local/` is no install on this file system, but it is somebody's.
        let files = Vec::from_iter(scan.reserved.iter().filter(|n| **n != names::fold(n)).cloned());
        if !files.is_empty() {
            return Err(Error::OwnWork { path, reason: "holds files that were made here", files });
        }
        item.check_replaceable(&folder, &scan, Origin::Download)?;
    }
    drop(folder);
    item.withdrawn(|| disk::remove(&item.index.folder()?, &item.id))?;
    item.rescan().map(|_| Removed { id: item.id.clone() })
}
