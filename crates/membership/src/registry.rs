//! The peer registry: the peers that this node knows, and which of them to ask for work.
//!
//! # How it works
//!
//! The member list says who is in the cluster at this moment. The registry holds what this node has
//! learnt about each peer, and outlasts a restart. Each [`Record`] has four figures: ping, hops,
//! distance and reliability. Weighted, they make a point in four dimensions, and the best peers are
//! those nearest the origin ([`kd_index`]).
//!
//! # Inputs and outputs
//!
//! The operator and the application change records through the public methods. The driver enters
//! the members and neighbours with [`Registry::upsert`], and their figures with
//! [`Registry::measure`]. Every query returns copies.
//!
//! # When it is written
//!
//! The registry has no task of its own, and writes only in [`Registry::flush`] and when its last
//! clone is dropped. An edit wakes [`Registry::changed`], so that the driver flushes soon. A
//! measurement wakes nobody, and goes to the disk with the next flush.
//!
//! # Invariants
//!
//! - The admission's [`added`](crate::Policy::added) peers are those whose record says that the
//!   operator added them. Such a record is never dropped to make room.
//! - Every figure is a finite number from 0 up, so that distances can be compared.
//! - A change that is refused leaves the record as it was.
//! - The file's lock is taken before the table's, and the table is not locked during a write.

mod kd_index;
mod peers_file;
mod record;
mod record_table;
#[cfg(test)]
mod registry_tests;

use std::{
    cmp::Reverse,
    collections::BTreeSet,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
};

use tokio::sync::Notify;

pub use self::record::{Outcome, Record, RegistryError};
use self::{peers_file::PeersFile, record::MAX_RELIABILITY, record_table::RecordTable};
use crate::{
    Admission, RegistryConfig,
    identity::{PeerId, store::StoreError},
    transport::PeerAddr,
};

/// The records of peers. Clones are cheap and share the records. Any thread may call it, and every
/// record that it returns is a copy.
#[derive(Debug, Clone)]
pub struct Registry(Arc<RegistryInner>);

#[derive(Debug)]
struct RegistryInner {
    config: RegistryConfig,
    admission: Admission,
    table: Mutex<RecordTable>,
    /// `None` for a registry in memory. The lock keeps an older copy from overwriting a newer one.
    file: Option<Mutex<PeersFile>>,
    /// Notified at each change that is to be written soon.
    changed: Notify,
}

impl Registry {
    pub(crate) fn in_memory(config: RegistryConfig, admission: Admission) -> Self {
        Self::new(config, admission, RecordTable::default(), None)
    }

    /// Loads the records at `path`, and writes later changes there.
    pub(crate) fn open(
        path: PathBuf,
        config: RegistryConfig,
        admission: Admission,
    ) -> Result<Self, StoreError> {
        let (file, records) = PeersFile::open(path)?;
        for record in records.iter().filter(|record| record.added_by_operator) {
            admission.set_added(record.id, true);
        }
        Ok(Self::new(config, admission, RecordTable::from_saved(records), Some(file)))
    }

    fn new(
        config: RegistryConfig,
        admission: Admission,
        table: RecordTable,
        file: Option<PeersFile>,
    ) -> Self {
        Self(Arc::new(RegistryInner {
            config,
            admission,
            table: Mutex::new(table),
            file: file.map(Mutex::new),
            changed: Notify::new(),
        }))
    }

    /// Adds a peer on the operator's word, which also admits it in the allowlist mode.
    ///
    /// A peer that is already known keeps its figures, and takes the new address if that has any
    /// socket. To have the change on the disk at once, call [`flush`](Self::flush).
    pub fn add(&self, addr: PeerAddr) -> Result<(), RegistryError> {
        self.upsert(addr, |record| record.added_by_operator = true)
    }

    /// Replaces a peer's record.
    pub fn update(&self, record: Record) -> Result<(), RegistryError> {
        self.edit(record.id, |old| *old = record)
    }

    /// Removes a peer's record and returns it. A peer that is alive will be discovered again.
    ///
    /// To have the change on the disk at once, call [`flush`](Self::flush).
    pub fn remove(&self, id: PeerId) -> Option<Record> {
        let mut table = self.0.table();
        let removed = table.remove(id)?;
        self.0.admission.set_added(id, false);
        self.0.changed.notify_one();
        Some(removed)
    }

    /// A peer's record.
    pub fn get(&self, id: PeerId) -> Option<Record> {
        self.0.table().get(id)
    }

    /// All records, in the order of ids.
    pub fn list(&self) -> Vec<Record> {
        self.0.table().list()
    }

    /// How many records there are.
    pub fn count(&self) -> usize {
        self.0.table().len()
    }

    /// The records of the peers that are connected.
    pub fn connected(&self) -> Vec<Record> {
        self.list().into_iter().filter(|record| record.connected).collect()
    }

    /// All records, the most reliable first.
    pub fn by_reliability(&self) -> Vec<Record> {
        let mut records = self.list();
        records.sort_by_key(|record| Reverse(record.reliability));
        records
    }

    /// The `count` best peers, the best first.
    ///
    /// The best are those nearest the origin in [weighted](RegistryConfig::ping_weight) ping, hops,
    /// distance and unreliability. Peers that are equally near come in the order of ids.
    pub fn best(&self, count: usize) -> Vec<Record> {
        self.best_where(count, |_| true)
    }

    /// Like [`best`](Self::best), but only among the peers that pass `filter`. The filter may be
    /// called more than once for a peer.
    pub fn best_where(&self, count: usize, mut filter: impl FnMut(&Record) -> bool) -> Vec<Record> {
        // The search holds no lock, so the filter is free to call the registry.
        let index = self.0.table().index(&self.0.config);
        index.nearest(count, |id| self.get(id).filter(&mut filter))
    }

    /// Sets a peer's ping in milliseconds, until the next one is measured.
    pub fn set_ping(&self, id: PeerId, ms: f64) -> Result<(), RegistryError> {
        self.edit(id, |record| record.observe_ping(ms))
    }

    /// Sets a peer's distance in the overlay, until its next broadcast shows another.
    pub fn set_hops(&self, id: PeerId, hops: u16) -> Result<(), RegistryError> {
        self.edit(id, |record| record.observe_hops(hops))
    }

    /// Sets a peer's distance in kilometres. It is worked out anew if both ends have a location.
    pub fn set_distance(&self, id: PeerId, km: f64) -> Result<(), RegistryError> {
        self.edit(id, |record| record.observe_distance(km))
    }

    /// Sets a peer's reliability, clamped to the range from 0 to 100.
    pub fn set_reliability(&self, id: PeerId, reliability: i32) -> Result<(), RegistryError> {
        let reliability = reliability.clamp(0, MAX_RELIABILITY.into()) as u8;
        self.edit(id, |record| record.reliability = reliability)
    }

    /// Moves a peer's reliability by how a request to it ended. An unknown peer is ignored.
    pub fn report(&self, id: PeerId, outcome: Outcome) {
        self.measure(id, |record| record.apply_outcome(outcome, &self.0.config));
    }

    /// Writes any changes, and blocks until they are on the disk. Dropping the last clone does so
    /// too.
    pub fn flush(&self) -> Result<(), StoreError> {
        self.0.flush()
    }

    pub(crate) fn config(&self) -> &RegistryConfig {
        &self.0.config
    }

    /// Waits for a change that is to be written soon.
    pub(crate) async fn changed(&self) {
        self.0.changed.notified().await;
    }

    /// Whether the file lists no peer, so that a restart would find nobody to join.
    pub(crate) fn is_file_empty(&self) -> bool {
        // An async task calls this, so it must not wait for a write that holds the lock.
        let Some(file) = &self.0.file else { return false };
        file.try_lock().is_ok_and(|file| file.is_empty())
    }

    /// Makes sure that the peer has a record, and changes that record.
    pub(crate) fn upsert(
        &self,
        addr: PeerAddr,
        change: impl FnOnce(&mut Record),
    ) -> Result<(), RegistryError> {
        let id = addr.id();
        let mut table = self.0.table();
        table.ensure_record(id, &self.0.config)?;
        self.edit_locked(&mut table, id, |record| {
            record.offer_addr(addr);
            change(record);
        })
    }

    /// Notes a figure that changes all the time, and so is not worth a write of its own. An unknown
    /// peer is ignored.
    pub(crate) fn measure(&self, id: PeerId, change: impl FnOnce(&mut Record)) {
        self.0.table().measure(id, change);
    }

    pub(crate) fn set_connected(&self, peers: BTreeSet<PeerId>) {
        self.0.table().set_connected(peers);
    }

    /// Of the discovered peers that are not in the member list, keeps only the latest seen.
    pub(crate) fn prune_departed(&self, is_listed: impl Fn(PeerId) -> bool) {
        self.0.table().prune_departed(self.0.config.max_departed, is_listed);
    }

    fn edit(&self, id: PeerId, change: impl FnOnce(&mut Record)) -> Result<(), RegistryError> {
        self.edit_locked(&mut self.0.table(), id, change)
    }

    fn edit_locked(
        &self,
        table: &mut RecordTable,
        id: PeerId,
        change: impl FnOnce(&mut Record),
    ) -> Result<(), RegistryError> {
        // The change is made on a copy, so that one which is refused leaves no trace.
        let mut record = table.get(id).ok_or(RegistryError::Unknown(id))?;
        let was_added = record.added_by_operator;
        change(&mut record);
        record.clamp_and_check()?;

        // The admission changes under the table's lock, so two edits reach both in the same order.
        if record.added_by_operator != was_added {
            self.0.admission.set_added(id, record.added_by_operator);
        }
        table.insert(record);
        self.0.changed.notify_one();
        Ok(())
    }
}

impl RegistryInner {
    fn table(&self) -> MutexGuard<'_, RecordTable> {
        self.table.lock().expect("no holder panics")
    }

    fn flush(&self) -> Result<(), StoreError> {
        let Some(file) = &self.file else { return Ok(()) };
        let mut file = file.lock().expect("no holder panics");
        let Some(records) = self.table().take_unsaved() else { return Ok(()) };

        let result = file.write(&records);
        if result.is_err() {
            // The next flush has to try again, even if nothing changes until then.
            self.table().mark_unsaved();
        }
        result
    }
}

impl Drop for RegistryInner {
    fn drop(&mut self) {
        if let Err(error) = self.flush() {
            tracing::warn!("cannot remember the peers: {error}");
        }
    }
}
