//! The settings of the registry.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of a [`Registry`](crate::Registry).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RegistryConfig {
    /// What a millisecond of ping weighs in selection. Default: 1.0.
    pub ping_weight: f64,
    /// What a hop weighs. Default: 0.7.
    pub hop_weight: f64,
    /// What a kilometre weighs. Default: 0.2.
    pub distance_weight: f64,
    /// What a missing point of reliability weighs. Default: 1.2.
    pub reliability_weight: f64,
    /// The ping in milliseconds that a peer counts as having until it is measured. Default: 1,000.
    pub unmeasured_ping_ms: f64,
    /// The hops that a peer counts as having until they are measured. Default: 10.
    pub unmeasured_hops: f64,
    /// The distance in kilometres that a peer counts as having until it is known. Default: 1,000.
    pub unmeasured_km: f64,
    /// The reliability of a peer that was just discovered. Default: 50.
    pub initial_reliability: u8,
    /// What a success adds to the reliability. Default: 1.
    pub success_gain: u8,
    /// What a failure takes from the reliability. Default: 5.
    pub failure_cost: u8,
    /// What a time-out takes from the reliability. Default: 3.
    pub timeout_cost: u8,
    /// The most records. At the limit, the peers that were seen longest ago make room, except those
    /// that the operator added. Default: 16,384.
    pub max_peers: usize,
    /// How many discovered peers are remembered once the member list has forgotten them.
    /// Default: 256.
    pub max_departed: usize,
    /// Changes within this time become one write. Default: 5 s.
    pub save_delay: Duration,
    /// How often the node's own measurements and the scores are written. They change all the time,
    /// so a change to them causes no write by itself. Default: 5 min.
    pub measurement_save_interval: Duration,
}

impl Default for RegistryConfig {
    fn default() -> Self {
        Self {
            ping_weight: 1.0,
            hop_weight: 0.7,
            distance_weight: 0.2,
            reliability_weight: 1.2,
            unmeasured_ping_ms: 1000.0,
            unmeasured_hops: 10.0,
            unmeasured_km: 1000.0,
            initial_reliability: 50,
            success_gain: 1,
            failure_cost: 5,
            timeout_cost: 3,
            max_peers: 16_384,
            max_departed: 256,
            save_delay: Duration::from_secs(5),
            measurement_save_interval: Duration::from_secs(300),
        }
    }
}

impl RegistryConfig {
    pub(crate) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the registry", self,
            figure: [
                ping_weight, hop_weight, distance_weight, reliability_weight, unmeasured_ping_ms,
                unmeasured_hops, unmeasured_km,
            ],
            time: [save_delay],
            period: [measurement_save_interval],
        );
        Ok(())
    }
}
