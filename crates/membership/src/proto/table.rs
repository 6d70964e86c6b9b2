//! The entries of the member list, with their digests and their deadlines.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::{
    suspicion::Suspicion,
    wire::{Claim, Record},
};
use crate::{
    Member, MemberState,
    identity::{PeerId, Signed},
};

/// Members are split into this many buckets by id, so that lists which differ in one member
/// exchange only that member's bucket.
pub(super) const BUCKETS: usize = 64;

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) record: Signed<Record>,
    pub(super) state: MemberState,
    /// When a suspect is called dead, or a departed member forgotten.
    pub(super) deadline: Option<Instant>,
    pub(super) suspicion: Option<Box<Suspicion>>,
}

impl Entry {
    pub(super) fn member(&self) -> Member {
        let Record { addr, profile, .. } = self.record.peek();
        Member { addr: addr.clone(), profile: profile.clone(), state: self.state }
    }

    pub(super) fn claim(&self) -> Claim {
        let accusations =
            self.suspicion.as_ref().map(|s| s.accusations.clone()).unwrap_or_default();
        Claim {
            record: self.record.clone(),
            suspect: self.state != MemberState::Alive,
            accusations,
        }
    }

    /// The departed count for nothing, since nodes forget them at different times. A suspect
    /// counts differently, or one that missed its accusation would hear of it only once it is dead.
    fn fingerprint(&self) -> u64 {
        let head = u64::from_le_bytes(std::array::from_fn(|index| self.record.signature()[index]));
        match self.state {
            MemberState::Alive => head,
            MemberState::Suspect => !head,
            MemberState::Dead | MemberState::Left => 0,
        }
    }
}

#[derive(Debug)]
pub(super) struct Table {
    entries: BTreeMap<PeerId, Entry>,
    deadlines: BTreeSet<(Instant, PeerId)>,
    digests: [u64; BUCKETS],
    living: usize,
}

impl Table {
    pub(super) fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            digests: [0; BUCKETS],
            living: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn living(&self) -> usize {
        self.living
    }

    /// The other entries, round the ring of ids from `id`.
    pub(super) fn after(&self, id: PeerId) -> impl Iterator<Item = &Entry> {
        let ring = self.entries.range(id..).chain(self.entries.range(..id));
        ring.filter(move |(other, _)| **other != id).map(|(_, entry)| entry)
    }

    pub(super) fn get(&self, id: PeerId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub(super) fn insert(&mut self, entry: Entry) -> Option<Entry> {
        let id = entry.record.author();
        let old = self.remove(id);
        self.digests[bucket_of(id)] ^= entry.fingerprint();
        self.deadlines.extend(entry.deadline.map(|deadline| (deadline, id)));
        self.living += usize::from(entry.state.is_living());
        self.entries.insert(id, entry);
        old
    }

    pub(super) fn remove(&mut self, id: PeerId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        self.living -= usize::from(entry.state.is_living());
        self.digests[bucket_of(id)] ^= entry.fingerprint();
        if let Some(deadline) = entry.deadline {
            self.deadlines.remove(&(deadline, id));
        }
        Some(entry)
    }

    /// Changes the suspicion of a suspect, and moves its deadline to match.
    pub(super) fn amend_suspicion(&mut self, id: PeerId, change: impl FnOnce(&mut Suspicion)) {
        let Some(mut entry) = self.remove(id) else { return };
        if let Some(suspicion) = &mut entry.suspicion {
            change(suspicion);
            entry.deadline = Some(suspicion.deadline());
        }
        self.insert(entry);
    }

    /// Every entry that is not plainly alive, the soonest deadline first.
    pub(super) fn by_deadline(&self) -> impl Iterator<Item = &Entry> {
        self.deadlines.iter().filter_map(|(_, id)| self.entries.get(id))
    }

    pub(super) fn digests(&self) -> &[u64; BUCKETS] {
        &self.digests
    }

    pub(super) fn bucket(&self, bucket: usize) -> impl Iterator<Item = &Entry> {
        let mut first = [0; 32];
        first[0] = (bucket * (256 / BUCKETS)) as u8;
        let onward = self.entries.range(PeerId::from_bytes(first)..);
        onward.take_while(move |(id, _)| bucket_of(**id) == bucket).map(|(_, entry)| entry)
    }
}

fn bucket_of(id: PeerId) -> usize {
    usize::from(id.as_bytes()[0]) / (256 / BUCKETS)
}
