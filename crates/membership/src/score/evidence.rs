//! The counters behind one peer's score. They are floats, so they decay smoothly and cannot overflow.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Conduct, Percentiles, Score};
use crate::ScoreConfig;

const MAX_SCORE: i32 = 1000;
/// The upper end of each step of round trips, in milliseconds. The last takes all that are longer.
const STEPS: [u64; 13] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000];

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Tally {
    succeeded: f64,
    failed: f64,
}

impl Tally {
    pub(super) fn record(&mut self, succeeded: bool) {
        *(if succeeded { &mut self.succeeded } else { &mut self.failed }) += 1.0;
    }

    fn total(&self) -> f64 {
        self.succeeded + self.failed
    }

    fn rate(&self) -> f64 {
        if self.total() > 0.0 { self.succeeded / self.total() } else { 1.0 }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Evidence {
    round_trips: [f64; STEPS.len()],
    pub(super) connections: Tally,
    pub(super) probes: Tally,
    valid: f64,
    invalid: f64,
    floods: f64,
    rate_violations: f64,
    withheld: f64,
}

impl Evidence {
    pub(super) fn record(&mut self, conduct: Conduct) {
        *match conduct {
            Conduct::Valid => &mut self.valid,
            Conduct::Invalid => &mut self.invalid,
            Conduct::DuplicateFlood => &mut self.floods,
            Conduct::RateViolation => &mut self.rate_violations,
            Conduct::Withheld => &mut self.withheld,
            Conduct::RoundTrip(time) => {
                let step = STEPS.partition_point(|ms| Duration::from_millis(*ms) < time);
                &mut self.round_trips[step.min(STEPS.len() - 1)]
            }
        } += 1.0;
    }

    pub(super) fn decay(&mut self, factor: f64) {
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
        let tallies =
            [connections, probes].into_iter().flat_map(|t| [&mut t.succeeded, &mut t.failed]);
        let counters =
            tallies.chain(round_trips).chain([valid, invalid, floods, rate_violations, withheld]);
        counters.for_each(|counter| *counter *= factor);
    }

    /// The score without the points for valid messages, which favour old peers, and without failed
    /// connections, which a sound peer collects whenever it is switched off.
    pub(super) fn quality(&self, config: &ScoreConfig) -> Option<i32> {
        let is_mature = self.samples() >= config.min_samples.into()
            && self.probes.total() >= config.min_attempts.into();
        let score = is_mature.then(|| self.score(config))?;
        let reliability =
            (self.probes.rate() * f64::from(config.reliability_points)).round() as i32;
        Some(score.latency + reliability + score.compliance.min(0))
    }

    pub(super) fn score(&self, config: &ScoreConfig) -> Score {
        let percentiles = (self.samples() > 0.0).then(|| Percentiles {
            p50: self.percentile(50.0),
            p95: self.percentile(95.0),
            p99: self.percentile(99.0),
        });
        let latency = match percentiles {
            Some(Percentiles { p95, .. }) if self.samples() >= config.min_samples.into() => {
                let step = config.latency_points.iter().find(|(up_to, _)| p95 <= *up_to);
                step.map_or(config.slowest_points, |(_, points)| *points)
            }
            _ => 0,
        };
        let (reliability, compliance) = (self.reliability(config), self.compliance(config));
        let total = compliance.saturating_add(latency + reliability).clamp(-MAX_SCORE, MAX_SCORE);
        Score { total, latency, reliability, compliance, percentiles }
    }

    fn reliability(&self, config: &ScoreConfig) -> i32 {
        if !self.has_attempts(config) {
            return 0;
        }
        let mean = (self.connections.rate() + self.probes.rate()) / 2.0;
        ((2.0 * mean - 1.0) * f64::from(config.reliability_points)).round() as i32
    }

    fn compliance(&self, config: &ScoreConfig) -> i32 {
        let earned = (self.valid / f64::from(config.messages_per_point)).floor();
        let lost = self.invalid * f64::from(config.invalid_penalty)
            + self.floods * f64::from(config.flood_penalty)
            + self.rate_violations * f64::from(config.rate_penalty)
            + self.withheld * f64::from(config.withheld_penalty);
        // The total is at its lowest long before this.
        (earned.min(config.max_compliance.into()) - lost).max(-1e6).round() as i32
    }

    fn has_attempts(&self, config: &ScoreConfig) -> bool {
        self.connections.total().max(self.probes.total()) >= config.min_attempts.into()
    }

    fn samples(&self) -> f64 {
        self.round_trips.iter().sum()
    }

    fn percentile(&self, percent: f64) -> Duration {
        let (wanted, mut seen) = (self.samples() * percent, 0.0);
        let step = self.round_trips.iter().position(|count| {
            seen += count;
            seen * 100.0 >= wanted
        });
        Duration::from_millis(STEPS[step.unwrap_or(STEPS.len() - 1)])
    }
}
