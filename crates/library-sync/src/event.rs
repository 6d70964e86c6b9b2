//! What a library tells its application.

use std::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering},
};

use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    ActiveOperation,
    transport::{self, internal::new_events},
};

/// How far a reader of events may fall behind.
const BACKLOG: usize = 1024;

/// Something has changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", content = "detail", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// An item here came, went, changed, or was installed or uninstalled. Or the folder was switched.
    LocalLibraryChanged,
    /// What the other members offer has changed.
    PeerLibrariesChanged,
    /// An operation began or ended, and these are under way now.
    ActiveOperationsChanged(Vec<ActiveOperation>),
    /// Why the library's folder cannot be read, or `None` once it can again.
    LibraryProblem(Option<String>),
    /// Events were dropped because they were not read. Read the state anew.
    Lagged,
}

/// The changes in a library.
#[derive(Debug)]
pub struct Events {
    events: transport::Events<Event>,
    stop: CancellationToken,
}

impl Events {
    /// Waits for the next event. There is none once the library has stopped. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Event> {
        self.stop.run_until_cancelled(self.events.next()).await?
    }
}

/// What a library has done since it started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
    /// How many bytes were hashed for the index, or to resume a download.
    pub bytes_hashed: u64,
    /// How many bytes of content were sent to other members.
    pub bytes_served: u64,
    /// How many deltas were broadcast, or sent to a member that asked.
    pub deltas_sent: u64,
    /// How many bytes those had.
    pub delta_bytes_sent: u64,
    /// How many times the whole list was sent.
    pub snapshots_sent: u64,
    /// How many times a member was asked for its list.
    pub hellos_sent: u64,
}

impl Counters {
    pub(crate) fn note_delta(&mut self, len: usize) {
        self.deltas_sent += 1;
        self.delta_bytes_sent += len as u64;
    }
}

/// Where the parts of a library report to.
#[derive(Debug)]
pub(crate) struct Reports {
    /// Rises whenever this node's own list may have changed.
    pub(crate) changes: watch::Sender<u64>,
    has_local_change: AtomicBool,
    events: broadcast::Sender<Event>,
    counters: Mutex<Counters>,
}

impl Reports {
    pub(crate) fn new() -> Self {
        let (changes, has_local_change, counters) = Default::default();
        Self { changes, has_local_change, events: broadcast::Sender::new(BACKLOG), counters }
    }

    pub(crate) fn note_change(&self) {
        self.changes.send_modify(|count| *count += 1);
    }

    /// The event waits for the next revision, so that a scan of many items makes few.
    pub(crate) fn note_local_change(&self) {
        self.has_local_change.store(true, Ordering::Release);
        self.note_change();
    }

    pub(crate) fn take_local_change(&self) -> bool {
        self.has_local_change.swap(false, Ordering::AcqRel)
    }

    pub(crate) fn send(&self, event: Event) {
        self.events.send(event).ok();
    }

    pub(crate) fn events(&self, stop: CancellationToken) -> Events {
        Events { events: new_events(Some(self.events.subscribe()), Some(Event::Lagged)), stop }
    }

    pub(crate) fn count<T>(&self, change: impl FnOnce(&mut Counters) -> T) -> T {
        change(&mut self.counters.lock().expect("no holder panics"))
    }
}
