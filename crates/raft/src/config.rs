//! The settings of the store.

use std::{num::NonZeroU8, path::PathBuf, time::Duration};

use crate::transport::{PeerAddr, StartError, internal::check_settings};

/// How long a peer has to take one chunk of a snapshot, in milliseconds. It is long because the
/// peer decodes and stores the whole snapshot before it answers the last chunk.
const SNAPSHOT_CHUNK_TIMEOUT_MS: u64 = 60_000;
const SNAPSHOT_CHUNK_BYTES: u64 = 256 << 10;
const MIN_HEARTBEAT_MS: u64 = 2;
/// The shortest election timeout, in heartbeats.
const MIN_ELECTION_HEARTBEATS: u64 = 3;

/// The settings of a [`Raft`](crate::Raft).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Whether this node keeps a copy. Default: `None`, so it only calls the nodes that do.
    pub replica: Option<Replica>,
    /// Replicas to look for besides those that announce themselves. Default: none.
    pub peers: Vec<PeerAddr>,
    /// How long a call looks for a quorum. Default: 5 s.
    pub timeout: Duration,
    /// The leader sends a heartbeat every 1.5 times this interval. If the round trip between voters
    /// is longer than the interval, each read costs a write. Default: 150 ms.
    pub heartbeat: Duration,
    /// A voter that has heard no leader for about twice this long stands for election. A value
    /// below three heartbeats is raised to that. A shorter timeout replaces a dead leader sooner,
    /// and a healthy one more often. Default: 500 ms.
    pub election_timeout: Duration,
    /// How long the nodes in sight must stay the same before a group is founded. A longer time
    /// makes it likelier that an existing group is seen first. Default: 1 s.
    pub settle_time: Duration,
    /// The log is replaced by a snapshot after this many entries. Default: 10,000.
    pub log_entries: u64,
    /// The log is also replaced after this many bytes, or after the size of the store if that is
    /// more. Default: 64 MiB.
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

    /// These settings in openraft's terms.
    pub(crate) fn to_openraft(&self) -> openraft::Config {
        let heartbeat = (self.heartbeat.as_millis() as u64).max(MIN_HEARTBEAT_MS);
        let election =
            (self.election_timeout.as_millis() as u64).max(MIN_ELECTION_HEARTBEATS * heartbeat);

        openraft::Config {
            heartbeat_interval: heartbeat,
            // Each voter draws its timeout from this range, so that two seldom stand at once.
            election_timeout_min: election * 4 / 5,
            election_timeout_max: election * 6 / 5,
            install_snapshot_timeout: SNAPSHOT_CHUNK_TIMEOUT_MS,
            snapshot_max_chunk_size: SNAPSHOT_CHUNK_BYTES,
            snapshot_policy: openraft::SnapshotPolicy::LogsSinceLast(self.log_entries.max(1)),
            // A follower that is only a little behind catches up from these, with no snapshot.
            max_in_snapshot_log_to_keep: self.log_entries / 10,
            ..Default::default()
        }
    }
}

/// A node's copy of the store.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Replica {
    /// The folder that holds the copy. Each cluster and key has a file of its own there.
    pub dir: PathBuf,
    /// How many voters found a group if none is in sight.
    pub expect: NonZeroU8,
}

impl Replica {
    /// A replica that joins a group as a learner if it sees one. If it sees none, it waits until
    /// `expect` replicas can found one.
    pub fn new(dir: impl Into<PathBuf>, expect: NonZeroU8) -> Self {
        Self { dir: dir.into(), expect }
    }
}
