//! The settings of the broadcast.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of a [`PubSub`](crate::PubSub).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// How long a stream of messages may pile up to share a signature. A lone message never waits.
    /// A longer time costs every member less work, and delays the stream. Default: 1 ms.
    pub batch_delay: Duration,
    /// How long advertisements are collected before they are sent. A longer time makes fewer
    /// messages, and makes repairs later. Default: 20 ms.
    pub advert_delay: Duration,
    /// How long an advertised message may take to come by itself before it is asked for. A shorter
    /// time repairs sooner, but fetches messages twice that were only slow. Default: 200 ms.
    pub graft_timeout: Duration,
    /// On slow links, `graft_timeout` grows to this many round trips, up to two fifths of
    /// `gap_timeout`. A lower number gives the shared tree more links, and so shorter paths and
    /// more duplicates. Default: 4.
    pub graft_round_trips: u32,
    /// How long a neighbour has to answer a request before the next one is asked. It gets two of
    /// its round trips if that is longer. Default: 300 ms.
    pub graft_retry: Duration,
    /// An eager link is pruned when more than this share of its last 16 batches were duplicates. A
    /// lower share wastes less, but lets authors that publish at once tear the shared tree.
    /// Default: 0.3.
    pub max_duplicates: f64,
    /// A neighbour with a score below this only gets advertisements, unless every neighbour's score
    /// is below it. Default: −200.
    pub lazy_below: i32,
    /// An author that publishes again within this time does so on a tree of its own. A longer time
    /// gives more authors the shortest paths, but each tree must learn of each new link. Default: 5
    /// s.
    pub burst_pause: Duration,
    /// In an author's own tree, a lazy link is tried when its path is this many hops shorter. A
    /// lower number finds shorter paths, and costs more duplicates on the way there. Default: 2.
    pub shortcut_hops: u16,
    /// How long a congested neighbour holds up publishing before it is left to catch up by itself.
    /// Default: 500 ms.
    pub stall_timeout: Duration,
    /// The lowest rate, in bytes a second, to which backlogs at other members slow this node's
    /// publishing. A lower rate lets slower members keep up, at everyone's cost. Default: 2 MiB.
    pub min_rate: usize,
    /// Each time that no message has come for this long, the node asks a member that is not its
    /// neighbour whether the cluster is silent, or only the neighbours are. That costs a
    /// connection. Keep it well below `retention`. Default: 30 s.
    pub silence: Duration,
    /// How long messages are kept for neighbours that missed them. Default: 2 min.
    pub retention: Duration,
    /// How many bytes of messages are kept for them. Default: 64 MiB.
    pub retention_bytes: usize,
    /// How long messages wait for an earlier one before it is reported as a gap. The time starts
    /// again with each step of a repair, and when a neighbour comes or goes. Default: 5 s.
    pub gap_timeout: Duration,
    /// How many bytes may wait for earlier messages. Past that, a gap is reported at once.
    /// Default: 64 MiB.
    pub held_bytes: usize,
    /// How many pairs of author and topic have their position remembered. At the limit, the pair
    /// that has been silent longest is forgotten. Default: 65,536.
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
