//! What the handles and the driver both reach.

use std::sync::{
    Mutex, MutexGuard,
    atomic::{AtomicBool, AtomicU64},
};

use tokio_util::sync::CancellationToken;

use crate::{Counters, identity::PeerId, subscription::Subscribers, validator::Validators};

/// What the driver last showed of its state, for the handles to read.
#[derive(Debug, Default)]
pub(crate) struct Status {
    pub(crate) counters: Counters,
    /// The neighbours that are eager in the shared tree.
    pub(crate) tree: Vec<PeerId>,
}

#[derive(Debug)]
pub(crate) struct Shared {
    /// The epoch in which this node signs.
    pub(crate) epoch: AtomicU64,
    /// A handle cancels this to ask for a shutdown.
    pub(crate) stopping: CancellationToken,
    /// The driver cancels this when it is gone.
    pub(crate) stopped: CancellationToken,
    /// Whether the neighbours had taken every message by then.
    pub(crate) flushed: AtomicBool,
    pub(crate) validators: Validators,
    subscribers: Mutex<Subscribers>,
    status: Mutex<Status>,
}

impl Shared {
    pub(crate) fn new(epoch: u64) -> Self {
        Self {
            epoch: AtomicU64::new(epoch),
            stopping: CancellationToken::new(),
            stopped: CancellationToken::new(),
            flushed: AtomicBool::new(false),
            validators: Validators::default(),
            subscribers: Mutex::default(),
            status: Mutex::default(),
        }
    }

    pub(crate) fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().expect("no holder panics")
    }

    pub(crate) fn subscribers(&self) -> MutexGuard<'_, Subscribers> {
        self.subscribers.lock().expect("no holder panics")
    }
}
