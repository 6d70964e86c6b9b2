//! What a replica keeps on the disk: one redb file with its log, its vote and its snapshot.
//!
//! Nothing here knows what the entries or the snapshot's bytes mean.

mod disk;
mod log;
mod overlap;
mod snapshot;

pub(crate) use self::{
    disk::Disk,
    overlap::{OverlapPermit, PendingSync},
    snapshot::{SnapshotMeta, SnapshotStore, StoredSnapshot},
};
pub use self::{disk::DiskError, log::LogStore};
