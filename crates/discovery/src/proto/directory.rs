//! Each peer's latest announcement, until it expires.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::Announcement;
use crate::{
    Entry,
    identity::PeerId,
    membership::internal::{Allowance, Excess},
};

/// An entry outlives this many of its author's intervals, so that two may be lost.
const LIFETIMES: f64 = 3.5;
/// However long an interval its author claims.
const MAX_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// How many announcements of one author are read at once, as after a partition, and a second after
/// that.
const ANNOUNCEMENTS: (u32, u32) = (256, 20);

/// What an announcement brought, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Novelty {
    /// It is of an earlier run than the last one heard.
    Outdated,
    Ignored,
    /// Its author sends too many, and this one counts against it if the flag is set.
    Throttled(bool),
    Same,
    Changed,
    Restarted,
    New,
}

#[derive(Debug)]
pub(crate) struct Directory {
    max_entries: usize,
    listed: BTreeMap<PeerId, (Entry, Instant)>,
    expiries: BTreeSet<(Instant, PeerId)>,
    /// The epoch and counter last seen, and the bytes that prove them. They outlast the entry, or a
    /// replay would bring it back.
    positions: BTreeMap<PeerId, ((u64, u64), Bytes, Allowance)>,
}

impl Directory {
    pub(super) fn new(max_entries: usize) -> Self {
        let (listed, expiries, positions) = Default::default();
        Self { max_entries, listed, expiries, positions }
    }

    pub(crate) fn get(&self, peer: PeerId) -> Option<&Entry> {
        self.listed.get(&peer).map(|(entry, _)| entry)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.listed.values().map(|(entry, _)| entry)
    }

    pub(super) fn len(&self) -> usize {
        self.listed.len()
    }

    /// How many peers it knows of, listed or not.
    pub(super) fn remembered(&self) -> usize {
        self.positions.len()
    }

    /// The last announcement of a peer, as it was signed.
    pub(super) fn signed(&self, peer: PeerId) -> Option<Bytes> {
        self.positions.get(&peer).map(|(_, bytes, _)| bytes.clone())
    }

    pub(super) fn insert(
        &mut self,
        announcement: Announcement,
        signed: &[u8],
        now: Instant,
    ) -> (Novelty, Entry) {
        let (peer, position) = (announcement.addr.id(), (announcement.epoch, announcement.counter));
        let lifetime = Duration::from_millis(announcement.interval_ms.into()).mul_f64(LIFETIMES);
        let entry = Entry::from(announcement);
        let last = self.positions.get(&peer).map(|(position, ..)| *position);
        if last.is_some_and(|(epoch, _)| position.0 < epoch) {
            return (Novelty::Outdated, entry);
        } else if Some(position) <= last || last.is_none() && !self.make_room() {
            return (Novelty::Ignored, entry);
        }
        let new = (position, Bytes::new(), Allowance::new(ANNOUNCEMENTS.0, ANNOUNCEMENTS.1));
        let (latest, proof, allowance) = self.positions.entry(peer).or_insert(new);
        if let Err(Excess { is_violation, .. }) = allowance.take(now) {
            return (Novelty::Throttled(is_violation), entry);
        }
        (*latest, *proof) = (position, Bytes::copy_from_slice(signed));

        let expiry = now + lifetime.min(MAX_LIFETIME);
        let old = self.listed.insert(peer, (entry.clone(), expiry));
        old.iter().for_each(|(_, expiry)| _ = self.expiries.remove(&(*expiry, peer)));
        self.expiries.insert((expiry, peer));
        let novelty = match old {
            None => Novelty::New,
            Some(_) if last.is_some_and(|(epoch, _)| epoch < position.0) => Novelty::Restarted,
            Some((old, _)) if (&old.addr, &old.data) != (&entry.addr, &entry.data) => {
                Novelty::Changed
            }
            Some(_) => Novelty::Same,
        };
        (novelty, entry)
    }

    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<Entry> {
        self.poll_timeout().filter(|expiry| *expiry <= now)?;
        let (_, peer) = self.expiries.pop_first()?;
        self.listed.remove(&peer).map(|(entry, _)| entry)
    }

    /// Whether no listed id lies between these two, in the ring of ids.
    pub(super) fn are_adjacent(&self, first: PeerId, second: PeerId) -> bool {
        let next = self.listed.range(first..).chain(&self.listed).next();
        next.is_none_or(|(&next, _)| (second < first, second) <= (next < first, next))
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.first().map(|(expiry, _)| *expiry)
    }

    fn make_room(&mut self) -> bool {
        if self.positions.len() >= self.max_entries && self.listed.len() < self.positions.len() {
            self.positions.extract_if(.., |peer, _| !self.listed.contains_key(peer)).next();
        }
        self.positions.len() < self.max_entries
    }
}
