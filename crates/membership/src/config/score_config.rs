//! The settings of the score.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// How evidence becomes a [`Score`](crate::Score), and what follows from it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ScoreConfig {
    /// How many round trips must be measured before latency counts. Default: 10.
    pub min_samples: u32,
    /// The points for a 95th percentile of up to each time, in rising order of time. Round trips
    /// are rounded up to one of 1, 2, 5, 10, 20 ms and so on, up to 10 s. Default: +200 up to 100
    /// ms, +100 up to 200 ms, 0 up to 500 ms and −100 up to 1 s.
    pub latency_points: Vec<(Duration, i32)>,
    /// The points for a 95th percentile above the last of those times. Default: −200.
    pub slowest_points: i32,
    /// How many connection attempts, or how many probes, it takes before reliability counts.
    /// Default: 5.
    pub min_attempts: u32,
    /// The points for a peer that never fails. One that always fails loses as many. Default: 300.
    pub reliability_points: i32,
    /// How many valid messages earn a point. Default: 100.
    pub messages_per_point: u32,
    /// The most points that valid messages earn. Default: 500.
    pub max_compliance: i32,
    /// The cost of an invalid message. Default: 50.
    pub invalid_penalty: u32,
    /// The cost of a flood of duplicates. Default: 10.
    pub flood_penalty: u32,
    /// The cost of a rate violation. Default: 5.
    pub rate_penalty: u32,
    /// The cost of offering a message and then not sending it. Default: 20.
    pub withheld_penalty: u32,
    /// How many requests a second a peer may make of membership. Further ones are dropped, and each
    /// second in which that happens is one rate violation. Default: 100.
    pub max_request_rate: u32,
    /// How many connection events a minute count for one peer. Default: 10.
    pub max_connection_events: u32,
    /// The share of the evidence that is left after each hour. A lower share forgives sooner.
    /// Default: 0.9.
    pub hourly_decay: f64,
    /// Scores further from 0 than this outlast a restart. Default: 100.
    pub save_beyond: i32,
    /// The most peers on which evidence is kept. At the limit, one with a score near 0 makes room.
    /// Default: 16,384.
    pub max_peers: usize,
    /// A peer whose score is under this is never promoted. If it is a neighbour, it is dropped,
    /// unless it is the only one. Default: −500.
    pub floor: i32,
    /// How many points below the median neighbour a peer counts as clearly bad. Valid messages and
    /// failed connections are left out of that comparison. A lower margin makes the overlay change
    /// more often. Default: 150.
    pub swap_margin: i32,
    /// How often one clearly bad neighbour may be swapped. Default: 30 s.
    pub swap_interval: Duration,
    /// How long a node that was swapped out settles for fewer neighbours. Default: 30 min.
    pub settle_for: Duration,
    /// The points that a peer gains in promotion if no neighbour is on its network. Default: 100.
    pub new_network_bonus: i32,
    /// The points that the `controller` role gains in the choice among remembered peers. Default:
    /// 50.
    pub controller_bonus: i32,
    /// The share of those choices that is made at random, and not by score. Default: 0.1.
    pub explore: f64,
}

impl Default for ScoreConfig {
    fn default() -> Self {
        Self {
            min_samples: 10,
            latency_points: vec![
                (Duration::from_millis(100), 200),
                (Duration::from_millis(200), 100),
                (Duration::from_millis(500), 0),
                (Duration::from_secs(1), -100),
            ],
            slowest_points: -200,
            min_attempts: 5,
            reliability_points: 300,
            messages_per_point: 100,
            max_compliance: 500,
            invalid_penalty: 50,
            flood_penalty: 10,
            rate_penalty: 5,
            withheld_penalty: 20,
            max_request_rate: 100,
            max_connection_events: 10,
            hourly_decay: 0.9,
            save_beyond: 100,
            max_peers: 16_384,
            floor: -500,
            swap_margin: 150,
            swap_interval: Duration::from_secs(30),
            settle_for: Duration::from_secs(1800),
            new_network_bonus: 100,
            controller_bonus: 50,
            explore: 0.1,
        }
    }
}

impl ScoreConfig {
    pub(super) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the score", self,
            count: [messages_per_point, max_request_rate, max_peers],
            share: [hourly_decay, explore],
            period: [swap_interval],
            time: [settle_for],
        );
        Ok(())
    }
}
