//! What is in the library's folder: the last scan of each item, kept in step with the disk.
//!
//! ```text
//! watcher ──▶ rescan queue ──▶ checker ──▶ LockedItem ──▶ records ──▶ cache
//!                                              ▲
//!                                          operations
//! ```
//!
//! The operating system tells the *watcher* of a change, which puts the item in the *queue*. Once
//! the item has been left alone for a moment, the *checker* locks and scans it. An operation takes
//! the same lock, so only one thread works on an item at a time, and only the holder of the lock
//! changes the item's *record*. The *cache* keeps the scans between runs.

mod cache;
mod checker;
mod folder_index;
mod locked_item;
mod locks;
mod records;
mod rescans;
mod watcher;

use std::{
    path::PathBuf,
    sync::{Arc, RwLock},
};

use tokio_util::sync::CancellationToken;

pub(crate) use self::{
    cache::{CacheBody, CacheHead},
    folder_index::Index,
    locked_item::{LockedItem, Scanned},
};
use crate::{config::Config, reports::Reports};

/// The index of whichever folder is the library now. The user can switch to another.
#[derive(Debug)]
pub(crate) struct CurrentIndex {
    index: RwLock<Arc<Index>>,
    config: Config,
    reports: Arc<Reports>,
    stop: CancellationToken,
}

impl CurrentIndex {
    /// Keeps in step with the folder `root` until `stop`.
    pub(crate) fn spawn(
        root: PathBuf,
        config: Config,
        reports: Arc<Reports>,
        stop: CancellationToken,
    ) -> Self {
        let index = spawn_index(root, &config, &reports, &stop);
        Self { index: RwLock::new(index), config, reports, stop }
    }

    pub(crate) fn get(&self) -> Arc<Index> {
        self.index.read().expect("no holder of the lock panics").clone()
    }

    /// Indexes the folder `root` from now on. No operation may be under way.
    pub(crate) fn switch(&self, root: PathBuf) {
        let new = spawn_index(root, &self.config, &self.reports, &self.stop);
        let mut index = self.index.write().expect("no holder of the lock panics");
        index.stop.cancel();
        *index = new;
        drop(index);
        self.reports.note_local_change();
    }
}

fn spawn_index(
    root: PathBuf,
    config: &Config,
    reports: &Arc<Reports>,
    stop: &CancellationToken,
) -> Arc<Index> {
    let stop = stop.child_token();
    let index = Arc::new(Index::new(root, config, reports.clone(), stop.clone()));
    let checker = checker::run(index.clone(), config.check_interval, reports.clone());
    tokio::spawn(stop.run_until_cancelled_owned(checker));
    index
}
