//! The registry's records in memory, with their bounds and their index.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    kd_index::KdIndex,
    record::{Record, RegistryError},
};
use crate::{RegistryConfig, identity::PeerId};

/// A full table drops one record in this many at once, so that not every newcomer costs a sort.
const EVICTION_DIVISOR: usize = 64;

#[derive(Debug, Default)]
pub(super) struct RecordTable {
    /// The `connected` field of these records means nothing. Copies get it from the set below.
    records: BTreeMap<PeerId, Record>,
    connected: BTreeSet<PeerId>,
    /// A change drops the index, and the next selection builds it. So a burst of changes costs one
    /// build.
    index: Option<Arc<KdIndex>>,
    /// Whether the records have changed since they were last taken to be written.
    is_unsaved: bool,
}

impl RecordTable {
    pub(super) fn from_saved(records: Vec<Record>) -> Self {
        let records = records.into_iter().map(|record| (record.id, record)).collect();
        Self { records, ..Self::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn get(&self, id: PeerId) -> Option<Record> {
        self.records.get(&id).map(|record| self.copy(record))
    }

    pub(super) fn list(&self) -> Vec<Record> {
        self.records.values().map(|record| self.copy(record)).collect()
    }

    /// The index of the present records, which is built first if need be.
    pub(super) fn index(&mut self, config: &RegistryConfig) -> Arc<KdIndex> {
        let build = || Arc::new(KdIndex::new(self.records.values(), config));
        self.index.get_or_insert_with(build).clone()
    }

    #[cfg(test)]
    pub(super) fn has_index(&self) -> bool {
        self.index.is_some()
    }

    /// Gives an unknown peer a blank record. It fails if the operator's records fill the table.
    pub(super) fn ensure_record(
        &mut self,
        id: PeerId,
        config: &RegistryConfig,
    ) -> Result<(), RegistryError> {
        if self.records.contains_key(&id) {
            return Ok(());
        }
        if self.len() >= config.max_peers {
            self.drop_stalest(config.max_peers / EVICTION_DIVISOR + 1, |_| true);
        }
        if self.len() >= config.max_peers {
            return Err(RegistryError::Full);
        }
        self.insert(Record::new(id, config.initial_reliability));
        Ok(())
    }

    pub(super) fn insert(&mut self, record: Record) {
        self.records.insert(record.id, record);
        self.mark_changed();
    }

    pub(super) fn remove(&mut self, id: PeerId) -> Option<Record> {
        let removed = self.records.remove(&id)?;
        self.mark_changed();
        Some(self.copy(&removed))
    }

    /// Changes a record in place, without a check.
    pub(super) fn measure(&mut self, id: PeerId, change: impl FnOnce(&mut Record)) {
        let Some(record) = self.records.get_mut(&id) else { return };
        let figures = record.figures();
        change(record);

        // Many measurements repeat the last one, and then the index still holds.
        if record.figures() != figures {
            self.index = None;
        }
        self.is_unsaved = true;
    }

    pub(super) fn set_connected(&mut self, peers: BTreeSet<PeerId>) {
        self.connected = peers;
    }

    /// Keeps at most `max_departed` of the discovered peers that are not listed.
    pub(super) fn prune_departed(
        &mut self,
        max_departed: usize,
        is_listed: impl Fn(PeerId) -> bool,
    ) {
        let departed = self.discovered().filter(|record| !is_listed(record.id)).count();
        if departed > max_departed {
            self.drop_stalest(departed - max_departed, |id| !is_listed(id));
        }
    }

    /// All records, if any has changed since the last call. They then count as saved.
    pub(super) fn take_unsaved(&mut self) -> Option<Vec<Record>> {
        // The flag is cleared before the write and not after it, so a change during the write sets
        // it again.
        if !self.is_unsaved {
            return None;
        }
        self.is_unsaved = false;
        Some(self.records.values().cloned().collect())
    }

    pub(super) fn mark_unsaved(&mut self) {
        self.is_unsaved = true;
    }

    fn mark_changed(&mut self) {
        self.index = None;
        self.is_unsaved = true;
    }

    fn copy(&self, record: &Record) -> Record {
        Record { connected: self.connected.contains(&record.id), ..record.clone() }
    }

    /// The records that the operator did not add. Only these are ever dropped unasked.
    fn discovered(&self) -> impl Iterator<Item = &Record> {
        self.records.values().filter(|record| !record.added_by_operator)
    }

    /// Drops the `count` discovered peers that were seen longest ago, of those that pass `may_go`.
    fn drop_stalest(&mut self, count: usize, may_go: impl Fn(PeerId) -> bool) {
        // A peer that was never seen has `None`, which sorts first.
        let mut by_last_seen: Vec<(Option<u64>, PeerId)> = self
            .discovered()
            .filter(|record| may_go(record.id))
            .map(|record| (record.last_seen, record.id))
            .collect();
        by_last_seen.sort_unstable();

        for (_, id) in by_last_seen.into_iter().take(count) {
            self.remove(id);
        }
    }
}
