//! The counters of what one peer did, and the score that follows from them.
//!
//! The counters are floats, so that they can decay by a factor and cannot overflow. Their names are
//! the format of `scores.cbor`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ScoreConfig;

const MAX_SCORE: i32 = 1000;
/// The lowest compliance, which keeps sums with it from overflowing. The total is at its own lowest
/// long before.
const MIN_COMPLIANCE: f64 = -1e6;
/// The upper end of each bucket of the histogram of round trips, in milliseconds. The last bucket
/// also takes all that are longer.
const BUCKETS_MS: [u64; 13] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000];
const LAST_BUCKET: usize = BUCKETS_MS.len() - 1;

/// A peer's score, and its parts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Score {
    /// The sum of the three parts, kept within ±1000.
    pub total: i32,
    /// The points for the 95th percentile of the peer's round trips.
    pub latency: i32,
    /// The points for the share of connection attempts and probes that succeeded.
    pub reliability: i32,
    /// The points for valid messages, less the penalties.
    pub compliance: i32,
    /// The peer's round trips, once one has been measured.
    pub percentiles: Option<Percentiles>,
}

/// Percentiles of round trips. Each is rounded up to one of 1, 2, 5, 10, 20 ms and so on. The
/// largest is 10 s.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50: Duration,
    /// The 95th percentile.
    pub p95: Duration,
    /// The 99th percentile.
    pub p99: Duration,
}

/// What a peer did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conduct {
    /// It sent a valid message.
    Valid,
    /// It is to blame for an invalid message.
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

/// How many attempts of one kind succeeded, and how many failed.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Tally {
    succeeded: f64,
    failed: f64,
}

impl Tally {
    fn record(&mut self, succeeded: bool) {
        if succeeded {
            self.succeeded += 1.0;
        } else {
            self.failed += 1.0;
        }
    }

    fn decay(&mut self, factor: f64) {
        self.succeeded *= factor;
        self.failed *= factor;
    }

    fn attempts(&self) -> f64 {
        self.succeeded + self.failed
    }

    /// The share of attempts that succeeded. With no attempts, it is 1.
    fn success_rate(&self) -> f64 {
        if self.attempts() > 0.0 { self.succeeded / self.attempts() } else { 1.0 }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Evidence {
    /// A histogram over [`BUCKETS_MS`].
    round_trips: [f64; BUCKETS_MS.len()],
    connections: Tally,
    probes: Tally,
    valid: f64,
    invalid: f64,
    floods: f64,
    rate_violations: f64,
    withheld: f64,
}

impl Evidence {
    pub(super) fn record(&mut self, conduct: Conduct) {
        match conduct {
            Conduct::Valid => self.valid += 1.0,
            Conduct::Invalid => self.invalid += 1.0,
            Conduct::DuplicateFlood => self.floods += 1.0,
            Conduct::RateViolation => self.rate_violations += 1.0,
            Conduct::Withheld => self.withheld += 1.0,
            Conduct::RoundTrip(time) => {
                let bucket = BUCKETS_MS.partition_point(|ms| Duration::from_millis(*ms) < time);
                self.round_trips[bucket.min(LAST_BUCKET)] += 1.0;
            }
        }
    }

    pub(super) fn record_probe(&mut self, succeeded: bool) {
        self.probes.record(succeeded);
    }

    pub(super) fn record_connection(&mut self, succeeded: bool) {
        self.connections.record(succeeded);
    }

    pub(super) fn decay(&mut self, factor: f64) {
        // The pattern names every field, so that a new counter cannot be left out of the decay.
        let Self {
            round_trips,
            connections,
            probes,
            valid,
            invalid,
            floods,
            rate_violations,
            withheld,
        } = self;

        connections.decay(factor);
        probes.decay(factor);
        for count in round_trips {
            *count *= factor;
        }
        for count in [valid, invalid, floods, rate_violations, withheld] {
            *count *= factor;
        }
    }

    pub(super) fn score(&self, config: &ScoreConfig) -> Score {
        let percentiles = self.percentiles();
        let latency = self.latency(percentiles, config);
        let reliability = self.reliability(config);
        let compliance = self.compliance(config);
        let total = compliance.saturating_add(latency + reliability).clamp(-MAX_SCORE, MAX_SCORE);
        Score { total, latency, reliability, compliance, percentiles }
    }

    /// The figure by which neighbours are compared, once there are enough samples.
    ///
    /// Unlike the score, it leaves out the points for valid messages, which favour old peers. It
    /// also leaves out failed connections, which a sound peer collects whenever it is switched off.
    pub(super) fn link_quality(&self, config: &ScoreConfig) -> Option<i32> {
        let has_enough_probes = self.probes.attempts() >= f64::from(config.min_attempts);
        if !self.has_enough_samples(config) || !has_enough_probes {
            return None;
        }

        let latency = self.latency(self.percentiles(), config);
        let probes = self.probes.success_rate() * f64::from(config.reliability_points);
        let penalties = self.compliance(config).min(0);
        Some(latency + probes.round() as i32 + penalties)
    }

    fn latency(&self, percentiles: Option<Percentiles>, config: &ScoreConfig) -> i32 {
        let Some(Percentiles { p95, .. }) = percentiles else { return 0 };
        if !self.has_enough_samples(config) {
            return 0;
        }
        match config.latency_points.iter().find(|(up_to, _)| p95 <= *up_to) {
            Some((_, points)) => *points,
            None => config.slowest_points,
        }
    }

    fn reliability(&self, config: &ScoreConfig) -> i32 {
        let attempts = self.connections.attempts().max(self.probes.attempts());
        if attempts >= f64::from(config.min_attempts) {
            // A mean rate from 0 to 1 maps to the points from their negative to their positive.
            let mean = (self.connections.success_rate() + self.probes.success_rate()) / 2.0;
            ((2.0 * mean - 1.0) * f64::from(config.reliability_points)).round() as i32
        } else {
            0
        }
    }

    fn compliance(&self, config: &ScoreConfig) -> i32 {
        let earned = (self.valid / f64::from(config.messages_per_point)).floor();

        // The cap applies before the penalties, so that no number of valid messages can pay for
        // unlimited faults.
        let earned = earned.min(f64::from(config.max_compliance));
        let lost = self.invalid * f64::from(config.invalid_penalty)
            + self.floods * f64::from(config.flood_penalty)
            + self.rate_violations * f64::from(config.rate_penalty)
            + self.withheld * f64::from(config.withheld_penalty);
        (earned - lost).max(MIN_COMPLIANCE).round() as i32
    }

    fn samples(&self) -> f64 {
        self.round_trips.iter().sum()
    }

    fn has_enough_samples(&self, config: &ScoreConfig) -> bool {
        self.samples() >= f64::from(config.min_samples)
    }

    fn percentiles(&self) -> Option<Percentiles> {
        (self.samples() > 0.0).then(|| Percentiles {
            p50: self.percentile(50.0),
            p95: self.percentile(95.0),
            p99: self.percentile(99.0),
        })
    }

    /// The upper end of the first bucket by which `percent` of the samples have been counted.
    fn percentile(&self, percent: f64) -> Duration {
        // Both sides are kept at 100 times their size, so that whole counts compare exactly.
        let wanted = self.samples() * percent;
        let mut counted = 0.0;
        for (count, upper_end) in self.round_trips.iter().zip(BUCKETS_MS) {
            counted += count;
            if counted * 100.0 >= wanted {
                return Duration::from_millis(upper_end);
            }
        }
        Duration::from_millis(BUCKETS_MS[LAST_BUCKET])
    }
}
