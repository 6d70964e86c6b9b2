//! The settings of a library.

use std::time::Duration;

/// The settings of a [`Library`](crate::Library).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// How often the whole library is checked for changes made by others. A check reads the size
    /// and times of every file, and hashes those that changed. Default: 300 s.
    pub check_interval: Duration,
    /// How long a download waits for the members' latest lists before it chooses a version, and
    /// for the members themselves after the start. Default: 1 s.
    pub refresh_timeout: Duration,
    /// How long a peer has for one request of up to 2 MiB, and has to take the answer to its own.
    /// Raise it for links under 1 Mbit/s. Default: 120 s.
    pub request_timeout: Duration,
    /// How many requests for chunks are answered at once. Each takes up to 2 MiB. Default: 32.
    pub max_uploads: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            check_interval: Duration::from_secs(300),
            refresh_timeout: Duration::from_secs(1),
            request_timeout: Duration::from_secs(120),
            max_uploads: 32,
        }
    }
}
