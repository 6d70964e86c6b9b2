//! The settings of the member list.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of the member list.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RosterConfig {
    /// The most members that are listed. At the limit, a departed member makes room. If there is
    /// none, a newcomer goes unlisted, though it still takes part in the overlay. Default: 16,384.
    pub max_members: usize,
    /// The least time between two batches of changes to the neighbours. A longer time makes fewer
    /// messages when many join at once. Default: 100 ms.
    pub gossip_interval: Duration,
    /// How often the list is compared with a neighbour's, and a dead member may be tried again. A
    /// shorter interval heals sooner, and each comparison costs about 600 bytes. Default: 5 s.
    pub sync_interval: Duration,
    /// How long a suspect has to refute once enough members accuse it. The time grows with the
    /// round trips, and past ten members with the logarithm of their number. Added to the two time-
    /// outs of a probe, it is the longest freeze that a member survives. Default: 1.4 s.
    pub suspicion_timeout: Duration,
    /// How many accusers after the first bring a suspect's time down to `suspicion_timeout`.
    /// Default: 2.
    pub confirmations: usize,
    /// A suspect that only one member accuses has this many times `suspicion_timeout`. Default: 4.
    pub unconfirmed_factor: u32,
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
            suspicion_timeout: Duration::from_millis(1400),
            confirmations: 2,
            unconfirmed_factor: 4,
            forget_dead_after: Duration::from_secs(24 * 3600),
            forget_left_after: Duration::from_secs(3600),
        }
    }
}

impl RosterConfig {
    pub(super) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the member list", self,
            count: [max_members, unconfirmed_factor],
            period: [sync_interval, suspicion_timeout],
            time: [gossip_interval, forget_left_after],
        );
        Ok(())
    }
}
