//! The entries of a manifest, the numbers of its chunks, and its hash.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::hash::{Digest, FieldHasher, ManifestHash};

// These are FastCDC's three bounds. Changing any of them changes the hash of every large file.

/// The least length of a chunk, unless it ends its file.
pub(crate) const MIN_CHUNK: usize = 256 << 10;
/// FastCDC's target length. Because it is below the minimum, it only sets how far past the minimum
/// FastCDC looks for a cut: half of this on average. Looking costs as much as hashing, and the
/// bytes before the minimum are not looked at, so a short look makes the scan faster.
pub(crate) const NORMAL_CHUNK: usize = 128 << 10;
/// The greatest length of a chunk.
pub(crate) const MAX_CHUNK: usize = 1 << 20;

/// A chunk's number, counted through all files in the order of their paths.
pub type ChunkIndex = usize;

/// A piece of a file, by its hash and its length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Chunk(Digest, u32);

impl Chunk {
    /// The chunk that has these bytes.
    pub fn of(bytes: &[u8]) -> Self {
        Self(Digest::of(bytes), bytes.len() as u32)
    }

    pub(crate) fn len(self) -> usize {
        self.1 as usize
    }
}

/// One folder, file or link.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The path from the top of the folder, with `/` between the names.
    pub path: String,
    /// What is at that path.
    pub kind: Kind,
}

/// What an entry is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A folder. What is in it has entries of its own.
    Folder,
    /// A regular file.
    File {
        /// Whether its owner may run it.
        executable: bool,
        /// Its bytes, in order. An empty file has no chunks.
        chunks: Vec<Chunk>,
    },
    /// A symbolic link.
    Link {
        /// Where it leads, with `/` between the names.
        target: String,
    },
}

impl Kind {
    /// The number of bytes, if this is a file.
    pub fn file_len(&self) -> Option<u64> {
        let Self::File { chunks, .. } = self else { return None };
        Some(chunks.iter().map(|chunk| chunk.len() as u64).sum())
    }
}

/// Where a chunk lies.
#[derive(Debug, Clone, Copy)]
pub struct Place {
    /// The index of the chunk's file among the entries.
    pub(crate) entry: usize,
    /// The position of the chunk in that file.
    pub(crate) offset: u64,
    pub(crate) chunk: Chunk,
}

/// The entries of a folder, in the order of their paths.
#[derive(Debug)]
pub struct Manifest {
    entries: Vec<Entry>,
    places: Vec<Place>,
    hash: ManifestHash,
}

impl Manifest {
    /// Takes any entries, in any order, and checks nothing.
    pub fn new(mut entries: Vec<Entry>) -> Self {
        entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Self { places: places_of(&entries), hash: hash_of(&entries), entries }
    }

    /// The name of this content, which is equal on every machine and in every release.
    pub fn hash(&self) -> ManifestHash {
        self.hash
    }

    /// The entries in the order of their paths, so that a folder comes before what is in it.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Where each chunk lies, by its [`ChunkIndex`].
    pub fn places(&self) -> &[Place] {
        &self.places
    }

    /// The bytes in all files.
    pub fn size(&self) -> u64 {
        self.places.iter().map(|place| place.chunk.len() as u64).sum()
    }

    /// The index of the entry at `path`.
    pub fn find(&self, path: &str) -> Option<usize> {
        self.entries.binary_search_by(|entry| entry.path.as_str().cmp(path)).ok()
    }

    /// What is at `path`.
    pub fn kind(&self, path: &str) -> Option<&Kind> {
        let index = self.find(path)?;
        Some(&self.entries[index].kind)
    }

    /// The paths that only one of the two has, or that hold something else in each.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let mut paths = BTreeSet::new();
        for Entry { path, .. } in self.entries.iter().chain(&other.entries) {
            if self.kind(path) != other.kind(path) {
                paths.insert(path);
            }
        }
        paths.into_iter().cloned().collect()
    }

    /// The bytes in these chunks, which must exist.
    pub(crate) fn bytes_in(&self, chunks: &[ChunkIndex]) -> u64 {
        chunks.iter().map(|index| self.places[*index].chunk.len() as u64).sum()
    }
}

fn places_of(entries: &[Entry]) -> Vec<Place> {
    let mut places = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        let Kind::File { chunks, .. } = &entry.kind else { continue };
        let mut offset = 0;
        for &chunk in chunks {
            places.push(Place { entry: index, offset, chunk });
            offset += chunk.len() as u64;
        }
    }
    places
}

/// The hash is taken over the fields and not over their CBOR, so that no change to an encoder can
/// change it. `docs/protocol.md` specifies it.
fn hash_of(entries: &[Entry]) -> ManifestHash {
    const FOLDER: u64 = 0;
    const LINK: u64 = 1;
    const FILE: u64 = 2;
    const EXECUTABLE_FILE: u64 = 3;

    let mut hasher = FieldHasher::new("dunlin 1 manifest");
    for Entry { path, kind } in entries {
        hasher.bytes(path);
        match kind {
            Kind::Folder => hasher.number(FOLDER),
            Kind::Link { target } => {
                hasher.number(LINK);
                hasher.bytes(target);
            }
            Kind::File { executable, chunks } => {
                hasher.number(if *executable { EXECUTABLE_FILE } else { FILE });
                hasher.number(chunks.len() as u64);
                for Chunk(digest, len) in chunks {
                    hasher.bytes(digest.0);
                    hasher.number(u64::from(*len));
                }
            }
        }
    }
    ManifestHash::from_bytes(hasher.finish().0)
}
