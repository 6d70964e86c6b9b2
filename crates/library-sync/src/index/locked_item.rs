//! The sole right to work on an item, and the scans that keep its record true.

use std::{path::PathBuf, sync::Arc};

use dunlin_transfer::internal::{
    disk::{Folder, Stamp},
    manifest::{Kind, Manifest},
    scan::Walk,
};
use tokio_util::sync::CancellationToken;

use super::{folder_index::Index, locks::ItemGuard};
use crate::{
    convention::{ItemRules, ItemScan, is_installed, names::SENTINEL},
    error::{Error, Result},
    item::ItemId,
    recovery::recover,
};

/// An item's folder, with a scan of it that is current.
#[derive(Debug)]
pub(crate) struct Scanned {
    pub(crate) folder: Folder,
    pub(crate) scan: ItemScan,
}

/// An item that nobody else works on or scans, for as long as this exists.
///
/// Its methods block. The thread that calls them must hold it, so that the lock outlasts a caller
/// who gives up waiting for that thread.
#[derive(Debug)]
pub(crate) struct LockedItem {
    pub(crate) id: ItemId,
    /// Long work on the item ends early when this is cancelled.
    pub(crate) cancel: CancellationToken,
    index: Arc<Index>,
    _guard: ItemGuard,
}

/// What operations call.
impl LockedItem {
    /// Waits until no operation and no scan works on the item.
    pub(crate) async fn lock(index: Arc<Index>, id: ItemId, cancel: CancellationToken) -> Self {
        let guard = index.locks.lock(&id).await;
        Self { id, cancel, index, _guard: guard }
    }

    /// Opens the folder of the library that the item is in.
    pub(crate) fn library(&self) -> Result<Folder> {
        self.index.folder()
    }

    /// The path of the item's folder, whether or not that exists.
    pub(crate) fn path(&self) -> PathBuf {
        self.index.root.join(self.id.as_str())
    }

    /// Opens the item's folder, if it has one, and ends whatever was interrupted there.
    pub(crate) fn open(&self) -> Result<Option<Folder>> {
        let folder = self.library()?.child_if_any(self.id.as_str())?;
        if let Some(folder) = &folder {
            recover(folder)?;
        }
        Ok(folder)
    }

    /// Brings the record up to date with the folder, if there is one. Only the files that have
    /// changed are hashed.
    pub(crate) fn rescan(&self) -> Result<Option<Scanned>> {
        self.with_folder(|folder| {
            let scan = self.scan_changes(&folder, self.walk(&folder, &self.cancel)?)?;
            Ok(Scanned { folder, scan })
        })
    }

    /// Brings the record up to date with every file hashed again.
    pub(crate) fn rehash(&self, folder: &Folder) -> Result<ItemScan> {
        self.scan(folder, self.walk(folder, &self.cancel)?, |_, _| None)
    }

    /// The item's last scan, however old that is.
    pub(crate) fn last_scan(&self) -> Option<ItemScan> {
        self.index.records.last_scan(&self.id)
    }

    /// Runs `work`, which replaces or deletes the content, and serves nothing of the item from now
    /// until its next scan. If the work fails, that scan follows at once.
    pub(crate) fn while_withdrawn(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.index.records.withdraw(&self.id);
        let result = work();
        if result.is_err() {
            self.rescan().ok();
        }
        result
    }

    /// Brings the record up to date with content that has just been `written` to the folder.
    pub(crate) fn note_written(
        &self,
        folder: &Folder,
        written: &Arc<Manifest>,
    ) -> Result<ItemScan> {
        // The content is in place, so it is too late to cancel. Only the node's stop ends this.
        let stop = &self.index.stop;
        let scan = ItemScan::of_written(folder, self.walk(folder, stop)?, written, stop)?;
        self.index.records.set_scan(&self.id, &scan, is_installed(folder)?);
        Ok(scan)
    }

    /// Brings the record up to date with `local/` alone.
    pub(crate) fn note_install(&self, folder: &Folder) {
        self.index.records.set_installed(&self.id, is_installed(folder).unwrap_or(false));
    }

    /// Has the item checked again once it is unlocked.
    pub(crate) fn schedule_check(&self) {
        self.index.rescans.note_change(self.id.clone());
    }
}

/// What the checker calls.
impl LockedItem {
    /// Locks the item, unless an operation has it.
    pub(super) fn try_lock(index: &Arc<Index>, id: &ItemId) -> Option<Self> {
        let guard = index.locks.try_lock(id)?;
        Some(Self {
            id: id.clone(),
            cancel: index.stop.clone(),
            index: index.clone(),
            _guard: guard,
        })
    }

    /// Lists the item as the cache has it, if its top is unchanged. That reads none of its files,
    /// so a start offers the library at once. A full check follows.
    pub(super) fn list_from_cache(&self) -> Result<()> {
        let records = &self.index.records;
        if let Some(folder) = self.open()?
            && records.get(&self.id).is_none()
            && let Some(head) = records.cached_head(&self.id)
            && Walk::top(&folder, &ItemRules)?.top_digest() == head.top_digest
        {
            records.set_cached(&self.id, head, is_installed(&folder)?);
        }
        Ok(())
    }

    /// Like [`rescan`](Self::rescan), but it loads no scan unless something has changed, and hashes
    /// nothing in a folder that is no item.
    pub(super) fn check(&self) -> Result<()> {
        self.with_folder(|folder| self.check_folder(&folder))?;
        self.index.records.unload_scan(&self.id);
        Ok(())
    }

    fn check_folder(&self, folder: &Folder) -> Result<()> {
        let records = &self.index.records;
        self.index.watcher.watch(folder.path());
        if !folder.contains_file(SENTINEL)? {
            records.set_not_downloaded(&self.id, is_installed(folder)?);
            return Ok(());
        }
        let walk = self.walk(folder, &self.cancel)?;
        let record = records.get(&self.id).unwrap_or_default();
        if record.is_current(walk.digest(), is_installed(folder)?) {
            return Ok(());
        }

        // No user waits for this scan, so what it newly leaves out goes to the log.
        let skipped_before = self.last_scan().map(|scan| scan.skipped.clone()).unwrap_or_default();
        for skipped in &self.scan_changes(folder, walk)?.skipped {
            if !skipped_before.contains(skipped) {
                tracing::warn!("{} is offered without a file: {skipped}", self.id);
            }
        }
        Ok(())
    }
}

impl LockedItem {
    /// Runs `work` on the item's folder. An item that has none, or that cannot be read, loses its
    /// record and is not offered.
    fn with_folder<T>(&self, work: impl FnOnce(Folder) -> Result<T>) -> Result<Option<T>> {
        let result = match self.open() {
            Ok(Some(folder)) => work(folder).map(Some),
            Ok(None) => Ok(None),
            Err(error) => Err(error),
        };
        // A scan that was cancelled says nothing about the item.
        if !matches!(result, Ok(Some(_)) | Err(Error::Stopped)) {
            self.index.records.set_not_downloaded(&self.id, false);
        }
        result
    }

    fn walk(&self, folder: &Folder, cancel: &CancellationToken) -> Result<Walk> {
        Ok(Walk::deep(folder, &ItemRules, |path| self.index.watcher.watch(path), cancel)?)
    }

    /// Hashes the files that have changed since the last scan, or that were found stale.
    fn scan_changes(&self, folder: &Folder, walk: Walk) -> Result<ItemScan> {
        let stale = self.index.records.stale_files(&self.id);
        let last = self.last_scan();
        self.scan(folder, walk, |path, stamp| {
            if stale.contains(path) {
                return None;
            }
            last.as_ref()?.unchanged(path, stamp)
        })
    }

    fn scan(
        &self,
        folder: &Folder,
        walk: Walk,
        known: impl Fn(&str, Stamp) -> Option<Kind>,
    ) -> Result<ItemScan> {
        let scan = ItemScan::new(folder, walk, known, &self.cancel)?;
        self.index.records.set_scan(&self.id, &scan, is_installed(folder)?);
        Ok(scan)
    }
}
