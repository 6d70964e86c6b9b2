//! Writes the store while the node runs.
//!
//! An edit of the registry is written after a short delay, so that a burst of edits becomes one
//! write. The measurements and the scores change all the time, and are written at a long interval.
//! The admission is not written here, since each change to it writes its own file.

use std::sync::Arc;

use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep, timeout_at},
};

use super::shared::Shared;
use crate::Store;

pub(super) struct Autosave {
    store: Arc<Store>,
    shared: Arc<Shared>,
}

impl Autosave {
    pub(super) fn new(store: Arc<Store>, shared: Arc<Shared>) -> Self {
        Self { store, shared }
    }

    /// Keeps the files up to date. It never returns.
    pub(super) async fn run(&self) {
        if !self.store.is_durable() {
            return std::future::pending().await;
        }

        let interval = self.store.registry().config().measurement_save_interval;
        loop {
            self.save_edits_until(Instant::now() + interval).await;
            self.save_all().await;
        }
    }

    /// Writes the registry and the scores.
    pub(super) async fn save_all(&self) {
        if !self.store.is_durable() {
            return;
        }
        let scores = self.shared.protocol().saved_scores(std::time::Instant::now());
        self.write(|store| {
            store.save_registry();
            store.save_scores(scores);
        })
        .await;
    }

    async fn save_edits_until(&self, deadline: Instant) {
        let registry = self.store.registry();
        while timeout_at(deadline, registry.changed()).await.is_ok() {
            // The first peer is the node's way back after a crash, so its write is not delayed.
            if !registry.is_file_empty() {
                sleep(registry.config().save_delay).await;
            }
            self.write(Store::save_registry).await;

            // `timeout_at` prefers a waiting edit to its deadline, so steady edits would otherwise
            // keep the scores from ever being written.
            if deadline <= Instant::now() {
                break;
            }
        }
    }

    /// Runs a write off the async threads. The write logs its own failure.
    async fn write(&self, write: impl FnOnce(&Store) + Send + 'static) {
        let store = self.store.clone();
        spawn_blocking(move || write(&store)).await.ok();
    }
}
