//! How a peer behaves in the protocol, from what this node saw itself. It is pure.

mod evidence;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use self::evidence::Evidence;
use crate::{ScoreConfig, identity::PeerId};

const HOUR: Duration = Duration::from_secs(3600);

/// A peer's score, and its parts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Score {
    /// The sum of the three parts, kept within ±1000.
    pub total: i32,
    /// By the 95th percentile of its round trips.
    pub latency: i32,
    /// By how many connection attempts and probes succeeded.
    pub reliability: i32,
    /// For valid messages, less the penalties.
    pub compliance: i32,
    /// Its round trips, once there is one.
    pub percentiles: Option<Percentiles>,
}

/// Percentiles of round trips, each rounded up to a step of 1, 2 or 5.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50: Duration,
    /// The 95th.
    pub p95: Duration,
    /// The 99th.
    pub p99: Duration,
}

/// What a peer did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conduct {
    /// It sent a valid message.
    Valid,
    /// It is to blame for an invalid one.
    Invalid,
    /// It sent a run of duplicates after it was told to stop.
    DuplicateFlood,
    /// It went over a rate limit.
    RateViolation,
    /// It offered a message, was asked for it, and sent nothing.
    Withheld,
    /// It answered a request after this time, by this node's clock.
    RoundTrip(Duration),
}

/// The evidence that is worth keeping across a restart.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SavedScores {
    /// The seconds since it last decayed.
    undecayed: u64,
    peers: BTreeMap<PeerId, Evidence>,
}

/// Counts events in periods of one length.
#[derive(Debug, Default)]
struct Window {
    ends: Option<Instant>,
    count: u32,
}

impl Window {
    /// The number of this event in its period, from 1.
    fn count(&mut self, period: Duration, now: Instant) -> u32 {
        if self.ends.is_none_or(|ends| ends <= now) {
            *self = Self { ends: Some(now + period), count: 0 };
        }
        self.count = self.count.saturating_add(1);
        self.count
    }
}

#[derive(Debug, Default)]
struct Peer {
    evidence: Evidence,
    connections: Window,
    requests: Window,
}

#[derive(Debug)]
pub(crate) struct Scores {
    pub(crate) config: ScoreConfig,
    peers: BTreeMap<PeerId, Peer>,
    /// Evidence decays in whole hours, so that ten samples are ten until then.
    next_decay: Instant,
}

impl Scores {
    pub(crate) fn new(config: Option<ScoreConfig>, now: Instant) -> Self {
        let config = config.unwrap_or(ScoreConfig { max_peers: 0, ..ScoreConfig::default() });
        Self { config, peers: BTreeMap::new(), next_decay: now + HOUR }
    }

    pub(crate) fn get(&self, peer: PeerId) -> Option<Score> {
        self.peers.get(&peer).map(|peer| peer.evidence.score(&self.config))
    }

    pub(crate) fn total(&self, peer: PeerId) -> i32 {
        self.get(peer).map_or(0, |score| score.total)
    }

    /// How good the link to a peer is while there is one, once there are samples enough.
    pub(crate) fn quality(&self, peer: PeerId) -> Option<i32> {
        self.peers.get(&peer)?.evidence.quality(&self.config)
    }

    /// The quality under which a peer is clearly worse than most of `peers`.
    pub(crate) fn bar(&self, peers: impl Iterator<Item = PeerId>) -> Option<i32> {
        let mut qualities: Vec<_> = peers.filter_map(|peer| self.quality(peer)).collect();
        qualities.sort_unstable();
        Some(qualities.get(qualities.len() / 2)?.saturating_sub(self.config.swap_margin))
    }

    /// Whether it is under `bar`, or its faults outweigh its valid messages.
    pub(crate) fn is_poor(&self, peer: PeerId, bar: Option<i32>) -> bool {
        self.get(peer).is_some_and(|score| score.compliance < 0)
            || self.quality(peer).is_some_and(|quality| Some(quality) < bar)
    }

    pub(crate) fn table(&self) -> (&'static str, usize, usize) {
        ("scores", self.peers.len(), self.config.max_peers)
    }

    pub(crate) fn record(&mut self, peer: PeerId, conduct: Conduct) {
        self.with(peer, |peer, _| peer.evidence.record(conduct));
    }

    pub(crate) fn record_probe(&mut self, peer: PeerId, succeeded: bool) {
        self.with(peer, |peer, _| peer.evidence.probes.record(succeeded));
    }

    pub(crate) fn record_connection(&mut self, peer: PeerId, succeeded: bool, now: Instant) {
        self.with(peer, |peer, config| {
            if peer.connections.count(Duration::from_secs(60), now) <= config.max_connection_events
            {
                peer.evidence.connections.record(succeeded);
            }
        });
    }

    /// Counts a request, and says whether it is within the rate.
    pub(crate) fn allow_request(&mut self, peer: PeerId, now: Instant) -> bool {
        let allowed = self.with(peer, |peer, config| {
            let count = peer.requests.count(Duration::from_secs(1), now);
            if count.checked_sub(config.max_request_rate) == Some(1) {
                peer.evidence.record(Conduct::RateViolation);
            }
            count <= config.max_request_rate
        });
        allowed.unwrap_or(true)
    }

    /// Drops the evidence on a peer that is gone, unless it speaks against it.
    pub(crate) fn forget(&mut self, peer: PeerId) {
        if self.get(peer).is_some_and(|score| score.compliance >= 0) {
            self.peers.remove(&peer);
        }
    }

    pub(crate) fn decay(&mut self, now: Instant) {
        while self.next_decay <= now {
            self.next_decay += HOUR;
            self.peers.values_mut().for_each(|peer| peer.evidence.decay(self.config.hourly_decay));
        }
    }

    pub(crate) fn save(&self, now: Instant) -> SavedScores {
        let notable =
            self.peers.iter().filter(|(id, _)| self.total(**id).abs() > self.config.save_beyond);
        SavedScores {
            undecayed: (now + HOUR).duration_since(self.next_decay).as_secs(),
            peers: notable.map(|(id, peer)| (*id, peer.evidence.clone())).collect(),
        }
    }

    /// Takes what was saved `age` ago.
    pub(crate) fn restore(&mut self, saved: SavedScores, age: Duration, now: Instant) {
        let undecayed = saved.undecayed.saturating_add(age.as_secs());
        let factor = self.config.hourly_decay.powf((undecayed / HOUR.as_secs()) as f64);
        self.next_decay = now + (HOUR - Duration::from_secs(undecayed % HOUR.as_secs()));
        for (id, mut evidence) in saved.peers {
            evidence.decay(factor);
            self.with(id, |peer, _| peer.evidence = evidence);
        }
    }

    fn with<T>(
        &mut self,
        id: PeerId,
        change: impl FnOnce(&mut Peer, &ScoreConfig) -> T,
    ) -> Option<T> {
        if self.peers.len() >= self.config.max_peers && !self.peers.contains_key(&id) {
            // Of a few, so that a stream of new keys does not cost a pass over the table each.
            let some = self.peers.range(id..).chain(&self.peers).map(|(id, _)| *id).take(32);
            self.peers.remove(&some.min_by_key(|id| self.total(*id).abs())?);
        }
        Some(change(self.peers.entry(id).or_default(), &self.config))
    }
}
