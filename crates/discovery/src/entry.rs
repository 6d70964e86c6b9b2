//! What the directory holds and reports.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{identity::PeerId, transport::PeerAddr};

/// How many bytes of application data, keys included, one announcement can carry.
pub const MAX_DATA: usize = 1024;

/// A peer's latest announcement.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The peer's id, and where it listens.
    pub addr: PeerAddr,
    /// The peer's numeric id.
    pub node_id: u64,
    /// The Unix time in microseconds, by the peer's own clock. Nothing is decided by it.
    pub time_us: u64,
    /// What the peer's applications have set.
    pub data: BTreeMap<String, Bytes>,
}

/// A change in the directory.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A peer is new or has restarted, or its address or its data changed.
    Changed(Entry),
    /// A peer has been silent for too long, and is no longer listed.
    Expired(PeerId),
    /// The reader fell behind and missed events. Read the directory afresh.
    Lagged,
}

/// Counts since the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
    /// Announcements that this node has made.
    pub announcements_sent: u64,
    /// Valid announcements of others, without replays.
    pub announcements_received: u64,
    /// Peers that entered the directory.
    pub peers_discovered: u64,
    /// Messages that were not a valid announcement.
    pub invalid_messages: u64,
    /// Valid announcements that were no newer than their author's last, or found no room.
    pub replayed_messages: u64,
    /// Valid announcements that were over their author's rate.
    pub throttled_messages: u64,
}

/// The application data would be over [`MAX_DATA`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an announcement carries at most {MAX_DATA} bytes of data")]
#[non_exhaustive]
pub struct DataTooLarge;
