//! One library folder: what was last seen of each item, and who may work on it.

mod check;
mod item;
mod rescans;
mod watcher;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    path::PathBuf,
    sync::{
        Arc, Mutex, MutexGuard, RwLock, RwLockReadGuard, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use tokio::sync::{Mutex as AsyncMutex, Notify, watch};
use tokio_util::sync::CancellationToken;

pub(crate) use self::item::Item;
use self::{rescans::Rescans, watcher::Watcher};
use crate::{
    Config, ItemId, Offer,
    disk::{Cache, Folder, Scan},
    error::Result,
    event::Reports,
    hash::Digest,
    operation::Operation,
};

/// What is known of an item that is downloaded or installed.
#[derive(Debug, Default)]
pub(crate) struct Record {
    /// There is one exactly when it is downloaded.
    pub(crate) offer: Option<Offer>,
    pub(crate) installed: bool,
    /// That of the walk that the offer was made from.
    digest: Option<Digest>,
    /// Whether the cache has its scan, which then need not stay in memory.
    is_cached: bool,
    scan: Mutex<Option<Arc<Scan>>>,
    /// Files whose bytes were found wrong, to be hashed again whatever their stamps say.
    doubted: Mutex<BTreeSet<String>>,
    /// Set while its content is replaced or deleted.
    is_withdrawn: AtomicBool,
}

#[derive(Debug)]
pub(crate) struct Index {
    pub(crate) root: PathBuf,
    /// Whether the items that have not changed since the last run are all listed.
    pub(crate) is_ready: watch::Sender<bool>,
    /// Why the folder cannot be read, if it cannot.
    pub(crate) problem: watch::Sender<Option<String>>,
    pub(crate) stop: CancellationToken,
    records: RwLock<BTreeMap<ItemId, Arc<Record>>>,
    locks: Mutex<HashMap<ItemId, Weak<AsyncMutex<()>>>>,
    rescans: Mutex<Rescans>,
    rescans_changed: Notify,
    watcher: Watcher,
    cache: Option<Cache>,
    reports: Arc<Reports>,
}

impl Index {
    pub(crate) fn is_watched(&self) -> bool {
        !self.watcher.is_deaf()
    }

    /// Keeps in step with the folder `root` until `stop`.
    pub(crate) fn spawn(
        root: PathBuf,
        config: &Config,
        reports: Arc<Reports>,
        stop: CancellationToken,
    ) -> Arc<Self> {
        let root = std::path::absolute(&root).unwrap_or(root);
        let index = Arc::new_cyclic(|index| Self {
            is_ready: watch::Sender::new(false),
            problem: watch::Sender::new(None),
            stop: stop.clone(),
            records: RwLock::default(),
            locks: Mutex::default(),
            rescans: Mutex::new(Rescans::new(config.settle_time, rayon::current_num_threads())),
            rescans_changed: Notify::new(),
            watcher: Watcher::new(index.clone()),
            cache: config.index_dir.as_ref().map(|dir| Cache::new(dir, &root)),
            reports,
            root,
        });
        tokio::spawn(stop.run_until_cancelled_owned(check::run(index.clone(), config.clone())));
        index
    }

    /// The folder is opened anew each time, since its disk may come and go.
    pub(crate) fn folder(&self) -> Result<Folder> {
        Folder::open(&self.root)
    }

    pub(crate) fn records(&self) -> RwLockReadGuard<'_, BTreeMap<ItemId, Arc<Record>>> {
        self.records.read().expect("no holder panics")
    }

    pub(crate) fn get(&self, id: &ItemId) -> Option<Arc<Record>> {
        self.records().get(id).cloned()
    }

    /// The scan behind the item's offer, unless that is withdrawn. It may read the cache.
    pub(crate) fn scan_to_serve(&self, id: &ItemId) -> Option<Arc<Scan>> {
        let record = self.get(id).filter(|record| !record.is_withdrawn.load(Ordering::Acquire))?;
        record.offer.as_ref()?;
        let mut held = lock(&record.scan);
        if held.is_none() {
            let cached = self.cache.as_ref().and_then(|cache| cache.load(id));
            *held = cached.filter(|scan| Some(scan.digest) == record.digest).map(Arc::new);
        }
        if held.is_none() {
            // The cache was erased or damaged, and only a new scan brings the manifest back.
            self.doubt(id, crate::names::SENTINEL);
        }
        held.clone()
    }

    /// A file is not what the index says, so it is to be hashed again.
    pub(crate) fn doubt(&self, id: &ItemId, path: &str) {
        if self.get(id).is_some_and(|record| lock(&record.doubted).insert(path.to_owned())) {
            self.note_change(id.clone());
        }
    }

    /// Waits until no other operation and no scan works on the item.
    pub(crate) async fn lock(
        self: &Arc<Self>,
        id: &ItemId,
        operation: Arc<Operation>,
    ) -> Arc<Item> {
        let turn = self.lock_of(id).lock_owned().await;
        Arc::new(Item::new(id.clone(), self.clone(), turn, Some(operation)))
    }

    fn try_lock(self: &Arc<Self>, id: &ItemId) -> Option<Item> {
        let turn = self.lock_of(id).try_lock_owned().ok()?;
        Some(Item::new(id.clone(), self.clone(), turn, None))
    }

    fn lock_of(&self, id: &ItemId) -> Arc<AsyncMutex<()>> {
        let mut locks = lock(&self.locks);
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(id).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(id.clone(), Arc::downgrade(&lock));
        lock
    }

    fn note_change(&self, id: ItemId) {
        lock(&self.rescans).handle_change(id, Instant::now());
        self.rescans_changed.notify_one();
    }

    /// An item that is neither downloaded nor installed has no record.
    fn set(&self, id: &ItemId, record: Record) {
        let new = (record.offer.clone(), record.installed);
        let mut records = self.records.write().expect("no holder panics");
        let old = match new {
            (None, false) => records.remove(id),
            _ => records.insert(id.clone(), Arc::new(record)),
        };
        drop(records);
        if old.map_or((None, false), |old| (old.offer.clone(), old.installed)) != new {
            self.reports.note_local_change();
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}
