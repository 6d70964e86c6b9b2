//! What was last seen of each item, in memory and in the cache.
//!
//! A scan of a large item takes tens of megabytes. Once it is in the cache it is dropped from
//! memory, and it is loaded again when a member asks for the item.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc, Mutex, MutexGuard, RwLock, RwLockReadGuard,
        atomic::{AtomicBool, Ordering},
    },
};

use dunlin_transfer::internal::hash::Digest;

use super::cache::{Cache, CacheHead};
use crate::{
    convention::ItemScan,
    item::{ItemId, Offer},
    reports::Reports,
};

/// What is known of an item that is downloaded or installed. Each scan makes a new record.
#[derive(Debug, Default)]
pub(crate) struct Record {
    /// There is an offer exactly when the item is downloaded.
    pub(crate) offer: Option<Offer>,
    pub(crate) installed: bool,
    /// The digest of the walk that the offer was made from.
    walk_digest: Option<Digest>,
    /// Whether the cache has the scan, which then need not stay in memory.
    is_cached: bool,
    scan: Mutex<Option<ItemScan>>,
    /// The files whose bytes were found wrong.
    stale: Mutex<BTreeSet<String>>,
    /// It is set while the item's content is replaced or deleted.
    is_withdrawn: AtomicBool,
}

impl Record {
    /// Whether a walk with this result shows that the record is still true.
    pub(super) fn is_current(&self, walk_digest: Digest, installed: bool) -> bool {
        self.walk_digest == Some(walk_digest)
            && self.installed == installed
            && lock(&self.stale).is_empty()
    }

    /// What the members and the program see of the record.
    fn listed(&self) -> (Option<Offer>, bool) {
        (self.offer.clone(), self.installed)
    }
}

pub(super) enum ScanToServe {
    Found(ItemScan),
    NotOffered,
    /// The cache was erased or damaged, and only a new scan brings the manifest back.
    Lost,
}

#[derive(Debug)]
pub(crate) struct Records {
    records: RwLock<BTreeMap<ItemId, Arc<Record>>>,
    cache: Option<Cache>,
    reports: Arc<Reports>,
}

/// What anybody may call.
impl Records {
    pub(super) fn new(cache: Option<Cache>, reports: Arc<Reports>) -> Self {
        Self { records: RwLock::default(), cache, reports }
    }

    pub(crate) fn all(&self) -> RwLockReadGuard<'_, BTreeMap<ItemId, Arc<Record>>> {
        self.records.read().expect("no holder of the lock panics")
    }

    pub(crate) fn get(&self, id: &ItemId) -> Option<Arc<Record>> {
        self.all().get(id).cloned()
    }

    pub(super) fn scan_to_serve(&self, id: &ItemId) -> ScanToServe {
        let Some(record) = self.get(id) else { return ScanToServe::NotOffered };
        if record.offer.is_none() || record.is_withdrawn.load(Ordering::Acquire) {
            return ScanToServe::NotOffered;
        }
        // The lock is held while the cache is read, so that many requests at once read it once.
        let mut scan = lock(&record.scan);
        if scan.is_none() {
            *scan = self.cached_scan(id).filter(|scan| Some(scan.digest) == record.walk_digest);
        }
        match &*scan {
            Some(scan) => ScanToServe::Found(scan.clone()),
            None => ScanToServe::Lost,
        }
    }

    /// Notes that a file is not what the record says. Returns whether that is news.
    pub(super) fn mark_stale(&self, id: &ItemId, path: &str) -> bool {
        self.get(id).is_some_and(|record| lock(&record.stale).insert(path.to_owned()))
    }

    /// Deletes the cached scans of all other items.
    pub(super) fn retain_cached(&self, ids: &BTreeSet<ItemId>) {
        if let Some(cache) = &self.cache {
            cache.retain(ids);
        }
    }
}

/// What only the holder of the item's lock may call.
impl Records {
    pub(super) fn stale_files(&self, id: &ItemId) -> BTreeSet<String> {
        self.get(id).map(|record| lock(&record.stale).clone()).unwrap_or_default()
    }

    /// The last scan of the item, from this run or an earlier one.
    pub(super) fn last_scan(&self, id: &ItemId) -> Option<ItemScan> {
        let in_memory = self.get(id).and_then(|record| lock(&record.scan).clone());
        in_memory.or_else(|| self.cached_scan(id))
    }

    pub(super) fn cached_head(&self, id: &ItemId) -> Option<CacheHead> {
        self.cache.as_ref()?.head(id)
    }

    /// Records a new scan, and keeps it in the cache.
    pub(super) fn set_scan(&self, id: &ItemId, scan: &ItemScan, installed: bool) {
        self.reports.counters().bytes_hashed += scan.bytes_hashed;
        let offer = scan.offer(id);
        let record = Record {
            is_cached: offer.as_ref().is_some_and(|offer| self.save_to_cache(offer, scan)),
            offer,
            installed,
            walk_digest: Some(scan.digest),
            scan: Mutex::new(Some(scan.clone())),
            ..Record::default()
        };
        self.set(id, record);
    }

    /// Records the item as the cache has it.
    pub(super) fn set_cached(&self, id: &ItemId, head: CacheHead, installed: bool) {
        let record = Record {
            offer: Some(head.offer),
            installed,
            walk_digest: Some(head.digest),
            is_cached: true,
            ..Record::default()
        };
        self.set(id, record);
    }

    /// Records that the item has no content to offer.
    pub(super) fn set_not_downloaded(&self, id: &ItemId, installed: bool) {
        self.set(id, Record { installed, ..Record::default() });
    }

    /// Changes only whether the item is installed.
    pub(super) fn set_installed(&self, id: &ItemId, installed: bool) {
        let old = self.get(id).unwrap_or_default();
        let record = Record {
            offer: old.offer.clone(),
            installed,
            walk_digest: old.walk_digest,
            is_cached: old.is_cached,
            scan: Mutex::new(lock(&old.scan).clone()),
            stale: Mutex::new(lock(&old.stale).clone()),
            is_withdrawn: AtomicBool::new(false),
        };
        self.set(id, record);
    }

    /// Serves nothing of the item until it has a new record.
    pub(super) fn withdraw(&self, id: &ItemId) {
        if let Some(record) = self.get(id) {
            record.is_withdrawn.store(true, Ordering::Release);
        }
    }

    /// Drops the item's scan from memory, if the cache has it.
    pub(super) fn unload_scan(&self, id: &ItemId) {
        if let Some(record) = self.get(id)
            && record.is_cached
        {
            *lock(&record.scan) = None;
        }
    }

    fn set(&self, id: &ItemId, record: Record) {
        let listed = record.listed();
        let mut records = self.records.write().expect("no holder of the lock panics");
        // An item that is neither downloaded nor installed has no record.
        let old = match record.offer.is_some() || record.installed {
            true => records.insert(id.clone(), Arc::new(record)),
            false => records.remove(id),
        };
        drop(records);
        if old.unwrap_or_default().listed() != listed {
            self.reports.note_local_change();
        }
    }

    fn cached_scan(&self, id: &ItemId) -> Option<ItemScan> {
        self.cache.as_ref()?.load(id)
    }

    /// Returns whether the cache has the scan now.
    fn save_to_cache(&self, offer: &Offer, scan: &ItemScan) -> bool {
        let Some(cache) = &self.cache else { return false };
        let is_same = |head: CacheHead| head.digest == scan.digest && head.offer == *offer;
        if scan.bytes_hashed == 0 && cache.head(&offer.id).is_some_and(is_same) {
            return true;
        }
        match cache.save(offer, scan) {
            Ok(()) => true,
            Err(error) => {
                tracing::warn!("cannot keep the index of {}: {error}", offer.id);
                false
            }
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder of the lock panics")
}
