//! The index of one library folder, as its readers see it.

use std::{
    path::{self, PathBuf},
    sync::Arc,
};

use dunlin_transfer::internal::disk::Folder;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{
    cache::Cache,
    locks::ItemLocks,
    records::{Records, ScanToServe},
    rescans::RescanQueue,
    watcher::Watcher,
};
use crate::{
    config::Config,
    convention::{ItemScan, names::SENTINEL},
    error::Result,
    item::ItemId,
    reports::Reports,
};

#[derive(Debug)]
pub(crate) struct Index {
    pub(crate) root: PathBuf,
    pub(crate) records: Records,
    pub(super) locks: ItemLocks,
    pub(super) rescans: Arc<RescanQueue>,
    pub(super) watcher: Watcher,
    /// Whether the items that have not changed since the last run are all listed.
    pub(super) is_ready: watch::Sender<bool>,
    /// Why the folder cannot be read, if it cannot.
    pub(super) problem: watch::Sender<Option<String>>,
    pub(super) stop: CancellationToken,
}

impl Index {
    pub(super) fn new(
        root: PathBuf,
        config: &Config,
        reports: Arc<Reports>,
        stop: CancellationToken,
    ) -> Self {
        let root = path::absolute(&root).unwrap_or(root);
        let cache = config.index_dir.as_ref().map(|dir| Cache::new(dir, &root));
        let rescans = Arc::new(RescanQueue::new(config.settle_time, rayon::current_num_threads()));
        Self {
            root,
            records: Records::new(cache, reports),
            locks: ItemLocks::default(),
            watcher: Watcher::new(rescans.clone()),
            rescans,
            is_ready: watch::Sender::new(false),
            problem: watch::Sender::new(None),
            stop,
        }
    }

    /// Opens the library's folder. That is done anew each time, since its disk may come and go.
    pub(crate) fn folder(&self) -> Result<Folder> {
        Ok(Folder::open(&self.root)?)
    }

    /// Waits until the items that have not changed since the last run are listed, or the index has
    /// stopped.
    pub(crate) async fn ready(&self) {
        let mut is_ready = self.is_ready.subscribe();
        self.stop.run_until_cancelled(is_ready.wait_for(|is_ready| *is_ready)).await;
    }

    /// Why the folder cannot be read, if it cannot.
    pub(crate) fn problem(&self) -> Option<String> {
        self.problem.borrow().clone()
    }

    /// Whether the watcher covers all of the library.
    pub(crate) fn is_watched(&self) -> bool {
        self.watcher.is_complete()
    }

    /// How many items are being scanned or wait for it.
    pub(crate) fn scanning(&self) -> usize {
        self.rescans.lock().len()
    }

    /// The scan behind the item's offer, unless that is withdrawn. It may read the cache.
    pub(crate) fn scan_to_serve(&self, id: &ItemId) -> Option<ItemScan> {
        match self.records.scan_to_serve(id) {
            ScanToServe::Found(scan) => Some(scan),
            ScanToServe::NotOffered => None,
            ScanToServe::Lost => {
                // Marking a file as stale forces a new scan, and every item has a sentinel.
                self.mark_stale(id, SENTINEL);
                None
            }
        }
    }

    /// A file is not what the index says, so it is to be hashed again whatever its stamp is.
    pub(crate) fn mark_stale(&self, id: &ItemId, path: &str) {
        if self.records.mark_stale(id, path) {
            self.rescans.note_change(id.clone());
        }
    }
}
