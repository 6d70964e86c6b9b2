//! Access to the file system that never follows a link.
//!
//! Everything is reached from an open [`Folder`], one name at a time, so neither a peer's manifest
//! nor a link that a user plants can lead a read or a write outside. All of it blocks, so callers
//! run it through [`blocking`].

mod failure;
#[cfg(feature = "_faults")]
pub mod fault;
mod folder;
mod platform;
mod record;
mod stamp;
mod tree;

pub(crate) use self::{failure::Result, platform::read_exact_at};
pub use self::{
    failure::{DiskError, blocking, check_cancel},
    folder::Folder,
    platform::{FileIdentity, is_executable, link_target},
    record::Versioned,
    stamp::Stamp,
    tree::Tree,
};
