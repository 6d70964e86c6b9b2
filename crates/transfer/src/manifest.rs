//! What a folder consists of, as pure data: its entries, and the hash of each chunk of its files.
//!
//! A manifest that came from a peer is not trusted. It must become a [`CheckedManifest`] before
//! anything is written for it.

mod check;
mod chunk_set;
mod entries;
mod links;
pub mod names;
mod rules;

pub(crate) use self::{
    check::check_path,
    entries::{MAX_CHUNK, MIN_CHUNK, NORMAL_CHUNK},
};
pub use self::{
    check::{CheckedManifest, FileSystem, Flaw, MAX_DEPTH},
    chunk_set::ChunkSet,
    entries::{Chunk, ChunkIndex, Entry, Kind, Manifest, Place},
    links::Links,
    rules::{AnyPath, PathRules, Reasons, Selection},
};
