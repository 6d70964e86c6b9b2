//! The settings of the overlay.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of HyParView. The defaults are the paper's, for up to 10,000 nodes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct OverlayConfig {
    /// How many neighbours a node keeps. A larger view shortens paths and survives more failures,
    /// but each neighbour costs a connection and a copy of each advertisement. A value under 3
    /// counts as 3, since such an overlay falls apart. Default: 5.
    pub active_view: usize,
    /// How many further neighbours a node keeps that can reach nobody else, such as the spokes of
    /// an allowlist or nodes behind a firewall. Any more than that take turns. Default: 64.
    pub max_dependents: usize,
    /// How many peers are kept in reserve to replace lost neighbours. A larger view survives larger
    /// mass failures. Default: 30.
    pub passive_view: usize,
    /// How many hops a join or a shuffle walks, which the paper calls ARWL. A longer walk mixes a
    /// large overlay better. Default: 6.
    pub active_walk: u8,
    /// The node at which a join's walk has this many hops left adds the newcomer to its passive
    /// view. The paper calls this PRWL. Default: 3.
    pub passive_walk: u8,
    /// How often passive views are exchanged, and an active view with room is refilled. A shorter
    /// interval keeps the passive view fresher, and each shuffle costs a short-lived connection.
    /// While shuffles bring nothing new, the interval grows up to sixteenfold. Default: 30 s.
    pub shuffle_interval: Duration,
    /// How many neighbours a shuffle carries. Default: 3.
    pub shuffle_active: usize,
    /// How many passive peers a shuffle carries. Default: 4.
    pub shuffle_passive: usize,
    /// How many full peers a node with room asks before it stops asking until the next shuffle.
    /// Default: 5.
    pub refill_attempts: usize,
    /// How long a request to become neighbours may stay unanswered. Keep it above the transport's
    /// handshake time-out. Default: 8 s.
    pub request_timeout: Duration,
    /// How long a request reserves its slot in the active view before another peer is asked as
    /// well. The time grows with the round trips. A shorter one recovers sooner from a mass
    /// failure. Default: 1 s.
    pub request_patience: Duration,
    /// The first pause between tries, for a node that is alone or has not reached a peer that it
    /// was told to join. Each pause is twice as long as the last. Default: 500 ms.
    pub rejoin_min: Duration,
    /// The longest pause between those tries. Default: 15 s.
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
