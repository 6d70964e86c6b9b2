//! What a program asks of a transfer, and what it gets back.

use std::{path::PathBuf, time::Duration};

use crate::{hash::ManifestHash, proto::Source, scan::Skipped, transport::PeerAddr};

/// A folder that other members can fetch.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offered {
    /// The name of its content, by which members fetch it.
    pub manifest_hash: ManifestHash,
    /// The bytes in its files.
    pub size: u64,
    /// What is in the folder and cannot be transferred. Tell the user about these.
    pub skipped: Vec<Skipped>,
}

/// What to fetch, from whom, and where to put it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Fetch {
    /// The content.
    pub manifest_hash: ManifestHash,
    /// The members to ask. Name those that are fetching the content too, and they serve each other.
    pub holders: Vec<PeerAddr>,
    /// The folder that is to have the content. It must be empty or not exist, and cannot be a
    /// mount point. An empty folder keeps its permissions.
    pub to: PathBuf,
    /// How long to wait whenever no holder supplies anything. Default: 120 s.
    pub wait: Duration,
}

impl Fetch {
    /// The content with this hash, from `holders`, into the folder `to`.
    pub fn new(
        manifest_hash: ManifestHash,
        holders: impl IntoIterator<Item = PeerAddr>,
        to: impl Into<PathBuf>,
    ) -> Self {
        Self {
            manifest_hash,
            holders: holders.into_iter().collect(),
            to: to.into(),
            wait: Duration::from_secs(120),
        }
    }
}

/// A folder that has been fetched, verified and synced to the disk.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fetched {
    /// The bytes in its files.
    pub bytes_total: u64,
    /// How many of them came over the network. An earlier try had left the rest.
    pub bytes_fetched: u64,
    /// Who sent them.
    pub sources: Vec<Source>,
}
