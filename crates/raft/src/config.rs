//! The settings of the store.

use std::{num::NonZeroU8, path::PathBuf, time::Duration};

use crate::transport::{PeerAddr, StartError, internal::check_settings};

/// The settings of a [`Raft`](crate::Raft).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Whether this node keeps a copy. Default: no, it only calls those that do.
    pub replica: Option<Replica>,
    /// Replicas to look for besides those that announce themselves. Default: none.
    pub peers: Vec<PeerAddr>,
    /// How long a call looks for a quorum. Default: 5 s.
    pub timeout: Duration,
    /// The leader shows that it is alive every one and a half of these. With a longer round trip
    /// between voters, each read costs a write. Default: 150 ms.
    pub heartbeat: Duration,
    /// A voter that has heard no leader for about twice this long stands for election. It is at
    /// least three heartbeats. Shorter replaces a leader sooner, also a sound one. Default: 500 ms.
    pub election_timeout: Duration,
    /// How long the nodes in sight must stay the same before a group is founded. Longer makes it
    /// likelier that an existing group is seen first. Default: 1 s.
    pub settle_time: Duration,
    /// The log is replaced by a snapshot after this many entries. Default: 10,000.
    pub log_entries: u64,
    /// The same after this many bytes, or as many as the store has. Default: 64 MiB.
    pub log_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            replica: None,
            peers: Vec::new(),
            timeout: Duration::from_secs(5),
            heartbeat: Duration::from_millis(150),
            election_timeout: Duration::from_millis(500),
            settle_time: Duration::from_secs(1),
            log_entries: 10_000,
            log_bytes: 64 << 20,
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), StartError> {
        check_settings!("the Raft store", self,
            period: [timeout, heartbeat, election_timeout],
            time: [settle_time],
        );
        Ok(())
    }

    pub(crate) fn openraft(&self) -> openraft::Config {
        let heartbeat = (self.heartbeat.as_millis() as u64).max(2);
        let election = (self.election_timeout.as_millis() as u64).max(3 * heartbeat);
        openraft::Config {
            heartbeat_interval: heartbeat,
            election_timeout_min: election * 4 / 5,
            election_timeout_max: election * 6 / 5,
            // It is the time for each chunk, and the last includes reading the whole.
            install_snapshot_timeout: 60_000,
            snapshot_max_chunk_size: 256 << 10,
            snapshot_policy: openraft::SnapshotPolicy::LogsSinceLast(self.log_entries.max(1)),
            max_in_snapshot_log_to_keep: self.log_entries / 10,
            ..Default::default()
        }
    }
}

/// A node's copy of the store.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Replica {
    /// The folder for it. Each cluster and key has a file of its own there.
    pub dir: PathBuf,
    /// How many voters found a group if none is in sight.
    pub expect: NonZeroU8,
}

impl Replica {
    /// One of `expect` founders, or else a learner.
    pub fn new(dir: impl Into<PathBuf>, expect: NonZeroU8) -> Self {
        Self { dir: dir.into(), expect }
    }
}
