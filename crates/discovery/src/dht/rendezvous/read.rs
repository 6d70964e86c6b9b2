//! One read of all slots of a few minutes, and which slot it leaves for this node's record.

use std::{collections::BTreeMap, time::Instant};

use rand::{Rng, seq::IteratorRandom};

use super::{
    item::{RequestId, Value},
    keys::Keys,
    record::Record,
};
use crate::{dht::dht_config::Config, group::Group, transport::PeerAddr};

/// The DHT nodes that store a slot may have different values. This many of those are looked at.
const MAX_VALUES: usize = 4;

/// Which part of the rendezvous has asked for a read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Bootstrap,
    Publish,
    Merge,
}

/// Whether a read is the first that its part asks for, which takes in other minutes than the rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    First,
    Later,
}

/// A slot, by its Unix minute and its number in that minute.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) minute: u64,
    pub(super) number: u8,
}

/// Where to put a record: the number of a slot, and a sequence number that replaces what is there.
#[derive(Debug, Clone, Copy)]
pub(super) struct Target {
    pub(super) number: u8,
    pub(super) seq: i64,
}

#[derive(Debug)]
struct Found {
    value: Value,
    /// The record in it, if it opens. A value that does not open still takes up its slot.
    record: Option<Record>,
}

#[derive(Debug)]
pub(super) struct Read {
    pub(super) purpose: Purpose,
    /// The Unix minute in which it began.
    pub(super) minute: u64,
    slots_per_minute: u8,
    deadline: Instant,
    pending: BTreeMap<RequestId, Place>,
    found: BTreeMap<Place, Vec<Found>>,
}

impl Read {
    pub(super) fn new(purpose: Purpose, minute: u64, config: &Config, now: Instant) -> Self {
        Self {
            purpose,
            minute,
            slots_per_minute: config.max_bootstrap_records,
            deadline: now + config.read_timeout,
            pending: BTreeMap::new(),
            found: BTreeMap::new(),
        }
    }

    pub(super) fn add_get(&mut self, id: RequestId, place: Place) {
        self.pending.insert(id, place);
    }

    /// Takes a value of one of this read's gets. Returns its record, if that is new and authentic.
    pub(super) fn handle_value(
        &mut self,
        id: RequestId,
        value: Value,
        keys: &Keys,
    ) -> Option<&Record> {
        let place = *self.pending.get(&id)?;
        let found = self.found.entry(place).or_default();
        // Several DHT nodes answer each get, mostly with the same value, which is opened only once.
        if found.len() == MAX_VALUES || found.iter().any(|known| known.value == value) {
            return None;
        }

        let record = keys.open(place.minute, &value.bytes);
        found.push(Found { value, record });
        found.last()?.record.as_ref()
    }

    /// Notes that a get has ended, and returns whether it was this read's last.
    pub(super) fn end_get(&mut self, id: RequestId) -> bool {
        let was_pending = self.pending.remove(&id).is_some();
        was_pending && self.pending.is_empty()
    }

    pub(super) fn is_over(&self, now: Instant) -> bool {
        self.pending.is_empty() || self.deadline <= now
    }

    pub(super) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(super) fn records(&self) -> Vec<Record> {
        self.found.values().flatten().filter_map(|found| found.record.clone()).collect()
    }

    /// Picks the slot for a record of the address `own`, unless the minute needs none.
    ///
    /// A node first corrects its own record, if that has an old address. Otherwise it takes a free
    /// slot. If none is free and its group has no record at all, it takes an outsider's slot, so
    /// that a large group cannot keep a small one out.
    pub(super) fn choose_slot(
        &self,
        own: &PeerAddr,
        group: &impl Group,
        rng: &mut impl Rng,
    ) -> Option<Target> {
        let numbers = || 0..self.slots_per_minute;
        let all_publishers = || numbers().flat_map(|number| self.publishers_in(number));
        if all_publishers().any(|addr| addr == own) {
            return None;
        }

        let has_own_key =
            |number: &u8| self.publishers_in(*number).any(|addr| addr.id() == own.id());
        let outdated = numbers().find(has_own_key);
        // The choice is random, so that nodes that publish at once seldom take the same slot.
        let free = numbers().filter(|number| self.found_in(*number).is_empty()).choose(rng);
        let number = match outdated.or(free) {
            Some(number) => number,
            None => {
                let is_kept_out = !all_publishers().any(|addr| group.contains(addr.id()));
                let replaceable = numbers().filter(|_| is_kept_out);
                replaceable.choose(rng)?
            }
        };

        // The DHT nodes may hold different values, and the put must replace all of them.
        let highest = self.found_in(number).iter().map(|found| found.value.seq).max().unwrap_or(0);
        Some(Target { number, seq: highest.saturating_add(1) })
    }

    /// The values in a slot of the minute in which the read began.
    fn found_in(&self, number: u8) -> &[Found] {
        match self.found.get(&Place { minute: self.minute, number }) {
            Some(found) => found,
            None => &[],
        }
    }

    fn publishers_in(&self, number: u8) -> impl Iterator<Item = &PeerAddr> {
        let records = self.found_in(number).iter().filter_map(|found| found.record.as_ref());
        records.map(|record| &record.addr)
    }
}
