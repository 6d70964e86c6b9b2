//! The settings of the registry.

use std::time::Duration;

/// The settings of a [`Registry`](crate::Registry).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RegistryConfig {
    /// What a millisecond of ping, a hop, a kilometre and a missing point of reliability each weigh
    /// in selection. Default: 1.0, 0.7, 0.2 and 1.2.
    pub weights: [f64; 4],
    /// The ping, hops and kilometres that a figure counts as until it is measured. Default: 1,000,
    /// 10 and 1,000.
    pub unmeasured: [f64; 3],
    /// The reliability of a peer that was just discovered. Default: 50.
    pub initial_reliability: u8,
    /// What a success adds to it. Default: 1.
    pub success_gain: u8,
    /// What a failure takes. Default: 5.
    pub failure_cost: u8,
    /// What a time-out takes. Default: 3.
    pub timeout_cost: u8,
    /// The most records. At the limit the one seen longest ago goes, unless the operator added it.
    /// Default: 16,384.
    pub max_peers: usize,
    /// How many discovered peers are remembered once the member list has forgotten them.
    /// Default: 256.
    pub max_departed: usize,
    /// Changes within this time become one write. Default: 5 s.
    pub save_delay: Duration,
    /// How often the node's own measurements and the scores are written, since they change all the
    /// time. Default: 5 min.
    pub measurement_save_interval: Duration,
}

impl Default for RegistryConfig {
    fn default() -> Self {
        Self {
            weights: [1.0, 0.7, 0.2, 1.2],
            unmeasured: [1000.0, 10.0, 1000.0],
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
