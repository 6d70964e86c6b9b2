//! Each peer's latest announcement, until it expires.
//!
//! A peer is *listed* while its entry has not expired. It is *known* for longer, so that a replay
//! of an old announcement cannot list it again. Every listed peer is known.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::announcement::Announcement;
use crate::{Entry, identity::PeerId, membership::internal::Allowance};

/// An entry lives for this many of its author's intervals, so that two announcements may be lost.
const LIFETIME_INTERVALS: f64 = 3.5;
/// No entry lives longer, however long an interval its author claims.
const MAX_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// How many announcements of one author are taken at once, as when a partition has healed.
const BURST: u32 = 256;
/// How many a second are taken after that.
const RATE: u32 = 20;

/// What an announcement has changed in the directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    /// Its author was not listed.
    New,
    /// Its author is in a new epoch.
    Restarted,
    /// The address or the data are different.
    Updated,
    /// The entry says the same as before, and lives longer.
    Refreshed,
}

/// Why an authentic announcement was not taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rejection {
    /// A later epoch of its author has been heard.
    EarlierEpoch,
    /// This announcement, or a later one of its epoch, has been heard.
    NotNewer,
    /// Its author is unknown, and the directory is full of listed peers.
    NoRoom,
    /// Its author announces too often. Only some of these count against the author's score.
    OverRate { is_violation: bool },
}

/// An announcement's place in its author's order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    epoch: u64,
    counter: u64,
}

#[derive(Debug)]
struct Known {
    latest: Position,
    /// The latest announcement as it was signed, which proves `latest` in a reminder.
    signed: Bytes,
    allowance: Allowance,
}

#[derive(Debug)]
struct Listed {
    entry: Entry,
    expires: Instant,
}

#[derive(Debug)]
pub(super) struct Directory {
    max_known: usize,
    known: BTreeMap<PeerId, Known>,
    listed: BTreeMap<PeerId, Listed>,
    by_expiry: BTreeSet<(Instant, PeerId)>,
}

impl Directory {
    pub(super) fn new(max_known: usize) -> Self {
        Self {
            max_known,
            known: BTreeMap::new(),
            listed: BTreeMap::new(),
            by_expiry: BTreeSet::new(),
        }
    }

    pub(super) fn get(&self, peer: PeerId) -> Option<&Entry> {
        self.listed.get(&peer).map(|listed| &listed.entry)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.listed.values().map(|listed| &listed.entry)
    }

    /// How many peers are listed.
    pub(super) fn len(&self) -> usize {
        self.listed.len()
    }

    pub(super) fn table(&self) -> (&'static str, usize, usize) {
        ("directory", self.known.len(), self.max_known)
    }

    /// The latest announcement of a known peer, as it was signed.
    pub(super) fn signed(&self, peer: PeerId) -> Option<Bytes> {
        self.known.get(&peer).map(|known| known.signed.clone())
    }

    /// Lists an authentic announcement, of which `signed` are the bytes, and returns its entry.
    pub(super) fn insert(
        &mut self,
        announcement: Announcement,
        signed: &[u8],
        now: Instant,
    ) -> Result<(Change, Entry), Rejection> {
        let peer = announcement.author();
        let position = Position { epoch: announcement.epoch, counter: announcement.counter };
        let previous = self.advance(peer, position, signed, now)?;

        // The lifetime follows the author's interval and not this node's, since the two may have
        // other settings, or count other numbers of peers.
        let interval = Duration::from_millis(announcement.interval_ms.into());
        let expires = now + interval.mul_f64(LIFETIME_INTERVALS).min(MAX_LIFETIME);
        let entry = Entry::from(announcement);
        let old = self.listed.insert(peer, Listed { entry: entry.clone(), expires });
        if let Some(old) = &old {
            self.by_expiry.remove(&(old.expires, peer));
        }
        self.by_expiry.insert((expires, peer));

        let has_restarted = previous.is_some_and(|previous| previous.epoch < position.epoch);
        let change = match old.map(|old| old.entry) {
            None => Change::New,
            Some(_) if has_restarted => Change::Restarted,
            Some(old) if old.addr != entry.addr || old.data != entry.data => Change::Updated,
            Some(_) => Change::Refreshed,
        };
        Ok((change, entry))
    }

    /// Removes an entry that has expired, if there is one. Its peer stays known.
    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<Entry> {
        if now < self.poll_timeout()? {
            return None;
        }
        let (_, peer) = self.by_expiry.pop_first()?;
        self.listed.remove(&peer).map(|listed| listed.entry)
    }

    /// Whether `me` comes directly before `peer` in the ring of ids, with no listed peer between.
    pub(super) fn is_predecessor(&self, me: PeerId, peer: PeerId) -> bool {
        let mut clockwise = self.listed.range(me..).chain(&self.listed);
        let Some((&next_listed, _)) = clockwise.next() else { return true };

        // Seen from `me`, the ids below it come after those above it, where the ring wraps around.
        let place_in_ring = |id: PeerId| (id < me, id);
        place_in_ring(peer) <= place_in_ring(next_listed)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.by_expiry.first().map(|(expires, _)| *expires)
    }

    /// Moves a peer on to `position` if that is allowed, and returns where it was before.
    fn advance(
        &mut self,
        peer: PeerId,
        position: Position,
        signed: &[u8],
        now: Instant,
    ) -> Result<Option<Position>, Rejection> {
        let previous = self.known.get(&peer).map(|known| known.latest);
        match previous {
            Some(latest) if position.epoch < latest.epoch => return Err(Rejection::EarlierEpoch),
            Some(latest) if position <= latest => return Err(Rejection::NotNewer),
            Some(_) => {}
            None => self.make_room()?,
        }

        // Replays were turned away above, so nobody can use up another peer's allowance with them.
        let known = self.known.entry(peer).or_insert_with(|| Known {
            latest: position,
            signed: Bytes::new(),
            allowance: Allowance::new(BURST, RATE),
        });
        if let Err(excess) = known.allowance.take(now) {
            return Err(Rejection::OverRate { is_violation: excess.is_violation });
        }

        known.latest = position;
        known.signed = Bytes::copy_from_slice(signed);
        Ok(previous)
    }

    /// Makes room for one more known peer. At the limit, it forgets one that is no longer listed.
    fn make_room(&mut self) -> Result<(), Rejection> {
        if self.known.len() < self.max_known {
            return Ok(());
        }
        // Comparing the sizes spares a search of the whole table for every newcomer that is
        // refused.
        if self.listed.len() < self.known.len()
            && let Some(&expired) = self.known.keys().find(|peer| !self.listed.contains_key(peer))
        {
            self.known.remove(&expired);
            return Ok(());
        }
        Err(Rejection::NoRoom)
    }
}
