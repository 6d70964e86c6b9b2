//! The peers that this node knows, and which of them to ask for work.

mod record;
mod select;
mod storage;
#[cfg(test)]
mod tests;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, UNIX_EPOCH},
};

use tokio::sync::Notify;

pub use self::record::{Outcome, Record, RegistryError};
use self::{select::Index, storage::File};
use crate::{Admission, RegistryConfig, identity::PeerId, transport::PeerAddr};

/// The records of peers. Clones are cheap and share it, any thread may call it, and what it returns
/// are copies.
#[derive(Debug, Clone)]
pub struct Registry(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    config: RegistryConfig,
    admission: Admission,
    table: Mutex<Table>,
    /// The lock puts writers in turn.
    file: Mutex<Option<File>>,
    /// There is a change that is to be written soon.
    changed: Notify,
}

#[derive(Debug, Default)]
struct Table {
    records: BTreeMap<PeerId, Record>,
    connected: BTreeSet<PeerId>,
    /// Built by the first selection after a change.
    index: Option<Arc<Index>>,
    unsaved: bool,
}

impl Table {
    fn copy(&self, record: &Record) -> Record {
        Record { connected: self.connected.contains(&record.id), ..record.clone() }
    }

    fn touch(&mut self) {
        (self.index, self.unsaved) = (None, true);
    }

    /// Drops the `count` discovered peers seen longest ago, of those that `may_go`.
    fn drop_stalest(&mut self, count: usize, may_go: impl Fn(PeerId) -> bool) {
        let discovered = self.records.values().filter(|r| !r.added_by_operator && may_go(r.id));
        let mut stale: Vec<_> = discovered.map(|record| (record.last_seen, record.id)).collect();
        stale.sort_unstable();
        for (_, id) in stale.into_iter().take(count) {
            self.records.remove(&id);
            self.touch();
        }
    }
}

impl Registry {
    pub(crate) fn new(config: RegistryConfig, admission: Admission) -> Self {
        let (table, file, changed) = Default::default();
        Self(Arc::new(Shared { config, admission, table, file, changed }))
    }

    /// Adds a peer on the operator's word, which also admits it in the allowlist mode. A peer that
    /// is already known keeps its figures, and takes the address if that has any socket. To have it
    /// on the disk at once, [flush](Self::flush).
    pub fn add(&self, addr: PeerAddr) -> Result<(), RegistryError> {
        self.upsert(addr, |record| record.added_by_operator = true)
    }

    /// Replaces a peer's record.
    pub fn update(&self, record: Record) -> Result<(), RegistryError> {
        self.set(record.id, |old| *old = record)
    }

    /// Removes a peer's record and returns it. A peer that is alive will be discovered again. To
    /// have that on the disk at once, [flush](Self::flush).
    pub fn remove(&self, id: PeerId) -> Option<Record> {
        let mut table = self.table();
        let removed = table.records.remove(&id)?;
        table.touch();
        self.0.admission.set_added(id, false);
        self.0.changed.notify_one();
        Some(table.copy(&removed))
    }

    /// A peer's record.
    pub fn get(&self, id: PeerId) -> Option<Record> {
        let table = self.table();
        table.records.get(&id).map(|record| table.copy(record))
    }

    /// All records, in the order of ids.
    pub fn list(&self) -> Vec<Record> {
        let table = self.table();
        table.records.values().map(|record| table.copy(record)).collect()
    }

    /// How many records there are.
    pub fn count(&self) -> usize {
        self.table().records.len()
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

    /// The `count` best peers, the best first: those nearest the origin in
    /// [weighted](RegistryConfig::ping_weight) ping, hops, distance and unreliability. Equals go by id.
    pub fn best(&self, count: usize) -> Vec<Record> {
        self.best_where(count, |_| true)
    }

    /// The same, among the peers that pass `filter`. It may be called more than once for a peer.
    pub fn best_where(&self, count: usize, mut filter: impl FnMut(&Record) -> bool) -> Vec<Record> {
        let index = {
            let Table { records, index, .. } = &mut *self.table();
            index.get_or_insert_with(|| Index::new(records.values(), &self.0.config).into()).clone()
        };
        index.nearest(count, |id| self.get(id).filter(&mut filter))
    }

    /// Sets the ping in milliseconds, until the next is measured.
    pub fn set_ping(&self, id: PeerId, ms: f64) -> Result<(), RegistryError> {
        self.set(id, |record| record.seen().ping_ms = Some(ms))
    }

    /// Sets the distance in the overlay, until the next broadcast shows another.
    pub fn set_hops(&self, id: PeerId, hops: u16) -> Result<(), RegistryError> {
        self.set(id, |record| record.seen().hops = Some(hops))
    }

    /// Sets the distance in kilometres. It is worked out anew if both ends have a location.
    pub fn set_distance(&self, id: PeerId, km: f64) -> Result<(), RegistryError> {
        self.set(id, |record| record.seen().geo_km = Some(km))
    }

    /// Sets the reliability, clamped to 0 to 100.
    pub fn set_reliability(&self, id: PeerId, reliability: i32) -> Result<(), RegistryError> {
        self.set(id, |record| record.reliability = reliability.clamp(0, 100) as u8)
    }

    /// Moves a peer's reliability by how a request to it ended. An unknown peer is ignored.
    pub fn report(&self, id: PeerId, outcome: Outcome) {
        self.measure(id, |record| record.apply(outcome, &self.0.config));
    }

    pub(crate) fn config(&self) -> &RegistryConfig {
        &self.0.config
    }

    /// Waits for a change that is to be written soon.
    pub(crate) async fn changed(&self) {
        self.0.changed.notified().await;
    }

    /// Makes sure that the peer has a record, and changes it.
    pub(crate) fn upsert(
        &self,
        addr: PeerAddr,
        change: impl FnOnce(&mut Record),
    ) -> Result<(), RegistryError> {
        let (mut table, id, max) = (self.table(), addr.id(), self.0.config.max_peers);
        if !table.records.contains_key(&id) {
            if table.records.len() >= max {
                // Several at once, so that not every newcomer costs a sort.
                table.drop_stalest(max / 64 + 1, |_| true);
            }
            if table.records.len() >= max {
                return Err(RegistryError::Full);
            }
            table.records.insert(id, Record::new(id, self.0.config.initial_reliability));
        }
        self.edit(&mut table, id, |record| {
            let loses_sockets = addr.sockets().is_empty() && !record.addr.sockets().is_empty();
            if !addr.is_id_only() && !loses_sockets {
                record.addr = addr;
            }
            change(record);
        })
    }

    /// Notes a figure that changes all the time, and so is not worth a write of its own.
    pub(crate) fn measure(&self, id: PeerId, change: impl FnOnce(&mut Record)) {
        let mut table = self.table();
        let Some(record) = table.records.get_mut(&id) else { return };
        let before = record.figures();
        change(record);
        if record.figures() != before {
            table.index = None;
        }
        table.unsaved = true;
    }

    pub(crate) fn set_connected(&self, peers: BTreeSet<PeerId>) {
        self.table().connected = peers;
    }

    /// Keeps only the latest of the discovered peers that are no longer listed.
    pub(crate) fn prune(&self, is_listed: impl Fn(PeerId) -> bool) {
        let mut table = self.table();
        let departed = table.records.values().filter(|r| !r.added_by_operator && !is_listed(r.id));
        let excess = departed.count().saturating_sub(self.0.config.max_departed);
        if excess > 0 {
            table.drop_stalest(excess, |id| !is_listed(id));
        }
    }

    fn set(&self, id: PeerId, change: impl FnOnce(&mut Record)) -> Result<(), RegistryError> {
        self.edit(&mut self.table(), id, change)
    }

    fn edit(
        &self,
        table: &mut Table,
        id: PeerId,
        change: impl FnOnce(&mut Record),
    ) -> Result<(), RegistryError> {
        let record = table.records.get_mut(&id).ok_or(RegistryError::Unknown(id))?;
        let mut changed = record.clone();
        change(&mut changed);
        changed.check()?;
        if record.added_by_operator != changed.added_by_operator {
            self.0.admission.set_added(id, changed.added_by_operator);
        }
        *record = changed;
        table.touch();
        self.0.changed.notify_one();
        Ok(())
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.table.lock().expect("no holder panics")
    }
}

pub(crate) fn unix_time() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}
