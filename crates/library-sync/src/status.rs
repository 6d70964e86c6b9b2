//! How a library stands, as a program reads it.

use std::{fmt, path::PathBuf};

use serde::{Deserialize, Serialize};

use crate::{identity::PeerId, item::ItemId};

/// How a library stands.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its folder.
    pub path: PathBuf,
    /// Why that cannot be read, if it cannot.
    pub problem: Option<String>,
    /// It rises with each change to the list of items that the other members get.
    pub revision: u64,
    /// How many items that list has.
    pub items: usize,
    /// How many items are being scanned or wait for it.
    pub scanning: usize,
    /// Whether the watcher covers all of it. If not, changes are found by frequent checks.
    pub is_watched: bool,
    /// What is under way.
    pub operations: Vec<ActiveOperation>,
    /// How far each download has come.
    pub downloads: Vec<Progress>,
    /// What it has done so far.
    pub counters: Counters,
}

/// Something that is being done to an item, or waits for its turn.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ActiveOperation {
    /// The item.
    pub id: ItemId,
    /// What is being done.
    pub kind: OperationKind,
}

/// What an operation does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the `PeerCommand` of that name")]
pub enum OperationKind {
    Share,
    Get,
    Install,
    Uninstall,
    Remove,
    Verify,
}

impl fmt::Display for OperationKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Share => "share",
            Self::Get => "get",
            Self::Install => "install",
            Self::Uninstall => "uninstall",
            Self::Remove => "remove",
            Self::Verify => "verify",
        })
    }
}

/// A download that is under way.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The item.
    pub id: ItemId,
    /// The bytes in its files.
    pub bytes_total: u64,
    /// How many of them are here and verified.
    pub bytes_done: u64,
    /// How many of those a later try would not even read again.
    pub bytes_saved: u64,
    /// Bytes a second, over the last three seconds.
    pub rate: u64,
    /// The members that have sent something in that time.
    pub sources: Vec<PeerId>,
    /// While no member has anything to give, the seconds until it fails.
    pub gives_up_in: Option<u64>,
}

/// What a library has done since it started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
    /// How many bytes were hashed for the index, or to resume a download.
    pub bytes_hashed: u64,
    /// How many bytes of content were sent to other members.
    pub bytes_served: u64,
    /// How many deltas were broadcast, or sent to a member that asked.
    pub deltas_sent: u64,
    /// How many bytes those had.
    pub delta_bytes_sent: u64,
    /// How many times the whole list was sent.
    pub snapshots_sent: u64,
    /// How many times a member was asked for its list.
    pub hellos_sent: u64,
}
