//! The entries of the member list, indexed by deadline, and the digests that summarize them.
//!
//! The members are split into buckets by the first bits of their ids. A bucket's digest is the XOR
//! of its entries' fingerprints, so one change updates it without a pass over the bucket. An entry
//! changes only by being taken out and put back, which keeps the digests and the index in step.

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::suspicion::Suspicion;
use crate::{
    Member, MemberState,
    identity::{PeerId, Signed},
    proto::wire::{Claim, MemberRecord},
    transport::PeerAddr,
};

/// How many buckets there are. Two lists that differ in one member exchange only that bucket.
pub(super) const BUCKETS: usize = 64;
/// How many values of an id's first byte fall in one bucket.
const BUCKET_WIDTH: usize = 256 / BUCKETS;

/// A member's state, with the timer that belongs to that state.
#[derive(Debug)]
enum Status {
    Alive,
    /// The suspicion is boxed because few entries of a long list have one.
    Suspect(Box<Suspicion>),
    Dead {
        forget_at: Option<Instant>,
    },
    Left {
        forget_at: Instant,
    },
}

/// What this node holds on one member.
#[derive(Debug)]
pub(super) struct Entry {
    record: Signed<MemberRecord>,
    status: Status,
}

impl Entry {
    pub(super) fn alive(record: Signed<MemberRecord>) -> Self {
        Self { record, status: Status::Alive }
    }

    pub(super) fn suspect(record: Signed<MemberRecord>, suspicion: Suspicion) -> Self {
        Self { record, status: Status::Suspect(Box::new(suspicion)) }
    }

    /// A dead member. With no `forget_at`, it stays listed for ever.
    pub(super) fn dead(record: Signed<MemberRecord>, forget_at: Option<Instant>) -> Self {
        Self { record, status: Status::Dead { forget_at } }
    }

    pub(super) fn left(record: Signed<MemberRecord>, forget_at: Instant) -> Self {
        Self { record, status: Status::Left { forget_at } }
    }

    pub(super) fn id(&self) -> PeerId {
        self.record.author()
    }

    pub(super) fn addr(&self) -> &PeerAddr {
        &self.record.peek().addr
    }

    pub(super) fn record(&self) -> &Signed<MemberRecord> {
        &self.record
    }

    pub(super) fn state(&self) -> MemberState {
        match self.status {
            Status::Alive => MemberState::Alive,
            Status::Suspect(_) => MemberState::Suspect,
            Status::Dead { .. } => MemberState::Dead,
            Status::Left { .. } => MemberState::Left,
        }
    }

    pub(super) fn suspicion(&self) -> Option<&Suspicion> {
        match &self.status {
            Status::Suspect(suspicion) => Some(suspicion),
            _ => None,
        }
    }

    /// SWIM's order of precedence: whether a claim of `record` in `state` replaces this entry.
    pub(super) fn is_overridden_by(
        &self,
        record: &Signed<MemberRecord>,
        state: MemberState,
    ) -> bool {
        match precedence(record).cmp(&precedence(&self.record)) {
            Ordering::Greater => true,
            Ordering::Equal => state == MemberState::Suspect && self.state() == MemberState::Alive,
            Ordering::Less => false,
        }
    }

    pub(super) fn to_member(&self) -> Member {
        let record = self.record.peek();
        Member { addr: record.addr.clone(), profile: record.profile.clone(), state: self.state() }
    }

    pub(super) fn to_claim(&self) -> Claim {
        let accusations = match self.suspicion() {
            Some(suspicion) => suspicion.accusations().to_vec(),
            None => Vec::new(),
        };

        // A dead member goes out as a suspect. For one that left, the receiver reads the goodbye in
        // the record, and ignores this flag.
        let suspect = self.state() != MemberState::Alive;
        Claim { record: self.record.clone(), suspect, accusations }
    }

    /// When a suspect is declared dead, or a departed member is forgotten.
    fn deadline(&self) -> Option<Instant> {
        match &self.status {
            Status::Alive => None,
            Status::Suspect(suspicion) => Some(suspicion.deadline()),
            Status::Dead { forget_at } => *forget_at,
            Status::Left { forget_at } => Some(*forget_at),
        }
    }

    /// What this entry adds to its bucket's digest.
    fn fingerprint(&self) -> u64 {
        // The signature differs for each record, so its first bytes serve as a hash.
        let signature = self.record.signature();
        let hash = u64::from_le_bytes(std::array::from_fn(|index| signature[index]));

        match self.status {
            Status::Alive => hash,
            // A suspect must differ from a member that is alive. Otherwise one that missed its
            // accusation would see equal digests, and not refute until it was dead.
            Status::Suspect(_) => !hash,
            // Nodes forget the departed at different times, which must not make digests differ.
            Status::Dead { .. } | Status::Left { .. } => 0,
        }
    }
}

/// Of two records of one member, the one with the greater precedence wins.
///
/// A node that was restored from a backup can sign two records of one incarnation. The signature
/// then makes everyone choose the same one.
fn precedence(record: &Signed<MemberRecord>) -> (u64, &[u8; 64]) {
    (record.peek().incarnation, record.signature())
}

#[derive(Debug)]
pub(super) struct MemberTable {
    entries: BTreeMap<PeerId, Entry>,
    deadlines: BTreeSet<(Instant, PeerId)>,
    digests: [u64; BUCKETS],
    living: usize,
}

impl MemberTable {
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

    /// How many members are alive or suspect.
    pub(super) fn living(&self) -> usize {
        self.living
    }

    pub(super) fn get(&self, id: PeerId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    /// All entries, in the order of ids.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    /// The entries other than that of `id`, round the ring of ids from there.
    pub(super) fn successors(&self, id: PeerId) -> impl Iterator<Item = &Entry> {
        let ring = self.entries.range(id..).chain(self.entries.range(..id));
        ring.filter(move |(other, _)| **other != id).map(|(_, entry)| entry)
    }

    /// The entries that have a deadline, the soonest first. None of them is alive.
    pub(super) fn by_deadline(&self) -> impl Iterator<Item = &Entry> {
        self.deadlines.iter().filter_map(|(_, id)| self.entries.get(id))
    }

    pub(super) fn first_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    pub(super) fn digests(&self) -> &[u64; BUCKETS] {
        &self.digests
    }

    /// The entries of one bucket, which lie side by side in the order of ids.
    pub(super) fn bucket(&self, bucket: usize) -> impl Iterator<Item = &Entry> {
        let mut lowest_id = [0; 32];
        lowest_id[0] = (bucket * BUCKET_WIDTH) as u8;

        let onward = self.entries.range(PeerId::from_bytes(lowest_id)..);
        onward.take_while(move |(id, _)| bucket_of(**id) == bucket).map(|(_, entry)| entry)
    }

    /// Adds an entry, and returns the one that it replaces.
    pub(super) fn insert(&mut self, entry: Entry) -> Option<Entry> {
        let id = entry.id();
        let replaced = self.remove(id);

        self.digests[bucket_of(id)] ^= entry.fingerprint();
        if let Some(deadline) = entry.deadline() {
            self.deadlines.insert((deadline, id));
        }
        if entry.state().is_living() {
            self.living += 1;
        }

        self.entries.insert(id, entry);
        replaced
    }

    pub(super) fn remove(&mut self, id: PeerId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;

        self.digests[bucket_of(id)] ^= entry.fingerprint();
        if let Some(deadline) = entry.deadline() {
            self.deadlines.remove(&(deadline, id));
        }
        if entry.state().is_living() {
            self.living -= 1;
        }
        Some(entry)
    }

    /// Changes the suspicion of a suspect, and moves its deadline to match.
    pub(super) fn update_suspicion(&mut self, id: PeerId, change: impl FnOnce(&mut Suspicion)) {
        let Some(mut entry) = self.remove(id) else { return };
        if let Status::Suspect(suspicion) = &mut entry.status {
            change(suspicion);
        }
        self.insert(entry);
    }
}

fn bucket_of(id: PeerId) -> usize {
    usize::from(id.as_bytes()[0]) / BUCKET_WIDTH
}
