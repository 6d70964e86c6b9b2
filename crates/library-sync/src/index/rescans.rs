//! Which item to scan next.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Mutex, MutexGuard},
    time::{Duration, Instant},
};

use tokio::sync::Notify;

use crate::item::ItemId;

/// An item that never settles is still scanned this often.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// The [`Rescans`] as the watcher, the operations and the checker share them.
#[derive(Debug)]
pub(super) struct RescanQueue {
    rescans: Mutex<Rescans>,
    changed: Notify,
}

impl RescanQueue {
    pub(super) fn new(settle_time: Duration, threads: usize) -> Self {
        Self { rescans: Mutex::new(Rescans::new(settle_time, threads)), changed: Notify::new() }
    }

    /// Queues an item that has changed, and wakes the checker.
    pub(super) fn note_change(&self, id: ItemId) {
        self.lock().handle_change(id, Instant::now());
        self.changed.notify_one();
    }

    /// Waits until an item has been queued.
    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Rescans> {
        self.rescans.lock().expect("no holder of the lock panics")
    }
}

/// An item that has changed, and waits to be left alone.
#[derive(Debug, Clone, Copy)]
struct Settling {
    first_change: Instant,
    due: Instant,
}

/// An item that is being scanned.
#[derive(Debug, Default)]
struct Scanning {
    /// It has changed since its scan began, so it needs another.
    is_outdated: bool,
}

/// The order of scans, as a pure state machine.
///
/// An item that changes is scanned once it has been left alone for the settle time, so that a
/// folder which is still being copied is not hashed again and again. The items of a full check form
/// a backlog, which never holds up an item that has changed.
///
/// Inputs are the `handle_*` methods. After each, and at the time of
/// [`poll_timeout`](Self::poll_timeout), call [`poll_start`](Self::poll_start) until it has nothing.
/// Each scan that it starts must end in one [`handle_done`](Self::handle_done).
///
/// An item is in at most one of three states: settling, in the backlog, or being scanned. Every
/// change is followed by a scan that begins after it.
#[derive(Debug)]
pub(super) struct Rescans {
    settle_time: Duration,
    /// How many scans of the backlog run at once. Changed items may start as many again.
    threads: usize,
    settling: BTreeMap<ItemId, Settling>,
    /// The same items, by the time at which they are due.
    by_due: BTreeSet<(Instant, ItemId)>,
    /// What a full check has yet to look at.
    backlog: BTreeSet<ItemId>,
    scanning: BTreeMap<ItemId, Scanning>,
}

impl Rescans {
    fn new(settle_time: Duration, threads: usize) -> Self {
        Self {
            settle_time,
            threads,
            settling: BTreeMap::new(),
            by_due: BTreeSet::new(),
            backlog: BTreeSet::new(),
            scanning: BTreeMap::new(),
        }
    }

    fn handle_change(&mut self, id: ItemId, now: Instant) {
        if let Some(scanning) = self.scanning.get_mut(&id) {
            scanning.is_outdated = true;
            return;
        }
        self.backlog.remove(&id);

        let mut first_change = now;
        if let Some(earlier) = self.settling.get(&id) {
            first_change = earlier.first_change;
            self.by_due.remove(&(earlier.due, id.clone()));
        }
        let due = (now + self.settle_time).min(first_change + MAX_WAIT);
        self.settling.insert(id.clone(), Settling { first_change, due });
        self.by_due.insert((due, id));
    }

    pub(super) fn handle_full_check(&mut self, ids: impl IntoIterator<Item = ItemId>) {
        for id in ids {
            if let Some(scanning) = self.scanning.get_mut(&id) {
                scanning.is_outdated = true;
            } else if !self.settling.contains_key(&id) {
                self.backlog.insert(id);
            }
        }
    }

    pub(super) fn handle_done(&mut self, id: ItemId, now: Instant) {
        if self.scanning.remove(&id).is_some_and(|scanning| scanning.is_outdated) {
            self.handle_change(id, now);
        }
    }

    /// The item to scan now, if there is one.
    pub(super) fn poll_start(&mut self, now: Instant) -> Option<ItemId> {
        let id = if self.poll_timeout().is_some_and(|due| due <= now) {
            let (_, id) = self.by_due.pop_first()?;
            self.settling.remove(&id);
            id
        } else if self.scanning.len() < self.threads {
            self.backlog.pop_first()?
        } else {
            return None;
        };
        self.scanning.insert(id.clone(), Scanning::default());
        Some(id)
    }

    /// When the next item that has changed is due, unless there is no room for its scan.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        if self.scanning.len() >= 2 * self.threads {
            return None;
        }
        self.by_due.first().map(|(due, _)| *due)
    }

    /// How many items are being scanned or wait for it.
    pub(super) fn len(&self) -> usize {
        self.settling.len() + self.backlog.len() + self.scanning.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SETTLE: Duration = Duration::from_millis(300);

    fn id(name: &str) -> ItemId {
        name.parse().unwrap()
    }

    #[test]
    fn changes_during_a_scan_make_one_more() {
        let mut rescans = Rescans::new(SETTLE, 2);
        let now = Instant::now();
        rescans.handle_change(id("a"), now);
        assert_eq!(
            (rescans.poll_start(now), rescans.poll_start(now + SETTLE)),
            (None, Some(id("a")))
        );
        for _ in 0..3 {
            rescans.handle_change(id("a"), now);
        }
        assert_eq!(rescans.poll_start(now + MAX_WAIT), None);
        rescans.handle_done(id("a"), now);
        assert_eq!(rescans.poll_start(now + SETTLE), Some(id("a")));
        rescans.handle_done(id("a"), now);
        assert_eq!(rescans.len(), 0);
    }

    #[test]
    fn a_restless_item_waits_but_not_for_ever() {
        let mut rescans = Rescans::new(SETTLE, 2);
        let start = Instant::now();
        let mut times = (0..1000).map(|step| start + step * SETTLE / 2);
        let started = times.find(|now| {
            rescans.handle_change(id("a"), *now);
            rescans.poll_start(*now).is_some()
        });
        assert_eq!(started, Some(start + MAX_WAIT));
    }

    #[test]
    fn a_change_does_not_wait_for_a_full_check() {
        let mut rescans = Rescans::new(SETTLE, 1);
        let now = Instant::now();
        rescans.handle_full_check(["a", "b", "c"].map(id));
        assert_eq!([(); 2].map(|()| rescans.poll_start(now)), [Some(id("a")), None]);
        rescans.handle_change(id("c"), now);
        assert_eq!(rescans.poll_start(now + SETTLE), Some(id("c")));
    }
}
