//! Plumtree's *missing* set: the batches that were advertised and have not come, each with a timer.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    time::{Duration, Instant},
};

use super::header::BatchId;
use crate::identity::PeerId;

/// The most missing batches, which is twice what a full cache offers.
const MAX_MISSING: usize = 1 << 18;
/// How many advertisers of one batch are remembered. At the limit, the earliest that is no longer a
/// neighbour makes room.
const MAX_ADVERTISERS: usize = 8;

/// A peer that has advertised a batch.
#[derive(Debug, Clone, Copy)]
pub(super) struct Advertiser {
    pub(super) peer: PeerId,
    /// The hops that the batch would take to get here through this peer.
    pub(super) round: u16,
    /// When its advertisement came.
    pub(super) time: Instant,
    /// Whether it has been sent a graft for the batch.
    pub(super) was_asked: bool,
}

/// What to do about a batch whose timer has expired.
pub(super) enum Decision {
    /// Look at it again after this long.
    Wait(Duration),
    /// Forget it, until it is advertised again.
    GiveUp,
}

/// A peer has advertised more than its share of the set.
pub(super) struct OverShare;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Timer {
    deadline: Instant,
    /// Counts the batches in the order in which they were first advertised.
    serial: u64,
}

#[derive(Debug)]
struct MissingBatch {
    /// In the order of their advertisements. There is at least one.
    advertisers: Vec<Advertiser>,
    /// The first peer to advertise it, in whose share it counts.
    charged_to: PeerId,
    timer: Timer,
}

#[derive(Debug, Default)]
pub(super) struct Missing {
    batches: BTreeMap<BatchId, MissingBatch>,
    timers: BTreeMap<Timer, BatchId>,
    /// How many of the batches each peer was the first to advertise.
    shares: BTreeMap<PeerId, usize>,
    last_serial: u64,
}

impl Missing {
    /// Records an advertisement. If the batch is new to the set, its timer runs until `deadline`.
    pub(super) fn add(
        &mut self,
        id: BatchId,
        advertiser: Advertiser,
        deadline: Instant,
        is_neighbor: impl Fn(PeerId) -> bool,
    ) -> Result<(), OverShare> {
        let room = MAX_MISSING - self.batches.len();
        let vacant = match self.batches.entry(id) {
            Entry::Occupied(batch) => {
                batch.into_mut().add_advertiser(advertiser, is_neighbor);
                return Ok(());
            }
            Entry::Vacant(vacant) => vacant,
        };

        // A peer may hold no more than the room that is left. So a peer that invents ids fills at
        // most half of what the others leave free.
        let share = self.shares.get(&advertiser.peer).copied().unwrap_or(0);
        if share >= room {
            return Err(OverShare);
        }
        self.shares.insert(advertiser.peer, share + 1);

        self.last_serial += 1;
        let timer = Timer { deadline, serial: self.last_serial };
        self.timers.insert(timer, id);
        vacant.insert(MissingBatch {
            advertisers: vec![advertiser],
            charged_to: advertiser.peer,
            timer,
        });
        Ok(())
    }

    /// Takes a batch out of the set, and returns its advertisers. There are none if it was not in
    /// it.
    pub(super) fn remove(&mut self, id: BatchId) -> Vec<Advertiser> {
        let Some(batch) = self.batches.remove(&id) else {
            return Vec::new();
        };
        self.timers.remove(&batch.timer);
        if let Entry::Occupied(mut share) = self.shares.entry(batch.charged_to) {
            *share.get_mut() -= 1;
            if *share.get() == 0 {
                share.remove();
            }
        }
        batch.advertisers
    }

    /// Has `decide` settle each batch whose timer has expired, in the order of advertisement.
    pub(super) fn review_expired(
        &mut self,
        now: Instant,
        mut decide: impl FnMut(BatchId, &mut [Advertiser]) -> Decision,
    ) {
        let last_expired = Timer { deadline: now, serial: u64::MAX };
        let mut expired: Vec<_> = self.timers.extract_if(..=last_expired, |_, _| true).collect();
        expired.sort_unstable_by_key(|(timer, _)| timer.serial);

        for (timer, id) in expired {
            let Some(batch) = self.batches.get_mut(&id) else { continue };
            match decide(id, &mut batch.advertisers) {
                Decision::Wait(time) => {
                    batch.timer = Timer { deadline: now + time, ..timer };
                    self.timers.insert(batch.timer, id);
                }
                Decision::GiveUp => {
                    self.remove(id);
                }
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.keys().next().map(|timer| timer.deadline)
    }

    pub(super) fn table(&self) -> (&'static str, usize, usize) {
        ("missing batches", self.batches.len(), MAX_MISSING)
    }
}

impl MissingBatch {
    fn add_advertiser(&mut self, new: Advertiser, is_neighbor: impl Fn(PeerId) -> bool) {
        // A peer that advertises the batch again, as after a stall or on a new link, may be asked
        // again.
        if let Some(known) = self.advertisers.iter_mut().find(|known| known.peer == new.peer) {
            known.was_asked = false;
            return;
        }

        // A node that comes back is taken in by many peers at once, and keeps only the last few. So
        // former neighbours must not crowd out the ones that can still be asked.
        if self.advertisers.len() >= MAX_ADVERTISERS {
            let former = self.advertisers.iter().position(|known| !is_neighbor(known.peer));
            let Some(former) = former else { return };
            self.advertisers.remove(former);
        }
        self.advertisers.push(new);
    }
}
