//! Peer scoring: how a peer behaves in the protocol, judged only by what this node saw itself.
//!
//! # The algorithm
//!
//! For each peer, [`Scores`] keeps counters of *evidence*: round trips, connection attempts,
//! probes, valid messages and faults. A [`Score`] is worked out from them whenever it is asked for,
//! as the sum of latency, reliability and compliance ([`evidence`]). Each hour the counters decay.
//! It is the counters that decay, and not the sum, because the next event would otherwise undo the
//! decay.
//!
//! The overlay asks two questions of the scores. A peer *below the floor* is never promoted. A peer
//! is *clearly bad* if its faults outweigh its valid messages, or if its link is much worse than
//! those of the neighbours. Such a peer is promoted last, and is swapped out.
//!
//! # Inputs and outputs
//!
//! The inputs are the `record*` methods, and [`Scores::allow_request`], which also applies the rate
//! limit on requests. The outputs are the answers to queries. [`Scores::save`] and
//! [`Scores::restore`] carry the evidence over a restart. Nothing here reads a clock or does I/O.
//!
//! # The order of calls
//!
//! Call [`Scores::decay`] before recording anything, so that new evidence does not decay for hours
//! that passed before it. Call `restore` before all else, since it replaces a peer's evidence.
//!
//! # Invariants
//!
//! - A total lies within ±1000, and a peer without evidence counts as 0.
//! - The table holds at most `max_peers` peers.
//! - No peer's word about another peer is ever evidence.

mod evidence;
#[cfg(test)]
mod score_tests;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use self::evidence::Evidence;
pub use self::evidence::{Conduct, Percentiles, Score};
use crate::{ScoreConfig, identity::PeerId};

const HOUR: Duration = Duration::from_secs(3600);
/// The period in which a peer may make `max_request_rate` requests.
const REQUEST_PERIOD: Duration = Duration::from_secs(1);
/// The period in which `max_connection_events` connection events of a peer count.
const CONNECTION_PERIOD: Duration = Duration::from_secs(60);
/// How many peers of a full table are compared to pick the one that makes room.
const EVICTION_SAMPLE: usize = 32;

/// The evidence that is worth keeping across a restart.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SavedScores {
    /// The seconds from the last decay until the save.
    undecayed: u64,
    peers: BTreeMap<PeerId, Evidence>,
}

/// Counts events in fixed windows of time. The first event after a window starts the next one.
#[derive(Debug, Default)]
struct WindowCounter {
    window_end: Option<Instant>,
    count: u32,
}

impl WindowCounter {
    /// Counts an event, and returns how many its window has had with it.
    fn count(&mut self, period: Duration, now: Instant) -> u32 {
        if self.window_end.is_none_or(|end| end <= now) {
            self.window_end = Some(now + period);
            self.count = 0;
        }
        self.count = self.count.saturating_add(1);
        self.count
    }
}

#[derive(Debug, Default)]
struct ScoredPeer {
    evidence: Evidence,
    connection_events: WindowCounter,
    requests: WindowCounter,
}

/// The evidence on every peer.
#[derive(Debug)]
pub(crate) struct Scores {
    config: ScoreConfig,
    peers: BTreeMap<PeerId, ScoredPeer>,
    /// Evidence decays in whole hours. With a steady decay, ten samples would at once count as
    /// fewer than ten, and miss the minimum.
    next_decay: Instant,
}

impl Scores {
    pub(crate) fn new(config: Option<ScoreConfig>, now: Instant) -> Self {
        // Scoring is turned off by a table with no room. Every peer then counts as 0, and the
        // callers need no special case.
        let config = config.unwrap_or(ScoreConfig { max_peers: 0, ..ScoreConfig::default() });
        Self { config, peers: BTreeMap::new(), next_decay: now + HOUR }
    }

    pub(crate) fn config(&self) -> &ScoreConfig {
        &self.config
    }

    pub(crate) fn get(&self, peer: PeerId) -> Option<Score> {
        Some(self.peers.get(&peer)?.evidence.score(&self.config))
    }

    pub(crate) fn total(&self, peer: PeerId) -> i32 {
        self.get(peer).unwrap_or_default().total
    }

    /// Whether any round trip to the peer is on record.
    pub(crate) fn is_measured(&self, peer: PeerId) -> bool {
        self.get(peer).is_some_and(|score| score.percentiles.is_some())
    }

    pub(crate) fn is_below_floor(&self, peer: PeerId) -> bool {
        self.total(peer) < self.config.floor
    }

    /// The link quality under which a peer is clearly worse than the median of `neighbors`, or
    /// `None` while no neighbour has enough samples.
    ///
    /// The threshold is relative, so that a node whose links are all slow swaps none of them.
    pub(crate) fn quality_threshold(&self, neighbors: impl Iterator<Item = PeerId>) -> Option<i32> {
        let mut qualities: Vec<i32> = neighbors.filter_map(|peer| self.quality(peer)).collect();
        qualities.sort_unstable();
        let median = qualities.get(qualities.len() / 2)?;
        Some(median.saturating_sub(self.config.swap_margin))
    }

    /// Whether the peer's faults outweigh its valid messages, or its link is under `threshold`.
    pub(crate) fn is_clearly_bad(&self, peer: PeerId, threshold: Option<i32>) -> bool {
        if self.get(peer).is_some_and(|score| score.compliance < 0) {
            return true;
        }
        match (self.quality(peer), threshold) {
            (Some(quality), Some(threshold)) => quality < threshold,
            _ => false,
        }
    }

    /// The name, the size and the bound of the table.
    pub(crate) fn table_size(&self) -> (&'static str, usize, usize) {
        ("scores", self.peers.len(), self.config.max_peers)
    }

    pub(crate) fn record(&mut self, peer: PeerId, conduct: Conduct) {
        if let Some(peer) = self.entry(peer) {
            peer.evidence.record(conduct);
        }
    }

    pub(crate) fn record_probe(&mut self, peer: PeerId, succeeded: bool) {
        if let Some(peer) = self.entry(peer) {
            peer.evidence.record_probe(succeeded);
        }
    }

    pub(crate) fn record_connection(&mut self, peer: PeerId, succeeded: bool, now: Instant) {
        let max_events = self.config.max_connection_events;
        let Some(peer) = self.entry(peer) else { return };

        // Without this limit, a peer could bury its failures by reconnecting in a loop.
        if peer.connection_events.count(CONNECTION_PERIOD, now) <= max_events {
            peer.evidence.record_connection(succeeded);
        }
    }

    /// Counts a request, and returns whether it is within the peer's rate.
    pub(crate) fn allow_request(&mut self, peer: PeerId, now: Instant) -> bool {
        let max_requests = self.config.max_request_rate;

        // With scoring turned off there is nowhere to count, and no request is limited.
        let Some(peer) = self.entry(peer) else { return true };

        let count = peer.requests.count(REQUEST_PERIOD, now);
        if count <= max_requests {
            return true;
        }

        // Only the first request too many is a violation, so each second costs at most one.
        if count == max_requests + 1 {
            peer.evidence.record(Conduct::RateViolation);
        }
        false
    }

    /// Drops the evidence on a peer that is gone. An offender's evidence stays, so that it cannot
    /// clear its record by leaving.
    pub(crate) fn forget(&mut self, peer: PeerId) {
        if self.get(peer).is_some_and(|score| score.compliance >= 0) {
            self.peers.remove(&peer);
        }
    }

    /// Applies the decay of each whole hour that has passed.
    pub(crate) fn decay(&mut self, now: Instant) {
        while self.next_decay <= now {
            self.next_decay += HOUR;
            for peer in self.peers.values_mut() {
                peer.evidence.decay(self.config.hourly_decay);
            }
        }
    }

    /// The evidence on the peers whose scores are far enough from 0 to be worth keeping.
    pub(crate) fn save(&self, now: Instant) -> SavedScores {
        let peers = self
            .peers
            .iter()
            .filter(|(id, _)| self.total(**id).abs() > self.config.save_beyond)
            .map(|(id, peer)| (*id, peer.evidence.clone()))
            .collect();

        // The last decay was an hour before the next one.
        let undecayed = (now + HOUR).duration_since(self.next_decay).as_secs();
        SavedScores { undecayed, peers }
    }

    /// Takes what was saved `age` ago, and decays it as if the node had been running.
    pub(crate) fn restore(&mut self, saved: SavedScores, age: Duration, now: Instant) {
        let undecayed_seconds = saved.undecayed.saturating_add(age.as_secs());
        let whole_hours = undecayed_seconds / HOUR.as_secs();
        let factor = self.config.hourly_decay.powf(whole_hours as f64);

        // The begun hour carries over, or a node that restarts often would never forgive.
        let begun_hour = Duration::from_secs(undecayed_seconds % HOUR.as_secs());
        self.next_decay = now + (HOUR - begun_hour);

        for (id, mut evidence) in saved.peers {
            evidence.decay(factor);
            if let Some(peer) = self.entry(id) {
                peer.evidence = evidence;
            }
        }
    }

    fn quality(&self, peer: PeerId) -> Option<i32> {
        self.peers.get(&peer)?.evidence.link_quality(&self.config)
    }

    /// The entry of a peer, which is made if need be. It is `None` only if scoring is turned off.
    fn entry(&mut self, id: PeerId) -> Option<&mut ScoredPeer> {
        if self.peers.len() >= self.config.max_peers && !self.peers.contains_key(&id) {
            // The score nearest 0 goes, since its loss changes least. Only the ids that follow the
            // new one are compared, so that a stream of new keys does not cost a full pass each.
            let ring = self.peers.range(id..).chain(&self.peers).map(|(id, _)| *id);
            let evicted = ring.take(EVICTION_SAMPLE).min_by_key(|id| self.total(*id).abs())?;
            self.peers.remove(&evicted);
        }
        Some(self.peers.entry(id).or_default())
    }
}
