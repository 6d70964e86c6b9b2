//! What the handles and the driver share: the protocol, and the signals between them.

use std::{
    collections::HashSet,
    sync::{Mutex, MutexGuard},
};

use tokio::sync::Notify;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{identity::PeerId, proto::Protocol};

#[derive(Debug)]
pub(crate) struct Shared {
    protocol: Mutex<Protocol>,
    /// The contacts given to `join` whose first try is under way. Only the failure of a first try
    /// is worth a warning, since the tries go on for as long as the node runs.
    first_tries: Mutex<HashSet<PeerId>>,
    wake_driver: Notify,
    driver_stopped: CancellationToken,
}

impl Shared {
    pub(crate) fn new(protocol: Protocol) -> Self {
        Self {
            protocol: Mutex::new(protocol),
            first_tries: Mutex::default(),
            wake_driver: Notify::new(),
            driver_stopped: CancellationToken::new(),
        }
    }

    /// Locks the protocol. After an input that can make outputs, call [`Self::wake_driver`].
    pub(crate) fn protocol(&self) -> MutexGuard<'_, Protocol> {
        self.protocol.lock().expect("the protocol does not panic")
    }

    pub(crate) fn begin_first_try(&self, contact: PeerId) {
        self.first_tries().insert(contact);
    }

    /// Returns whether the first try to join `peer` was under way.
    pub(crate) fn end_first_try(&self, peer: PeerId) -> bool {
        self.first_tries().remove(&peer)
    }

    /// Makes the driver take the protocol's outputs, and read its deadline again.
    pub(crate) fn wake_driver(&self) {
        self.wake_driver.notify_one();
    }

    pub(super) async fn driver_woken(&self) {
        self.wake_driver.notified().await;
    }

    /// Waits until the driver's task has ended.
    pub(crate) async fn driver_stopped(&self) {
        self.driver_stopped.cancelled().await;
    }

    /// The driver holds this while it runs, so that even a panic ends [`Self::driver_stopped`].
    pub(super) fn driver_stop_guard(&self) -> DropGuard {
        self.driver_stopped.clone().drop_guard()
    }

    fn first_tries(&self) -> MutexGuard<'_, HashSet<PeerId>> {
        self.first_tries.lock().expect("no holder panics")
    }
}
