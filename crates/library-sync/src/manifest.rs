//! What an item consists of: its folders, links and files, and the hash of each chunk.

mod check;
mod links;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

pub(crate) use self::{
    check::{FileSystem, Flaw, MAX_DEPTH, check_path},
    links::Links,
};
use crate::{
    ManifestHash,
    hash::{Digest, Fields},
};

// FastCDC's bounds. Changing any of them changes the hash of every large file.
pub(crate) const MIN_CHUNK: usize = 256 << 10;
/// Being below the least, it only says how far FastCDC then looks for a cut: half of this on
/// average. The bytes before that are skipped, and looking costs as much as hashing.
pub(crate) const NORMAL_CHUNK: usize = 128 << 10;
pub(crate) const MAX_CHUNK: usize = 1 << 20;

/// A chunk's number, counted through all files in the order of their paths.
pub(crate) type ChunkIndex = usize;

/// A piece of a file, by hash and length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Chunk(Digest, u32);

impl Chunk {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(Digest::of(bytes), bytes.len() as u32)
    }

    pub(crate) fn len(self) -> usize {
        self.1 as usize
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// From the top of the item, with `/` between the names.
    pub(crate) path: String,
    pub(crate) kind: Kind,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Folder,
    File { executable: bool, chunks: Vec<Chunk> },
    Link { target: String },
}

impl Kind {
    /// A file's length.
    pub(crate) fn len(&self) -> Option<u64> {
        let Self::File { chunks, .. } = self else { return None };
        Some(chunks.iter().map(|chunk| chunk.len() as u64).sum())
    }
}

/// Where a chunk lies.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Place {
    /// The index of its file among the entries.
    pub(crate) entry: usize,
    pub(crate) offset: u64,
    pub(crate) chunk: Chunk,
}

#[derive(Debug)]
pub(crate) struct Manifest {
    entries: Vec<Entry>,
    places: Vec<Place>,
    hash: ManifestHash,
}

impl Manifest {
    /// Takes any entries. Those from a peer must then pass [`check`](Self::check).
    pub(crate) fn new(mut entries: Vec<Entry>) -> Self {
        entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        let (mut fields, mut places) = (Fields::new("dunlin 1 manifest"), Vec::new());
        for (entry, Entry { path, kind }) in entries.iter().enumerate() {
            fields.bytes(path);
            match kind {
                Kind::Folder => _ = fields.number(0),
                Kind::Link { target } => _ = fields.number(1).bytes(target),
                Kind::File { executable, chunks } => {
                    fields.number(2 + u64::from(*executable)).number(chunks.len() as u64);
                    let mut offset = 0;
                    for &chunk in chunks {
                        fields.bytes(chunk.0.0).number(chunk.len() as u64);
                        places.push(Place { entry, offset, chunk });
                        offset += chunk.len() as u64;
                    }
                }
            }
        }
        Self { entries, places, hash: ManifestHash(fields.finish()) }
    }

    pub(crate) fn hash(&self) -> ManifestHash {
        self.hash
    }

    /// In the order of their paths, so that a folder comes before what is in it.
    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// By [`ChunkIndex`].
    pub(crate) fn places(&self) -> &[Place] {
        &self.places
    }

    pub(crate) fn size(&self) -> u64 {
        self.places.iter().map(|place| place.chunk.len() as u64).sum()
    }

    /// The index of the entry at `path`.
    pub(crate) fn find(&self, path: &str) -> Option<usize> {
        self.entries.binary_search_by(|entry| entry.path.as_str().cmp(path)).ok()
    }

    /// The paths that only one of the two has, or that hold something else in each.
    pub(crate) fn differences(&self, other: &Self) -> Vec<String> {
        let paths = self.entries.iter().chain(&other.entries).map(|entry| &entry.path);
        let paths = paths.filter(|path| self.kind(path) != other.kind(path));
        BTreeSet::from_iter(paths).into_iter().cloned().collect()
    }

    pub(crate) fn kind(&self, path: &str) -> Option<&Kind> {
        self.find(path).map(|index| &self.entries[index].kind)
    }
}
