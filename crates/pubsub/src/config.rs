//! The settings of the broadcast.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of a [`PubSub`](crate::PubSub).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// While messages come faster than they are signed, how long they pile up to share a signature.
    /// A lone one never waits. Longer costs every member less, and delays a stream. Default: 1 ms.
    pub batch_delay: Duration,
    /// How long advertisements are collected before they are sent. Longer makes fewer messages, and
    /// repairs later. Default: 20 ms.
    pub advert_delay: Duration,
    /// How long an advertised message may take to come by itself before it is asked for. Shorter
    /// repairs sooner, and fetches twice what was only slow. Default: 200 ms.
    pub graft_timeout: Duration,
    /// On slow links it may take this many round trips instead, up to two fifths of `gap_timeout`.
    /// Fewer gives the shared tree more links, for shorter paths and more duplicates. Default: 4.
    pub graft_round_trips: u32,
    /// How long a neighbour has to answer before the next is asked, or two of its round trips if
    /// that is longer. Default: 300 ms.
    pub graft_retry: Duration,
    /// An eager link is pruned when a larger share of its last 16 batches were duplicates. Lower
    /// wastes less, and lets authors that publish at once tear the shared tree. Default: 0.3.
    pub max_duplicates: f64,
    /// A neighbour with a lower score is kept lazy, unless all are that bad. Default: −200.
    pub lazy_below: i32,
    /// An author that publishes again within this time does so on a tree of its own. Longer gives
    /// more authors the shortest paths, and each tree must learn of each new link. Default: 5 s.
    pub burst_pause: Duration,
    /// In an author's own tree, a lazy link is tried when its path is this many hops shorter. Fewer
    /// finds shorter paths, for more duplicates while it does. Default: 2.
    pub shortcut_hops: u16,
    /// How long a congested neighbour holds up publishing before it is left to catch up by itself.
    /// Default: 500 ms.
    pub stall_timeout: Duration,
    /// Backlogs further on slow this node's publishing to no fewer bytes a second. Lower lets
    /// slower members keep up, at everyone's cost. Default: 2 MiB.
    pub min_rate: usize,
    /// Each time that nothing has come for this long, a member further off is asked whether the
    /// cluster is silent or only the neighbours are. That costs a connection. Keep it well below
    /// `retention`. Default: 30 s.
    pub silence: Duration,
    /// How long messages are kept for neighbours that missed them. Default: 2 min.
    pub retention: Duration,
    /// How many bytes of them are kept. Default: 64 MiB.
    pub retention_bytes: usize,
    /// How long messages wait for an earlier one before it is reported as a gap. The time starts
    /// again with each step of a repair, and when a neighbour comes or goes. Default: 5 s.
    pub gap_timeout: Duration,
    /// How many bytes may wait so. Past that, the gap is reported at once. Default: 64 MiB.
    pub held_bytes: usize,
    /// How many pairs of author and topic have their position remembered. At the limit the longest
    /// silent is forgotten. Default: 65,536.
    pub max_sequences: usize,
    /// How many bytes may wait for one subscriber. Past that it gets a gap. Keep it above
    /// `held_bytes`, all of which a repair may release at once. Default: 96 MiB.
    pub subscriber_bytes: usize,
    /// The least [`epoch`](crate::PubSub::epoch) to start in. Pass the last one plus 1, and a clock
    /// that was set back does no harm even if no peer remembers. Default: 0.
    pub min_epoch: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            batch_delay: Duration::from_millis(1),
            advert_delay: Duration::from_millis(20),
            graft_timeout: Duration::from_millis(200),
            graft_round_trips: 4,
            graft_retry: Duration::from_millis(300),
            max_duplicates: 0.3,
            lazy_below: -200,
            burst_pause: Duration::from_secs(5),
            shortcut_hops: 2,
            stall_timeout: Duration::from_millis(500),
            min_rate: 2 << 20,
            silence: Duration::from_secs(30),
            retention: Duration::from_secs(120),
            retention_bytes: 64 << 20,
            gap_timeout: Duration::from_secs(5),
            held_bytes: 64 << 20,
            max_sequences: 65_536,
            subscriber_bytes: 96 << 20,
            min_epoch: 0,
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the broadcast", self,
            time: [batch_delay, advert_delay, burst_pause, stall_timeout, retention],
            period: [graft_timeout, graft_retry, gap_timeout, silence],
            share: [max_duplicates],
            count: [min_rate, max_sequences, subscriber_bytes],
        );
        Ok(())
    }
}
