//! What a replica keeps on the disk: one redb file with its log, its vote and its snapshot.

mod disk;
mod log;
mod overlap;
mod snapshot;

pub(crate) use self::overlap::{Permit, Unsynced};
pub(crate) use self::{disk::Disk, snapshot::Snapshots};
pub use self::{disk::DiskError, log::LogStore};
