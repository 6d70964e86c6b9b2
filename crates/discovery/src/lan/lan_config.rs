//! The settings of discovery on the local network.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of a [`Lan`](super::Lan).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// How often the node looks for new interfaces and addresses, in whole seconds. Default: 2 s.
    pub interface_interval: Duration,
    /// The least time for which a node with neighbours leaves a newcomer to join by itself. A
    /// shorter time merges groups sooner, but has a whole room dial each newcomer. Default: 500 ms.
    pub grace: Duration,
    /// The time between two joins while the node is alone. Default: 100 ms.
    pub join_pause: Duration,
    /// The longest time between two tries of one peer. The time starts at a second, and doubles.
    /// Default: 60 s.
    pub max_retry: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            interface_interval: Duration::from_secs(2),
            grace: Duration::from_millis(500),
            join_pause: Duration::from_millis(100),
            max_retry: Duration::from_secs(60),
        }
    }
}

impl Config {
    pub(super) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("mDNS", self,
            period: [join_pause, max_retry],
            time: [grace],
        );
        Ok(())
    }
}
