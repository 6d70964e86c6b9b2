//! Which of the holders a download works with, and which it leaves alone for now.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::Xoshiro256PlusPlus};

use super::{ChunkSet, Holder, wire::Stripe};
use crate::{identity::PeerId, wire::MAX_BATCH_BYTES};

pub(super) const MAX_PARTNERS: usize = 12;
/// The other places are first offered to members that are downloading, whose uplinks would idle.
const MAX_COMPLETE: usize = 8;
/// How long a holder is left alone after it failed or had no seat. It doubles each time in a row,
const REST: Duration = Duration::from_millis(125);
/// up to this many times.
const MAX_DOUBLINGS: u32 = 5;
/// Requests are sized to take this long and two round trips, within the bounds of a batch.
const REQUEST_TIME: Duration = Duration::from_millis(100);
const MIN_BATCH_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub(super) struct Partner {
    holder: Holder,
    /// There is one once it has granted a seat.
    pub(super) stripe: Option<Stripe>,
    /// Its chunks, unless it has all.
    pub(super) has: Option<ChunkSet>,
    /// It had nothing useful at the last look, and nothing has changed since.
    pub(super) is_dry: bool,
    /// When it was asked for a seat, or last answered.
    pub(super) last_use: Instant,
    /// The smoothed time that an answer takes.
    pub(super) latency: Duration,
    pub(super) batch_bytes: usize,
}

impl Partner {
    pub(super) fn note_answer(&mut self, bytes: usize, took: Duration, now: Instant) {
        self.latency = if self.latency.is_zero() { took } else { (self.latency * 3 + took) / 4 };
        self.last_use = now;
        let wanted = (REQUEST_TIME + 2 * self.holder.ping).div_duration_f64(took) * bytes as f64;
        let most = MAX_BATCH_BYTES.min(2 * self.batch_bytes);
        self.batch_bytes = (wanted as usize).clamp(MIN_BATCH_BYTES, most);
    }

    /// One request is on the wire while the next is read. On a fast link a third is being written.
    pub(super) fn depth(&self) -> usize {
        if self.batch_bytes > 2 * MIN_BATCH_BYTES { 3 } else { 2 }
    }
}

#[derive(Debug, Default)]
pub(super) struct Partners {
    /// The best first.
    holders: Vec<Holder>,
    pub(super) current: BTreeMap<PeerId, Partner>,
    /// Until when each is left alone, which may be for good, and after how many failures in a row.
    rests: BTreeMap<PeerId, (Option<Instant>, u32)>,
}

impl Partners {
    /// Returns the partners that are not among them.
    pub(super) fn set_holders(&mut self, holders: Vec<Holder>) -> Vec<PeerId> {
        self.holders = holders;
        let is_gone = |peer: &PeerId| self.holders.iter().all(|holder| holder.id != *peer);
        self.current.keys().copied().filter(is_gone).collect()
    }

    pub(super) fn rest(&mut self, peer: PeerId, now: Instant) {
        let (until, failures) = self.rests.entry(peer).or_insert((Some(now), 0));
        *until = until.map(|_| now + REST * (1 << (*failures).min(MAX_DOUBLINGS)));
        *failures = failures.saturating_add(1);
    }

    pub(super) fn bar(&mut self, peer: PeerId) {
        self.rests.insert(peer, (None, 0));
    }

    pub(super) fn forgive(&mut self, peer: PeerId) {
        self.rests.remove(&peer);
    }

    /// Whether all places are taken, and another holder could have one.
    pub(super) fn is_contested(&self, now: Instant) -> bool {
        self.current.len() == MAX_PARTNERS && self.candidates(now).next().is_some()
    }

    /// Fills one place, and returns with whom.
    ///
    /// Complete holders are taken by rank. Among the others the better are only likelier, since a
    /// swarm in which all prefer the same few is slow to pass chunks on.
    pub(super) fn recruit(&mut self, now: Instant, rng: &mut Xoshiro256PlusPlus) -> Option<PeerId> {
        if self.current.len() == MAX_PARTNERS {
            return None;
        }
        let (complete, partial): (Vec<_>, Vec<_>) =
            self.candidates(now).partition(|holder| holder.is_complete);
        let has_enough =
            self.current.values().filter(|p| p.holder.is_complete).count() >= MAX_COMPLETE;
        let holder = match complete.first() {
            Some(best) if !has_enough || partial.is_empty() => *best,
            _ => *partial.get((rng.random::<f64>().powi(2) * partial.len() as f64) as usize)?,
        };
        let partner = Partner {
            holder,
            stripe: None,
            has: None,
            is_dry: false,
            last_use: now,
            latency: Duration::ZERO,
            batch_bytes: MIN_BATCH_BYTES,
        };
        self.current.insert(holder.id, partner);
        Some(holder.id)
    }

    fn candidates(&self, now: Instant) -> impl Iterator<Item = Holder> {
        self.holders.iter().copied().filter(move |Holder { id, .. }| {
            let is_rested = |(until, _): &(Option<Instant>, _)| until.is_some_and(|at| at <= now);
            !self.current.contains_key(id) && self.rests.get(id).is_none_or(is_rested)
        })
    }
}
