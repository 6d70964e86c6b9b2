//! Turns a folder into a manifest.
//!
//! A scan has two steps. A [`Walk`] lists the folder and takes the stamp of each file, which is
//! cheap. Then [`Scan::new`] cuts and hashes the files, but only those that the caller does not
//! already know by their stamps.

mod chunker;
mod skipped;
mod walk;

use std::{collections::BTreeMap, sync::Arc};

use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use self::walk::Found;
pub use self::{skipped::Skipped, walk::Walk};
use crate::{
    disk::{Folder, Result, Stamp, Tree, check_cancel},
    hash::Digest,
    manifest::{Entry, Kind, Links, Manifest, PathRules},
};

/// Less work than this is done on the calling thread. It would otherwise queue for the shared
/// threads, which the scan of a large folder may hold for long.
const MIN_PARALLEL_BYTES: u64 = 16 << 20;
/// Opening a file costs about as much as hashing this many bytes.
const OPEN_COST_BYTES: u64 = 8 << 10;

/// The content of a folder at one time.
#[derive(Debug)]
pub struct Scan {
    /// The content.
    pub manifest: Arc<Manifest>,
    /// For each of the manifest's entries, the stamp that it had if it is a file.
    pub stamps: Vec<Option<Stamp>>,
    /// Content that no manifest can hold.
    pub skipped: Vec<Skipped>,
    /// The paths that the rules call reserved.
    pub reserved: Vec<String>,
    /// The [`Walk::top_digest`] of the walk that the scan was made from.
    pub top_digest: Digest,
    /// The [`Walk::digest`] of that walk.
    pub digest: Digest,
    /// How many bytes had to be read and hashed.
    pub bytes_hashed: u64,
}

/// A file whose chunks are not known yet.
struct Unhashed<'a> {
    entry: &'a mut Entry,
    len: u64,
}

impl Scan {
    /// Walks the folder, and hashes every file.
    pub fn fresh(
        root: &Folder,
        rules: &'static dyn PathRules,
        cancel: &CancellationToken,
    ) -> Result<Self> {
        let walk = Walk::deep(root, rules, |_| (), cancel)?;
        Self::new(root, walk, |_, _| None, None, cancel)
    }

    /// Hashes the files of `walk` that are not `known` by their path and stamp.
    ///
    /// On a file system that keeps no modes, pass the manifest that was written there as
    /// `modes_from`. The executable bits are then taken from it.
    pub fn new(
        root: &Folder,
        walk: Walk,
        known: impl Fn(&str, Stamp) -> Option<Kind>,
        modes_from: Option<&Manifest>,
        cancel: &CancellationToken,
    ) -> Result<Self> {
        let top_digest = walk.top_digest();
        let digest = walk.digest();
        let Walk { rules, found, mut skipped, reserved } = walk;
        let mut entries = Vec::with_capacity(found.len());
        let mut stamps = Vec::with_capacity(found.len());
        for (path, Found { kind, stamp }) in found {
            entries.push(Entry { path, kind });
            stamps.push(stamp);
        }

        let mut unhashed = Vec::new();
        for (entry, stamp) in entries.iter_mut().zip(&stamps) {
            let Some(stamp) = *stamp else { continue };
            match known(&entry.path, stamp) {
                Some(kind) => entry.kind = kind,
                None => unhashed.push(Unhashed { entry, len: stamp.len }),
            }
        }
        let bytes_hashed = unhashed.iter().map(|file| file.len).sum();
        hash_files(root, unhashed, cancel)?;
        if let Some(written) = modes_from {
            copy_executable_bits(written, &mut entries);
        }

        // A receiver would refuse the whole manifest for one link that leaves the folder.
        let unsafe_links = find_unsafe_links(&entries, rules);
        remove_at(&mut entries, &unsafe_links);
        remove_at(&mut stamps, &unsafe_links);
        skipped.extend(unsafe_links.into_values());

        // The walk is in the order of paths, as the manifest is, so the stamps stay in step.
        let manifest = Arc::new(Manifest::new(entries));
        Ok(Self { manifest, stamps, skipped, reserved, top_digest, digest, bytes_hashed })
    }

    /// The scan of a folder that has just been `written`. A file that has the length which was
    /// written is not read again.
    pub fn of_written(
        root: &Folder,
        walk: Walk,
        written: &Arc<Manifest>,
        modes_from: Option<&Manifest>,
        cancel: &CancellationToken,
    ) -> Result<Self> {
        if !is_exactly(&walk, written) {
            let known = |path: &str, stamp: Stamp| {
                written.kind(path).filter(|kind| kind.file_len() == Some(stamp.len)).cloned()
            };
            return Self::new(root, walk, known, modes_from, cancel);
        }
        // The manifest of a large folder takes tens of megabytes, so it is shared and not rebuilt.
        Ok(Self {
            manifest: written.clone(),
            stamps: walk.found.values().map(|found| found.stamp).collect(),
            top_digest: walk.top_digest(),
            digest: walk.digest(),
            skipped: walk.skipped,
            reserved: walk.reserved,
            bytes_hashed: 0,
        })
    }

    /// What the scan found at `path`, if that was a file with this very stamp.
    pub fn unchanged(&self, path: &str, stamp: Stamp) -> Option<Kind> {
        let index = self.manifest.find(path)?;
        if self.stamps[index] != Some(stamp) {
            return None;
        }
        Some(self.manifest.entries()[index].kind.clone())
    }
}

/// Whether the walk found the entries of `manifest` and no others, with the files at their lengths.
fn is_exactly(walk: &Walk, manifest: &Manifest) -> bool {
    let is_same = |((path, found), entry): ((&String, &Found), &Entry)| {
        let has_same_kind = match found.stamp {
            Some(stamp) => entry.kind.file_len() == Some(stamp.len),
            None => entry.kind == found.kind,
        };
        *path == entry.path && has_same_kind
    };
    walk.found.len() == manifest.entries().len()
        && walk.found.iter().zip(manifest.entries()).all(is_same)
}

fn copy_executable_bits(written: &Manifest, entries: &mut [Entry]) {
    for Entry { path, kind } in entries {
        if let Kind::File { executable, .. } = kind
            && let Some(Kind::File { executable: as_written, .. }) = written.kind(path)
        {
            *executable = *as_written;
        }
    }
}

/// The links that lead outside the content, by their index among `entries`.
fn find_unsafe_links(entries: &[Entry], rules: &dyn PathRules) -> BTreeMap<usize, Skipped> {
    let links = Links::new(entries, rules);
    let mut found = BTreeMap::new();
    for (index, Entry { path, kind }) in entries.iter().enumerate() {
        if let Kind::Link { .. } = kind
            && let Err(reason) = links.check(path)
        {
            found.insert(index, Skipped::new(path, reason));
        }
    }
    found
}

/// Removes the elements at these indices. It works in place, since the lists can be large.
fn remove_at<T>(list: &mut Vec<T>, indices: &BTreeMap<usize, Skipped>) {
    let mut index = 0;
    list.retain(|_| {
        let stays = !indices.contains_key(&index);
        index += 1;
        stays
    });
}

/// Fills in the chunks of these files.
fn hash_files(root: &Folder, files: Vec<Unhashed>, cancel: &CancellationToken) -> Result<()> {
    let new_hasher = || FileHasher { tree: Tree::new(root), buffer: Vec::new(), cancel };
    let work: u64 = files.iter().map(|file| file.len + OPEN_COST_BYTES).sum();
    if work >= MIN_PARALLEL_BYTES {
        return files.into_par_iter().try_for_each_init(new_hasher, FileHasher::hash);
    }
    let mut hasher = new_hasher();
    for file in files {
        hasher.hash(file)?;
    }
    Ok(())
}

/// What one thread keeps from one file to the next.
struct FileHasher<'a> {
    tree: Tree<'a>,
    buffer: Vec<u8>,
    cancel: &'a CancellationToken,
}

impl FileHasher<'_> {
    fn hash(&mut self, Unhashed { entry, len }: Unhashed) -> Result<()> {
        let Kind::File { chunks, .. } = &mut entry.kind else { return Ok(()) };
        let (folder, name) = self.tree.locate(&entry.path)?;
        let file = folder.open_file(name)?;
        *chunks = chunker::chunks(&file, len, &mut self.buffer, self.cancel)
            .map_err(folder.failed("read", name))?;
        check_cancel(self.cancel)
    }
}
