//! The settings of the overlay.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of HyParView. The defaults are the paper's, for up to 10,000 nodes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct OverlayConfig {
    /// How many neighbours a node keeps. More shortens paths and survives more failures, and costs
    /// a connection and a copy of each advertisement. Under 3 counts as 3, since such an overlay
    /// falls apart. Default: 5.
    pub active_view: usize,
    /// How many more it keeps that can reach nobody else, as the spokes of an allowlist or behind a
    /// firewall. Past that, they take turns. Default: 64.
    pub max_dependents: usize,
    /// How many peers are kept in reserve to replace lost neighbours. More survives larger mass
    /// failures. Default: 30.
    pub passive_view: usize,
    /// How many hops a join or a shuffle walks. Longer mixes a large overlay better. Default: 6.
    pub active_walk: u8,
    /// A join is noted in the passive view where this many hops are left. Default: 3.
    pub passive_walk: u8,
    /// How often passive views are exchanged, and a view with room is refilled. Shorter keeps the
    /// reserve fresh, for a short-lived connection each time. While shuffles bring nothing new, it
    /// grows up to sixteenfold. Default: 30 s.
    pub shuffle_interval: Duration,
    /// How many neighbours a shuffle carries. Default: 3.
    pub shuffle_active: usize,
    /// How many passive peers a shuffle carries. Default: 4.
    pub shuffle_passive: usize,
    /// How many full peers are asked before a node settles for fewer neighbours until the next
    /// shuffle. Default: 5.
    pub refill_attempts: usize,
    /// How long a request to become neighbours may stay unanswered. Keep it above the transport's
    /// handshake time-out. Default: 8 s.
    pub request_timeout: Duration,
    /// How long a request holds its place in the view before another peer is asked as well. It grows
    /// with the round trips. Shorter recovers sooner from a mass failure. Default: 1 s.
    pub request_patience: Duration,
    /// The first pause between tries, for a node that is alone or has not reached a peer that it
    /// was told to join. Each pause doubles. Default: 500 ms.
    pub rejoin_min: Duration,
    /// The longest such pause. Default: 15 s.
    pub rejoin_max: Duration,
}

impl Default for OverlayConfig {
    fn default() -> Self {
        Self {
            active_view: 5,
            max_dependents: 64,
            passive_view: 30,
            active_walk: 6,
            passive_walk: 3,
            shuffle_interval: Duration::from_secs(30),
            shuffle_active: 3,
            shuffle_passive: 4,
            refill_attempts: 5,
            request_timeout: Duration::from_secs(8),
            request_patience: Duration::from_secs(1),
            rejoin_min: Duration::from_millis(500),
            rejoin_max: Duration::from_secs(15),
        }
    }
}

impl OverlayConfig {
    pub(super) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the overlay", self,
            period: [shuffle_interval, request_timeout, request_patience, rejoin_min, rejoin_max],
        );
        Ok(())
    }
}
