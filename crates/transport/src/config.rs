//! The limits of a transport.

use std::time::Duration;

use crate::{InvalidSetting, check_settings};

/// The limits of a [`Transport`](crate::Transport).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// How long a connection may take to come up and prove the secret, in either direction. A
    /// shorter time gives up on absent peers sooner, and a longer one suits slow networks.
    /// Default: 5 s.
    pub handshake_timeout: Duration,
    /// How many incoming connections may be waiting to prove the secret. One more pushes out the
    /// oldest, so that silent strangers cannot keep a prompt member out. Default: 128.
    pub max_unproven: usize,
    /// How many peers may be connected, and also how many may be in the middle of a dial. One more
    /// connection closes the oldest that nobody [holds](crate::Transport::hold). If all are held,
    /// it is refused as busy, and so is one more dial. Default: 1024.
    pub max_links: usize,
    /// A connection that nobody [holds](crate::Transport::hold) is closed after carrying nothing
    /// for between once and twice this time. A longer time saves handshakes and costs memory.
    /// Default: 10 s.
    pub linger: Duration,
    /// The one relay that peers are dialled through. Default: the relay that each peer names.
    pub only_relay: Option<crate::Url>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            handshake_timeout: Duration::from_secs(5),
            max_unproven: 128,
            max_links: 1024,
            linger: Duration::from_secs(10),
            only_relay: None,
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the transport", self,
            period: [handshake_timeout, linger],
            count: [max_unproven, max_links],
        );
        Ok(())
    }
}
