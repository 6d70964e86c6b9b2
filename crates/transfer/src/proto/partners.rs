//! Which of the holders a download works with, and which it leaves alone for a while.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::Xoshiro256PlusPlus};

use super::{
    io::{Holder, MAX_BATCH_BYTES},
    message::Stripe,
};
use crate::{identity::PeerId, manifest::ChunkSet};

pub(super) const MAX_PARTNERS: usize = 12;
/// Past this many complete partners, holders that are still downloading come first. Their uplinks
/// would otherwise idle.
const MAX_COMPLETE: usize = 8;
/// How long a holder is left alone after it failed or had no seat.
const FIRST_BACKOFF: Duration = Duration::from_millis(125);
/// The backoff doubles with each failure in a row, up to this many times.
const MAX_DOUBLINGS: u32 = 5;
/// Requests are sized to take this long plus two round trips, within the bounds of a batch.
const REQUEST_TIME: Duration = Duration::from_millis(100);
const MIN_BATCH_BYTES: usize = 256 << 10;

/// A holder at which this node has a seat, or has asked for one.
#[derive(Debug)]
pub(super) struct Partner {
    holder: Holder,
    /// There is a stripe once the partner has granted a seat.
    pub(super) stripe: Option<Stripe>,
    /// The partner's chunks, unless it has all of them.
    pub(super) has: Option<ChunkSet>,
    /// The partner had nothing useful at the last look, and nothing has changed since. In
    /// BitTorrent's words, this node is not interested in it.
    pub(super) is_exhausted: bool,
    /// When the partner was asked for a seat, or last answered.
    pub(super) last_active: Instant,
    /// The smoothed time that an answer takes.
    pub(super) latency: Duration,
    /// How much to ask for in one request.
    pub(super) batch_bytes: usize,
}

impl Partner {
    /// The partner has answered a request for `bytes`.
    pub(super) fn note_answer(&mut self, bytes: usize, took: Duration, now: Instant) {
        self.last_active = now;
        self.latency = match self.latency.is_zero() {
            true => took,
            false => (self.latency * 3 + took) / 4,
        };

        // A batch at most doubles, so that one quick answer does not load a slow partner.
        let target_time = REQUEST_TIME + 2 * self.holder.ping;
        let wanted = target_time.div_duration_f64(took) * bytes as f64;
        let most = MAX_BATCH_BYTES.min(2 * self.batch_bytes);
        self.batch_bytes = (wanted as usize).clamp(MIN_BATCH_BYTES, most);
    }

    /// How many requests to keep under way. One is on the wire while the partner reads the next
    /// from its disk. On a fast link a third is being written to our disk.
    pub(super) fn pipeline_depth(&self) -> usize {
        if self.batch_bytes > 2 * MIN_BATCH_BYTES { 3 } else { 2 }
    }
}

/// Why a holder is not asked for a seat.
#[derive(Debug, Clone, Copy)]
enum Penalty {
    /// It failed so many times in a row, and is left alone until then.
    Backoff { until: Instant, failures: u32 },
    /// It sent wrong bytes, and is not asked again in this download.
    Banned,
}

#[derive(Debug, Default)]
pub(super) struct Partners {
    /// All holders, the best first.
    holders: Vec<Holder>,
    pub(super) current: BTreeMap<PeerId, Partner>,
    penalties: BTreeMap<PeerId, Penalty>,
}

impl Partners {
    /// Replaces the holders, and returns the partners that are no longer among them.
    pub(super) fn set_holders(&mut self, holders: Vec<Holder>) -> Vec<PeerId> {
        self.holders = holders;
        let is_gone = |peer: &PeerId| self.holders.iter().all(|holder| holder.id != *peer);
        self.current.keys().copied().filter(is_gone).collect()
    }

    pub(super) fn back_off(&mut self, peer: PeerId, now: Instant) {
        let failures = match self.penalties.get(&peer) {
            Some(Penalty::Banned) => return,
            Some(Penalty::Backoff { failures, .. }) => *failures,
            None => 0,
        };
        let until = now + FIRST_BACKOFF * (1 << failures.min(MAX_DOUBLINGS));
        let failures = failures.saturating_add(1);
        self.penalties.insert(peer, Penalty::Backoff { until, failures });
    }

    pub(super) fn ban(&mut self, peer: PeerId) {
        self.penalties.insert(peer, Penalty::Banned);
    }

    pub(super) fn clear_penalty(&mut self, peer: PeerId) {
        self.penalties.remove(&peer);
    }

    /// Whether there is no room for a partner, and another holder could be one.
    pub(super) fn is_contested(&self, now: Instant) -> bool {
        self.current.len() == MAX_PARTNERS && self.candidates(now).next().is_some()
    }

    /// Makes one more holder a partner, if there is room and a candidate, and returns which.
    pub(super) fn recruit(&mut self, now: Instant, rng: &mut Xoshiro256PlusPlus) -> Option<PeerId> {
        if self.current.len() == MAX_PARTNERS {
            return None;
        }
        let holder = self.choose(now, rng)?;
        let partner = Partner {
            holder,
            stripe: None,
            has: None,
            is_exhausted: false,
            last_active: now,
            latency: Duration::ZERO,
            batch_bytes: MIN_BATCH_BYTES,
        };
        self.current.insert(holder.id, partner);
        Some(holder.id)
    }

    /// Complete holders are taken by rank. Among the others the better ones are only likelier,
    /// since a swarm in which all prefer the same few is slow to pass chunks on.
    fn choose(&self, now: Instant, rng: &mut Xoshiro256PlusPlus) -> Option<Holder> {
        let (complete, partial): (Vec<_>, Vec<_>) =
            self.candidates(now).partition(|holder| holder.is_complete);
        let complete_partners =
            self.current.values().filter(|partner| partner.holder.is_complete).count();
        if let Some(best) = complete.first()
            && (complete_partners < MAX_COMPLETE || partial.is_empty())
        {
            return Some(*best);
        }

        // Squaring a number between 0 and 1 pulls it towards the front of the ranking.
        let rank = rng.random::<f64>().powi(2) * partial.len() as f64;
        partial.get(rank as usize).copied()
    }

    /// The holders that could become partners now, the best first.
    fn candidates(&self, now: Instant) -> impl Iterator<Item = Holder> {
        self.holders.iter().copied().filter(move |holder| {
            let is_penalised = match self.penalties.get(&holder.id) {
                Some(Penalty::Banned) => true,
                Some(Penalty::Backoff { until, .. }) => now < *until,
                None => false,
            };
            !is_penalised && !self.current.contains_key(&holder.id)
        })
    }
}
