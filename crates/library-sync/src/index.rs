//! This node's items: what was last seen of each, and who may work on it.

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
    sync::{Arc, Mutex, Weak},
};

use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, ItemId, Offer,
    disk::{self, Folder, Origin, Receipt, Scan, Stage},
    error::Result,
    wire::Snapshot,
};

pub(crate) type Items = BTreeMap<ItemId, Arc<Scan>>;

#[derive(Debug)]
pub(crate) struct Index {
    pub(crate) root: PathBuf,
    pub(crate) items: watch::Sender<Items>,
    locks: Mutex<HashMap<ItemId, Weak<AsyncMutex<()>>>>,
}

/// What `scan` offers under `id`, if the item is downloaded.
pub(crate) fn offer(id: &ItemId, scan: &Scan) -> Option<Offer> {
    let (size, manifest_hash) = (scan.manifest.size(), scan.manifest.hash());
    Some(Offer { id: id.clone(), version: scan.version.clone()?, size, manifest_hash })
}

impl Index {
    pub(crate) fn new(root: PathBuf) -> Self {
        Self { root, items: watch::Sender::default(), locks: Mutex::default() }
    }

    /// The folder is opened anew each time, since its disk may come and go.
    pub(crate) fn folder(&self) -> Result<Folder> {
        Folder::open(&self.root)
    }

    pub(crate) fn get(&self, id: &ItemId) -> Option<Arc<Scan>> {
        self.items.borrow().get(id).cloned()
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        let items = self.items.borrow();
        Snapshot { offers: items.iter().filter_map(|(id, scan)| offer(id, scan)).collect() }
    }

    /// Waits until no other operation works on the item.
    pub(crate) async fn lock(self: &Arc<Self>, id: &ItemId) -> Arc<Item> {
        let turn = self.lock_of(id).lock_owned().await;
        Arc::new(Item { id: id.clone(), index: self.clone(), _turn: turn })
    }

    pub(crate) fn try_lock(self: &Arc<Self>, id: &ItemId) -> Option<Item> {
        let turn = self.lock_of(id).try_lock_owned().ok()?;
        Some(Item { id: id.clone(), index: self.clone(), _turn: turn })
    }

    fn lock_of(&self, id: &ItemId) -> Arc<AsyncMutex<()>> {
        let mut locks = self.locks.lock().expect("no holder panics");
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(id).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(id.clone(), Arc::downgrade(&lock));
        lock
    }
}

/// The sole right to work on an item. Its methods block, and the threads that call them hold it, so
/// it outlasts an operation that is cancelled.
#[derive(Debug)]
pub(crate) struct Item {
    pub(crate) id: ItemId,
    pub(crate) index: Arc<Index>,
    _turn: OwnedMutexGuard<()>,
}

impl Item {
    /// Finishes what was interrupted, and brings the index up to date with the item's folder. An
    /// item that cannot be read is not offered.
    pub(crate) fn rescan(&self, cancel: &CancellationToken) -> Result<Option<Arc<Scan>>> {
        let scan = || {
            let folder = self.index.folder()?.child_if_any(self.id.as_str())?;
            let Some(folder) = folder else { return Ok(None) };
            disk::recover(&folder, &mut || Ok(()))?;
            Scan::new(&folder, self.index.get(&self.id).as_deref(), cancel).map(|s| Some(s.into()))
        };
        let result = scan();
        match &result {
            Ok(scan) => self.set(scan.clone()),
            Err(Error::Stopped) => {}
            Err(_) => self.set(None),
        }
        result
    }

    /// Whether the content, as last scanned, differs from what the last commit wrote.
    pub(crate) fn is_edited(&self) -> Result<bool> {
        let Some(scan) = self.index.get(&self.id) else { return Ok(false) };
        let receipt = Receipt::load(&self.index.folder()?.child(self.id.as_str())?);
        Ok(receipt
            .ok()
            .flatten()
            .is_some_and(|receipt| receipt.manifest_hash != scan.manifest.hash()))
    }

    /// Fails if content of this `origin` would replace the user's work, as last scanned.
    pub(crate) fn check_replaceable(&self, origin: Origin) -> Result<()> {
        let Some(scan) = self.index.get(&self.id) else { return Ok(()) };
        let folder = self.index.folder()?.child(self.id.as_str())?;
        let reason = match Receipt::load(&folder)? {
            _ if !scan.skipped.is_empty() => "holds files that were made here",
            _ if scan.manifest.entries().is_empty() => return Ok(()),
            None => "was made here",
            Some(receipt) if receipt.manifest_hash != scan.manifest.hash() => "was edited here",
            Some(Receipt { origin: Origin::Share, .. }) if origin == Origin::Download => {
                "was shared from here"
            }
            Some(_) => return Ok(()),
        };
        Err(Error::OwnWork { path: folder.path().to_owned(), reason })
    }

    /// Makes a full stage the item's content.
    pub(crate) fn commit(
        &self,
        stage: &Stage,
        origin: Origin,
        force: bool,
        cancel: &CancellationToken,
    ) -> Result<Arc<Scan>> {
        if !force {
            // The user may have been at work while the stage was filled.
            self.rescan(cancel)?;
            self.check_replaceable(origin)?;
        }

        self.set(None);
        if let Err(error) = disk::commit(stage, origin, &mut || Ok(())) {
            // If it failed before it began, the old content is still whole.
            self.rescan(cancel).ok();
            return Err(error);
        }
        let scan = Arc::new(Scan::of_written(&stage.item, stage.manifest.clone())?);
        self.set(Some(scan.clone()));
        Ok(scan)
    }

    fn set(&self, scan: Option<Arc<Scan>>) {
        self.index.items.send_if_modified(|items| {
            let offered = scan.as_ref().and_then(|scan| offer(&self.id, scan));
            let old = match scan {
                Some(scan) => items.insert(self.id.clone(), scan),
                None => items.remove(&self.id),
            };
            old.and_then(|old| offer(&self.id, &old)) != offered
        });
    }
}
