//! The sole right to work on an item, and the scans that keep its record true.

use std::sync::{Arc, atomic::Ordering};

use tokio::sync::OwnedMutexGuard;
use tokio_util::sync::CancellationToken;

use super::{Index, Record, lock};
use crate::{
    Error, ItemId,
    disk::{self, Folder, Origin, Receipt, Scan, Stage, Stamp, Walk},
    error::Result,
    manifest::Kind,
    names::{INSTALL, SENTINEL},
    operation::Operation,
};

/// Its methods block, and the threads that call them hold it, so it outlasts a caller that gives up.
#[derive(Debug)]
pub(crate) struct Item {
    pub(crate) id: ItemId,
    pub(crate) index: Arc<Index>,
    pub(crate) cancel: CancellationToken,
    _turn: OwnedMutexGuard<()>,
    operation: Option<Arc<Operation>>,
}

impl Item {
    pub(super) fn new(
        id: ItemId,
        index: Arc<Index>,
        turn: OwnedMutexGuard<()>,
        operation: Option<Arc<Operation>>,
    ) -> Self {
        let cancel = operation.as_ref().map_or(&index.stop, |operation| &operation.cancel).clone();
        Self { id, index, cancel, _turn: turn, operation }
    }

    /// Its folder, if it has one, with whatever was interrupted there brought to an end.
    pub(crate) fn open(&self) -> Result<Option<Folder>> {
        let folder = self.index.folder()?.child_if_any(self.id.as_str())?;
        folder.iter().try_for_each(disk::recover).map(|()| folder)
    }

    /// Brings the record up to date with the folder. An item that cannot be read is not offered.
    pub(crate) fn rescan(&self) -> Result<Option<(Folder, Arc<Scan>)>> {
        self.or_forget(|folder| Ok((folder.clone(), self.update(folder, self.walk(folder)?)?)))
    }

    /// The same with every file hashed again. It also returns the scan before.
    pub(crate) fn rehash(&self, folder: &Folder) -> Result<(Option<Arc<Scan>>, Arc<Scan>)> {
        Ok((self.last_scan(), self.scan(folder, self.walk(folder)?, |_, _| None)?))
    }

    /// Lists it as the cache has it, if its top is unchanged. That reads none of its files.
    pub(super) fn adopt(&self) -> Result<()> {
        let Some(folder) = self.open()? else { return Ok(()) };
        let head = self.index.cache.as_ref().and_then(|cache| cache.head(&self.id));
        if let Some(head) = head.filter(|_| self.index.get(&self.id).is_none()) {
            let top = Walk::top(&folder)?;
            if top.fingerprint() == head.fingerprint {
                let (offer, digest, installed) =
                    (Some(head.offer), Some(head.digest), top.installed);
                let record =
                    Record { offer, digest, installed, is_cached: true, ..Record::default() };
                self.index.set(&self.id, record);
            }
        }
        Ok(())
    }

    /// A [`rescan`](Self::rescan) that reads no file unless something has changed, and hashes
    /// nothing in a folder that is no item.
    pub(super) fn check(&self) -> Result<()> {
        let known = self.index.get(&self.id).unwrap_or_default();
        self.or_forget(|folder| {
            self.index.watcher.watch(folder.path());
            if !folder.metadata(SENTINEL)?.is_some_and(|metadata| metadata.is_file()) {
                let installed = folder.child_if_any(INSTALL)?.is_some();
                self.index.set(&self.id, Record { installed, ..Record::default() });
                return Ok(());
            }
            let walk = self.walk(folder)?;
            let is_same = known.digest == Some(walk.digest()) && known.installed == walk.installed;
            if !is_same || !lock(&known.doubted).is_empty() {
                let before = self.last_scan().map(|scan| scan.skipped.clone()).unwrap_or_default();
                for skipped in self.update(folder, walk)?.skipped.iter() {
                    if !before.contains(skipped) {
                        tracing::warn!("{} is offered without a file: {skipped}", self.id);
                    }
                }
            }
            Ok(())
        })?;
        if let Some(record) = self.index.get(&self.id).filter(|record| record.is_cached) {
            lock(&record.scan).take();
        }
        Ok(())
    }

    /// Fails if the content holds the user's work. What was shared from here counts as that, unless
    /// another `share` replaces it.
    pub(crate) fn check_replaceable(&self, folder: &Folder, scan: &Scan, by: Origin) -> Result<()> {
        let (reason, files) = match Receipt::load(folder)? {
            _ if !scan.skipped.is_empty() => (
                "holds files that were made here",
                scan.skipped.iter().map(|s| s.path.clone()).collect(),
            ),
            _ if scan.manifest.entries().is_empty() => return Ok(()),
            None => ("was made here", Vec::new()),
            Some(receipt) if receipt.manifest_hash != scan.manifest.hash() => {
                let written = receipt.manifest(folder);
                (
                    "was edited here",
                    written.map(|w| w.differences(&scan.manifest)).unwrap_or_default(),
                )
            }
            Some(Receipt { origin: Origin::Share, .. }) if by == Origin::Download => {
                ("was shared from here", Vec::new())
            }
            Some(_) => return Ok(()),
        };
        Err(Error::OwnWork { path: folder.path().to_owned(), reason, files })
    }

    /// Makes a full stage the item's content.
    pub(crate) fn commit(&self, stage: &Stage, origin: Origin, force: bool) -> Result<Arc<Scan>> {
        stage.sync()?;
        // The user may have been at work while the stage was filled.
        if !force && let Some((folder, scan)) = self.rescan()? {
            self.check_replaceable(&folder, &scan, origin)?;
        }
        self.withdrawn(|| disk::commit(stage, origin))?;
        // It is done, so a cancel comes too late.
        let (folder, cancel) = (&stage.item, &self.index.stop);
        let walk = Walk::deep(folder, |path| self.index.watcher.watch(path), cancel)?;
        let installed = walk.installed;
        Ok(self.record(Scan::of_written(folder, walk, &stage.manifest, cancel)?, installed))
    }

    /// Serves nothing of the item from now until its next scan, which follows at once if `work` fails.
    pub(crate) fn withdrawn(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        if let Some(record) = self.index.get(&self.id) {
            record.is_withdrawn.store(true, Ordering::Release);
        }
        work().inspect_err(|_| _ = self.rescan())
    }

    /// Brings the record up to date with `local/` alone.
    pub(crate) fn note_install(&self, folder: &Folder) {
        let installed = folder.child_if_any(INSTALL).is_ok_and(|local| local.is_some());
        let old = self.index.get(&self.id).unwrap_or_default();
        let (scan, doubted) = (lock(&old.scan).clone().into(), lock(&old.doubted).clone().into());
        let (offer, is_withdrawn) = (old.offer.clone(), false.into());
        self.index.set(&self.id, Record { offer, installed, scan, doubted, is_withdrawn, ..*old });
    }

    fn or_forget<T>(&self, work: impl FnOnce(&Folder) -> Result<T>) -> Result<Option<T>> {
        let result = self.open().and_then(|folder| folder.as_ref().map(work).transpose());
        if !matches!(result, Ok(Some(_)) | Err(Error::Stopped)) {
            self.index.set(&self.id, Record::default());
        }
        result
    }

    fn walk(&self, folder: &Folder) -> Result<Walk> {
        Walk::deep(folder, |path| self.index.watcher.watch(path), &self.cancel)
    }

    /// Hashes the files that changed or are doubted.
    fn update(&self, folder: &Folder, walk: Walk) -> Result<Arc<Scan>> {
        let doubted = self.index.get(&self.id).map(|record| lock(&record.doubted).clone());
        let (last, doubted) = (self.last_scan(), doubted.unwrap_or_default());
        self.scan(folder, walk, |path, stamp| {
            last.as_ref().filter(|_| !doubted.contains(path))?.unchanged(path, stamp)
        })
    }

    fn scan(
        &self,
        folder: &Folder,
        walk: Walk,
        known: impl Fn(&str, Stamp) -> Option<Kind>,
    ) -> Result<Arc<Scan>> {
        let installed = walk.installed;
        Ok(self.record(Scan::new(folder, walk, known, &self.cancel)?, installed))
    }

    fn last_scan(&self) -> Option<Arc<Scan>> {
        let held = self.index.get(&self.id).and_then(|record| lock(&record.scan).clone());
        held.or_else(|| self.index.cache.as_ref()?.load(&self.id).map(Arc::new))
    }

    fn record(&self, scan: Scan, installed: bool) -> Arc<Scan> {
        self.index.reports.count(|counters| counters.bytes_hashed += scan.bytes_hashed);
        let (offer, digest, scan) = (scan.offer(&self.id), Some(scan.digest), Arc::new(scan));
        let is_cached =
            self.index.cache.as_ref().zip(offer.clone()).is_some_and(|(cache, offer)| {
                let is_saved = scan.bytes_hashed == 0
                    && cache
                        .head(&self.id)
                        .is_some_and(|h| h.digest == scan.digest && h.offer == offer);
                let warn =
                    |error: &_| tracing::warn!("cannot keep the index of {}: {error}", self.id);
                is_saved || cache.save(offer, &scan).inspect_err(warn).is_ok()
            });
        let held = Some(scan.clone()).into();
        let record =
            Record { offer, installed, digest, is_cached, scan: held, ..Record::default() };
        self.index.set(&self.id, record);
        scan
    }
}

impl Drop for Item {
    /// What the watcher saw during an operation was dropped, and not all of it need be ours.
    fn drop(&mut self) {
        if self.operation.is_some() {
            self.index.note_change(self.id.clone());
        }
    }
}
