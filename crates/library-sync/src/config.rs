//! The settings of a library.

use std::{num::NonZeroU64, path::PathBuf, time::Duration};

use crate::{
    catalog::Catalog,
    transport::{InvalidSetting, internal::check_settings},
};

/// The settings of a [`Library`](crate::Library).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// A folder of this node's own for the index and the revision. Default: none, so that each
    /// start hashes the whole library, and every manifest stays in memory.
    pub index_dir: Option<PathBuf>,
    /// Which items count. Default: all.
    pub catalog: Catalog,
    /// A file to [load](Catalog::load) the catalog from instead, and again whenever it changes.
    /// Until it can be read, no item counts. Default: none.
    pub catalog_file: Option<PathBuf>,
    /// How long an item must be left alone before a change to it is scanned. Longer offers fewer
    /// half-copied folders, and lists a change later. Default: 300 ms.
    pub settle_time: Duration,
    /// How often the whole library is checked for what the watcher missed. A check reads the size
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
    /// The most bytes of content a second that are sent, to all members together. Default: no cap.
    pub upload_limit: Option<NonZeroU64>,
    /// The most that are fetched, for all downloads together. Default: no cap.
    pub download_limit: Option<NonZeroU64>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            index_dir: None,
            catalog: Catalog::default(),
            catalog_file: None,
            settle_time: Duration::from_millis(300),
            check_interval: Duration::from_secs(300),
            refresh_timeout: Duration::from_secs(1),
            request_timeout: Duration::from_secs(120),
            max_uploads: 32,
            upload_limit: None,
            download_limit: None,
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the library", self,
            time: [settle_time, refresh_timeout],
            period: [check_interval, request_timeout],
            count: [max_uploads],
        );
        Ok(())
    }

    /// The settings that belong to the layer below.
    pub(crate) fn transfer(&self) -> dunlin_transfer::Config {
        let mut config = dunlin_transfer::Config::default();
        config.request_timeout = self.request_timeout;
        config.max_uploads = self.max_uploads;
        config.upload_limit = self.upload_limit;
        config.download_limit = self.download_limit;
        config
    }
}
