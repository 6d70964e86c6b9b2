//! One read of the slots of a few minutes, and where it leaves room for a record.

use std::{collections::BTreeMap, time::Instant};

use rand::{Rng, seq::IteratorRandom};

use super::{Config, Record, RequestId, Value, Vault};
use crate::{group::Group, transport::PeerAddr};

/// The holders of a slot may differ. This many of their values are looked at.
const MAX_VALUES: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Bootstrap,
    Publish,
    Merge,
}

/// A slot by its minute and number.
type Place = (u64, u8);

#[derive(Debug)]
pub(super) struct Survey {
    pub(super) purpose: Purpose,
    /// The minute in which it began.
    pub(super) minute: u64,
    slots: u8,
    deadline: Instant,
    pending: BTreeMap<RequestId, Place>,
    /// Each with its record, if it opens.
    values: BTreeMap<Place, Vec<(Value, Option<Record>)>>,
}

impl Survey {
    pub(super) fn new(purpose: Purpose, minute: u64, config: &Config, now: Instant) -> Self {
        let (slots, deadline) = (config.max_bootstrap_records, now + config.read_timeout);
        Self { purpose, minute, slots, deadline, pending: BTreeMap::new(), values: BTreeMap::new() }
    }

    /// One that has found nothing.
    pub(super) fn blank(minute: u64, config: &Config, now: Instant) -> Self {
        Self::new(Purpose::Bootstrap, minute, config, now)
    }

    pub(super) fn expect(&mut self, id: RequestId, minute: u64, number: u8) {
        self.pending.insert(id, (minute, number));
    }

    /// Returns its record, if that is new and sound.
    pub(super) fn handle_value(
        &mut self,
        id: RequestId,
        value: Value,
        vault: &Vault,
    ) -> Option<&Record> {
        let place = *self.pending.get(&id)?;
        let values = self.values.entry(place).or_default();
        if values.len() == MAX_VALUES || values.iter().any(|(known, _)| *known == value) {
            return None;
        }
        let record = vault.open(place.0, &value.bytes);
        values.push_mut((value, record)).1.as_ref()
    }

    /// Returns whether it was the last.
    pub(super) fn handle_read(&mut self, id: RequestId) -> bool {
        self.pending.remove(&id).is_some() && self.pending.is_empty()
    }

    pub(super) fn is_over(&self, now: Instant) -> bool {
        self.pending.is_empty() || self.deadline <= now
    }

    pub(super) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(super) fn records(&self) -> Vec<Record> {
        self.values.values().flatten().filter_map(|(_, record)| record.clone()).collect()
    }

    /// The slot and the sequence number for a record of `own`, unless the minute needs none.
    ///
    /// A node keeps its own record true, or else takes a free slot. If there is none and all are
    /// strangers', it takes one of those, so that no group is kept out by a larger one.
    pub(super) fn place_for(
        &self,
        own: &PeerAddr,
        group: &impl Group,
        rng: &mut impl Rng,
    ) -> Option<(u8, i64)> {
        let values = |number| self.values.get(&(self.minute, number)).into_iter().flatten();
        let publishers =
            |number| values(number).filter_map(|(_, record)| Some(&record.as_ref()?.addr));
        let numbers = || 0..self.slots;
        if numbers().flat_map(publishers).any(|addr| addr == own) {
            return None;
        }
        let stale = numbers().find(|number| publishers(*number).any(|addr| addr.id() == own.id()));
        let free = numbers().filter(|number| values(*number).next().is_none()).choose(rng);
        let is_kept_out = !numbers().flat_map(publishers).any(|addr| group.contains(addr.id()));
        let number = stale.or(free).or_else(|| numbers().filter(|_| is_kept_out).choose(rng))?;
        let seq = values(number).map(|(value, _)| value.seq).max().unwrap_or(0);
        Some((number, seq.saturating_add(1)))
    }
}
