//! The settings of the transfer.

use std::{num::NonZeroU64, time::Duration};

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of a [`Transfer`](crate::Transfer).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// How long a peer has to answer one request of up to 2 MiB, and to read the answer to its own.
    /// Raise it for links under 1 Mbit/s. Default: 120 s.
    pub request_timeout: Duration,
    /// How many requests for chunks are answered at once. Each takes up to 2 MiB. Default: 32.
    pub max_uploads: usize,
    /// The most bytes of content a second that are sent, to all members together. Default: no cap.
    pub upload_limit: Option<NonZeroU64>,
    /// The most that are fetched, for all downloads together. Default: no cap.
    pub download_limit: Option<NonZeroU64>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            request_timeout: Duration::from_secs(120),
            max_uploads: 32,
            upload_limit: None,
            download_limit: None,
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the transfer", self, period: [request_timeout], count: [max_uploads]);
        Ok(())
    }
}
