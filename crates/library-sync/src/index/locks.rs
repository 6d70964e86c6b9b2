//! A lock for each item that somebody works on or waits for.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

use crate::item::ItemId;

/// The sole right to work on an item, until it is dropped.
pub(super) type ItemGuard = OwnedMutexGuard<()>;

/// Those who hold a lock or wait for it keep it alive, so the table has only the locks in use.
#[derive(Debug, Default)]
pub(super) struct ItemLocks(Mutex<HashMap<ItemId, Weak<AsyncMutex<()>>>>);

impl ItemLocks {
    /// Waits in line for the item.
    pub(super) async fn lock(&self, id: &ItemId) -> ItemGuard {
        self.lock_of(id).lock_owned().await
    }

    pub(super) fn try_lock(&self, id: &ItemId) -> Option<ItemGuard> {
        self.lock_of(id).try_lock_owned().ok()
    }

    fn lock_of(&self, id: &ItemId) -> Arc<AsyncMutex<()>> {
        let mut locks = self.0.lock().expect("no holder of the lock panics");
        if let Some(lock) = locks.get(id).and_then(Weak::upgrade) {
            return lock;
        }
        locks.retain(|_, lock| lock.upgrade().is_some());
        let lock = Arc::default();
        locks.insert(id.clone(), Arc::downgrade(&lock));
        lock
    }
}
