//! The settings of the overlay and of the member list.

use std::time::Duration;

/// The settings of a [`Membership`](crate::Membership).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The overlay.
    pub overlay: OverlayConfig,
    /// The member list. With `None` a node knows only its neighbours, and its memory does not grow
    /// with the cluster. Set it alike on all members. Default: on.
    pub roster: Option<RosterConfig>,
}

impl Default for Config {
    fn default() -> Self {
        Self { overlay: OverlayConfig::default(), roster: Some(RosterConfig::default()) }
    }
}

/// The settings of HyParView. The defaults are the paper's, for up to 10,000 nodes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct OverlayConfig {
    /// How many neighbours a node keeps. More shortens paths and survives more failures, and costs
    /// a connection and a copy of each advertisement. Under 3 counts as 3, since such an overlay
    /// falls apart. Default: 5.
    pub active_view: usize,
    /// How many peers are kept in reserve to replace lost neighbours. More survives larger mass
    /// failures. Default: 30.
    pub passive_view: usize,
    /// How many hops a join or a shuffle walks. Longer mixes a large overlay better. Default: 6.
    pub active_walk: u8,
    /// A join is noted in the passive view where this many hops are left. Default: 3.
    pub passive_walk: u8,
    /// How often passive views are exchanged, and a view with room is refilled. Shorter keeps the
    /// reserve fresh, for a short-lived connection each time. Default: 30 s.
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
            passive_view: 30,
            active_walk: 6,
            passive_walk: 3,
            shuffle_interval: Duration::from_secs(30),
            shuffle_active: 3,
            shuffle_passive: 4,
            refill_attempts: 5,
            request_timeout: Duration::from_secs(8),
            rejoin_min: Duration::from_millis(500),
            rejoin_max: Duration::from_secs(15),
        }
    }
}

/// The settings of the member list.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RosterConfig {
    /// The most members listed. At the limit a departed member makes room, and failing that a
    /// newcomer goes unlisted, though it still takes part in the overlay. Default: 16,384.
    pub max_members: usize,
    /// The least time between two batches of changes to the neighbours. Longer makes fewer
    /// messages when many join at once. Default: 100 ms.
    pub gossip_interval: Duration,
    /// How often the list is compared with a neighbour's, and a dead member may be tried again.
    /// Shorter heals sooner, for about 600 bytes each time. Default: 5 s.
    pub sync_interval: Duration,
    /// How long a suspect has to refute before it is called dead. Default: 5 s.
    pub suspicion_timeout: Duration,
    /// How long a dead member is listed and tried again. A partition that lasts longer does not
    /// heal unaided. Default: 24 h.
    pub forget_dead_after: Duration,
    /// How long a member that said goodbye is listed. Default: 1 h.
    pub forget_left_after: Duration,
}

impl Default for RosterConfig {
    fn default() -> Self {
        Self {
            max_members: 16_384,
            gossip_interval: Duration::from_millis(100),
            sync_interval: Duration::from_secs(5),
            suspicion_timeout: Duration::from_secs(5),
            forget_dead_after: Duration::from_secs(24 * 3600),
            forget_left_after: Duration::from_secs(3600),
        }
    }
}
