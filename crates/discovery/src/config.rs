//! The settings of the announcer.

use std::time::Duration;

use crate::transport::{
    InvalidSetting,
    internal::{check_settings, invalid_setting},
};

/// The longest interval. Other nodes keep an entry for two hours at most, so with a much longer one
/// they would drop it before three and a half intervals have passed.
const MAX_INTERVAL: Duration = Duration::from_secs(1800);

/// The settings of a [`Discovery`](crate::Discovery).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Whether this node announces itself. If not, it only listens. Default: yes.
    pub announce: bool,
    /// The numeric id to announce. Default: the first 8 bytes of the peer id, big-endian.
    pub node_id: Option<u64>,
    /// The time between announcements in a small cluster. An entry expires after three and a half
    /// of its author's intervals. It is at most 30 min. Default: 10 s.
    pub interval: Duration,
    /// How many periodic announcements a second a node should hear at most. The interval stretches
    /// to keep to it. They are most of what an idle node sends in a large cluster. Default: 4.
    pub idle_rate: u32,
    /// How many announcements a second a node should hear at most while all members answer a
    /// newcomer. A lower rate makes the newcomer wait longer for its directory. Default: 10.
    pub max_rate: u32,
    /// The least time between two announcements, however often the data changes. Default: 100 ms.
    pub min_interval: Duration,
    /// The most entries in the directory. At the limit, a peer whose entry has expired is
    /// forgotten. If there is none, a newcomer is not listed. Default: 16,384.
    pub max_entries: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            announce: true,
            node_id: None,
            interval: Duration::from_secs(10),
            idle_rate: 4,
            max_rate: 10,
            min_interval: Duration::from_millis(100),
            max_entries: 16_384,
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the announcer", self,
            period: [interval],
            time: [min_interval],
            count: [idle_rate, max_rate, max_entries],
        );
        if self.interval > MAX_INTERVAL {
            return Err(invalid_setting("the announcer", "interval", "is over 30 minutes"));
        }
        Ok(())
    }
}
