//! Where the parts of a library report to: events and counters for the program, and changes for the
//! task that publishes this node's list.

use std::sync::{
    Mutex, MutexGuard,
    atomic::{AtomicBool, Ordering},
};

use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    event::{Event, Events},
    status::Counters,
};

/// How far a reader of events may fall behind.
const BACKLOG: usize = 1024;

#[derive(Debug)]
pub(crate) struct Reports {
    /// Counts the times that this node's own list may have changed.
    changes: watch::Sender<u64>,
    /// Whether one of those changes, since the last revision, was to the items on the disk.
    has_local_change: AtomicBool,
    events: broadcast::Sender<Event>,
    counters: Mutex<Counters>,
}

impl Reports {
    pub(crate) fn new() -> Self {
        Self {
            changes: watch::Sender::new(0),
            has_local_change: AtomicBool::new(false),
            events: broadcast::Sender::new(BACKLOG),
            counters: Mutex::default(),
        }
    }

    /// This node's own list may have changed.
    pub(crate) fn note_change(&self) {
        self.changes.send_modify(|count| *count += 1);
    }

    /// An item on the disk has changed. The program's event for that waits for the next revision
    /// of the list, so that a scan of many items makes few events.
    pub(crate) fn note_local_change(&self) {
        self.has_local_change.store(true, Ordering::Release);
        self.note_change();
    }

    /// Whether an item on the disk has changed since the last call.
    pub(crate) fn take_local_change(&self) -> bool {
        self.has_local_change.swap(false, Ordering::AcqRel)
    }

    /// The number of changes so far, and word of each new one.
    pub(crate) fn changes(&self) -> watch::Receiver<u64> {
        self.changes.subscribe()
    }

    pub(crate) fn send(&self, event: Event) {
        // Sending fails only if nobody listens.
        self.events.send(event).ok();
    }

    pub(crate) fn events(&self, stop: CancellationToken) -> Events {
        Events::new(self.events.subscribe(), stop)
    }

    pub(crate) fn counters(&self) -> MutexGuard<'_, Counters> {
        self.counters.lock().expect("no holder of the lock panics")
    }

    /// Counts a delta of so many bytes that was sent.
    pub(crate) fn count_delta(&self, len: usize) {
        let mut counters = self.counters();
        counters.deltas_sent += 1;
        counters.delta_bytes_sent += len as u64;
    }
}
