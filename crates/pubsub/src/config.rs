//! The settings of the broadcast.

use std::time::Duration;

/// The settings of a [`PubSub`](crate::PubSub).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// How long advertisements are collected before they are sent. Longer makes fewer messages, and
    /// repairs later. Default: 20 ms.
    pub advert_delay: Duration,
    /// How long an advertised message may take to come by itself before it is asked for. Shorter
    /// repairs sooner, and fetches twice what was only slow. Default: 200 ms.
    pub graft_timeout: Duration,
    /// How long a neighbour has to answer before the next is asked. Default: 500 ms.
    pub graft_retry: Duration,
    /// A lazy link replaces an eager one when its path is this many hops shorter. Fewer suits one
    /// author, and makes the tree restless under many. Default: 7.
    pub shortcut_hops: u16,
    /// How long a congested neighbour holds up publishing before it is left to catch up by itself.
    /// Default: 500 ms.
    pub stall_timeout: Duration,
    /// How long messages are kept for neighbours that missed them. Default: 2 min.
    pub retention: Duration,
    /// How many bytes of them are kept. They take twice that in memory. As many again may wait for
    /// an earlier message. Default: 64 MiB.
    pub retention_bytes: usize,
    /// How long messages wait for an earlier one before it is reported as a gap. Default: 5 s.
    pub gap_timeout: Duration,
    /// How long an author's first message after a restart waits for its last ones from before.
    /// Keep it above `graft_timeout`. Default: 300 ms.
    pub epoch_wait: Duration,
    /// How many pairs of author and topic have their position remembered. At the limit the longest
    /// silent is forgotten. Default: 65,536.
    pub max_sequences: usize,
    /// How many bytes may wait for one subscriber. Past that it gets a gap. Default: 32 MiB.
    pub subscriber_bytes: usize,
    /// The least [`epoch`](crate::PubSub::epoch) to start in. Pass the last one plus 1, and a clock
    /// that was set back does no harm. Default: 0.
    pub min_epoch: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            advert_delay: Duration::from_millis(20),
            graft_timeout: Duration::from_millis(200),
            graft_retry: Duration::from_millis(500),
            shortcut_hops: 7,
            stall_timeout: Duration::from_millis(500),
            retention: Duration::from_secs(120),
            retention_bytes: 64 << 20,
            gap_timeout: Duration::from_secs(5),
            epoch_wait: Duration::from_millis(300),
            max_sequences: 65_536,
            subscriber_bytes: 32 << 20,
            min_epoch: 0,
        }
    }
}
