//! Turns a manifest into files, in a staging folder that outlasts a restart.
//!
//! The caller chooses where the staging folder is. Once every chunk is there, the caller moves
//! [`TREE`] to where the content belongs, and deletes the rest.
//!
//! | in the staging folder | holds |
//! |---|---|
//! | `tree/` | the new content, with holes where chunks are missing |
//! | `plan.json` | the hash of the manifest that the tree is for |
//! | `content.cbor` | that manifest, so that a resumed download need not fetch it |
//! | `verified.cbor`, `pulse` | the journal of the chunks that are known to be there |
//! | `donor/` | an earlier tree for other content, while its chunks are reused |

mod journal;
#[cfg(test)]
mod stage_tests;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use self::journal::{Journal, VerifiedChunks};
use crate::{
    disk::{DiskError, Folder, Result, Tree, Versioned, check_cancel},
    hash::ManifestHash,
    identity::{
        internal::{format::Format, store::Stored},
        store::StoreError,
    },
    manifest::{
        CheckedManifest, Chunk, ChunkIndex, ChunkSet, Entry, FileSystem, Flaw, Kind, Manifest,
        Place,
    },
    scan::Scan,
};

/// The name of the new content in the staging folder.
pub const TREE: &str = "tree";
/// The name of the stored manifest in the staging folder.
pub const MANIFEST: &str = "content.cbor";
const PLAN: &str = "plan.json";
const DONOR: &str = "donor";

/// What this crate reads from the disk.
pub const STORED_FORMATS: &[Format] = &[
    Format::stored::<StagedFor>("plan"),
    Format::cbor::<Versioned<Vec<Entry>>>("content"),
    Format::cbor::<Versioned<VerifiedChunks>>("journal"),
];

/// Which content the staged files are for.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct StagedFor {
    manifest_hash: ManifestHash,
}

impl Stored for StagedFor {
    const VERSION: u32 = 1;
}

/// A stage could not be opened.
#[derive(Debug)]
pub enum StageError {
    /// The file system of the staging folder cannot hold the manifest's names.
    BadManifest(Flaw),
    /// The disk failed, or is too full.
    Disk(DiskError),
}

impl From<DiskError> for StageError {
    fn from(error: DiskError) -> Self {
        Self::Disk(error)
    }
}

/// Content that is being put together, chunk by chunk. Only verified chunks are ever written.
#[derive(Debug)]
pub struct Stage {
    /// The folder that holds the staging folder.
    parent: Folder,
    manifest: Arc<Manifest>,
    tree: Folder,
    journal: Journal,
    bytes_hashed: u64,
}

impl Stage {
    /// Opens or makes the staging folder `name` in `parent`, and keeps all that an earlier try left
    /// of use. It also returns the chunks that are missing.
    pub fn open(
        parent: &Folder,
        name: &str,
        CheckedManifest { manifest, rules }: CheckedManifest,
        cancel: &CancellationToken,
    ) -> Result<(Self, Vec<ChunkIndex>), StageError> {
        let staging = parent.create_child(name)?;
        let is_resuming = prepare(&staging, &manifest)?;
        if folds_names(&staging)? {
            let file_system = FileSystem { folds_names: true, ..FileSystem::HOST };
            manifest.check(rules, file_system).map_err(StageError::BadManifest)?;
        }

        let tree = staging.create_child(TREE)?;
        let (journal, trusted) = Journal::open(&staging, &tree, &manifest)?;
        let all_chunks = 0..manifest.places().len();
        let mut missing: Vec<_> = all_chunks.filter(|chunk| !trusted.contains(*chunk)).collect();
        let mut stage = Self { parent: parent.clone(), manifest, tree, journal, bytes_hashed: 0 };
        if is_resuming {
            // Chunks that were written after the last checkpoint are there, but not in the journal.
            missing = stage.keep_staged(missing, cancel)?;
        }

        // The donor only saves time, so it gives up its room if that is needed.
        if stage.check_space(&missing).is_err() {
            staging.remove(DONOR)?;
            stage.check_space(&missing)?;
        }
        stage.create_chunkless_entries()?;
        if let Some(donor) = staging.child_if_any(DONOR)? {
            let scan = Scan::fresh(&donor, rules, cancel)?;
            missing = stage.fill_from(&donor, &scan.manifest, missing, cancel)?;
            staging.remove(DONOR)?;
        }
        Ok((stage, missing))
    }

    /// The folder that holds the staging folder.
    pub fn parent(&self) -> &Folder {
        &self.parent
    }

    /// What is being put together.
    pub fn manifest(&self) -> &Arc<Manifest> {
        &self.manifest
    }

    /// How much of what an earlier try left had to be hashed again.
    pub fn bytes_hashed(&self) -> u64 {
        self.bytes_hashed
    }

    /// Copies those of the `missing` chunks that the folder `source` has, and returns the rest.
    ///
    /// Chunks are found by their hashes, so they may lie at any path in `source_manifest`. Each is
    /// verified, in case the source has changed since it was scanned.
    pub fn fill_from(
        &self,
        source: &Folder,
        source_manifest: &Manifest,
        missing: Vec<ChunkIndex>,
        cancel: &CancellationToken,
    ) -> Result<Vec<ChunkIndex>> {
        let available: HashMap<Chunk, Place> =
            source_manifest.places().iter().map(|place| (place.chunk, *place)).collect();

        let open_trees = || (Tree::new(source), Tree::new(&self.tree));
        self.still_missing(missing, cancel, open_trees, |(source, staged), place| {
            let Some(source_place) = available.get(&place.chunk) else { return Ok(false) };
            let Some(bytes) = source.read_verified(source_manifest, *source_place) else {
                return Ok(false);
            };
            staged.write(&self.manifest, place, &bytes)?;
            Ok(true)
        })
    }

    /// Takes the bytes of `chunks`, one after the other, and writes those that have the right hash.
    /// It returns the chunks that do not.
    pub fn write(&self, chunks: &[ChunkIndex], mut bytes: &[u8]) -> Result<Vec<ChunkIndex>> {
        let mut tree = Tree::new(&self.tree);
        let mut wrong = Vec::new();
        for &index in chunks {
            let place = self.manifest.places()[index];
            match bytes.split_off(..place.chunk.len()) {
                Some(bytes) if Chunk::of(bytes) == place.chunk => {
                    self.journal.beat();
                    if let Err(error) = tree.write(&self.manifest, place, bytes) {
                        // A write that fails may have changed the file all the same.
                        self.journal.beat();
                        return Err(error);
                    }
                }
                _ => wrong.push(index),
            }
        }
        self.journal.beat();
        Ok(wrong)
    }

    /// Makes what is staged durable.
    pub fn sync(&self) -> Result<()> {
        self.tree.sync_deep()
    }

    /// Makes what is staged durable, and then notes in the journal that `chunks` are among it.
    pub(crate) fn checkpoint(&self, chunks: ChunkSet) -> Result<()> {
        self.sync()?;
        self.journal.save(chunks)
    }

    /// The folder that has the new content.
    pub(crate) fn tree(&self) -> &Folder {
        &self.tree
    }

    /// Reads `chunks` from the staged files, and returns those that are not there.
    fn keep_staged(
        &mut self,
        chunks: Vec<ChunkIndex>,
        cancel: &CancellationToken,
    ) -> Result<Vec<ChunkIndex>> {
        let bytes_hashed = AtomicU64::new(0);
        let open_tree = || Tree::new(&self.tree);
        let missing = self.still_missing(chunks, cancel, open_tree, |staged, place| {
            let mut bytes = Vec::new();
            let is_readable = staged.read(&self.manifest, place, &mut bytes).is_ok();
            // What was never written reads as zeros, and is not worth hashing.
            if !is_readable || bytes.iter().all(|byte| *byte == 0) {
                return Ok(false);
            }
            bytes_hashed.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            Ok(Chunk::of(&bytes) == place.chunk)
        })?;
        self.bytes_hashed = bytes_hashed.into_inner();
        Ok(missing)
    }

    /// Tries to `obtain` each of `chunks`, on all cores, and returns those for which that said no.
    /// Each thread gets its own scratch state from `new_scratch`.
    fn still_missing<S>(
        &self,
        chunks: Vec<ChunkIndex>,
        cancel: &CancellationToken,
        new_scratch: impl Fn() -> S + Send + Sync,
        obtain: impl Fn(&mut S, Place) -> Result<bool> + Sync,
    ) -> Result<Vec<ChunkIndex>> {
        let results = chunks.into_par_iter().map_init(new_scratch, |scratch, index| {
            check_cancel(cancel)?;
            let is_obtained = obtain(scratch, self.manifest.places()[index])?;
            Ok(if is_obtained { None } else { Some(index) })
        });
        results.filter_map(Result::transpose).collect()
    }

    /// Makes the folders, the links and the empty files. Other files come with their first chunk.
    fn create_chunkless_entries(&self) -> Result<()> {
        let mut tree = Tree::new(&self.tree);
        for Entry { path, kind } in self.manifest.entries() {
            if matches!(kind, Kind::File { chunks, .. } if !chunks.is_empty()) {
                continue;
            }
            let (folder, name) = tree.locate(path)?;
            match kind {
                Kind::Folder => {
                    folder.create_child(name)?;
                }
                Kind::File { executable, .. } => {
                    folder.create_file(name, *executable)?;
                }
                Kind::Link { target } => {
                    // An earlier try may have made the link already.
                    folder.remove(name)?;
                    folder.create_link(name, target.as_ref())?;
                }
            }
        }
        Ok(())
    }

    fn check_space(&self, missing: &[ChunkIndex]) -> Result<()> {
        let path = self.parent.path();
        // Where the figure cannot be had, a full disk shows as a failed write.
        let Ok(available) = fs4::available_space(path) else { return Ok(()) };
        let needed = self.manifest.bytes_in(missing);
        if available < needed {
            return Err(DiskError::NoSpace { path: path.to_owned(), needed, available });
        }
        Ok(())
    }
}

/// The manifest that is stored in `folder` as [`MANIFEST`], if it has this hash.
pub fn load_manifest(folder: &Folder, hash: ManifestHash) -> Option<Manifest> {
    let entries = folder.load_list(MANIFEST).ok()??;
    let manifest = Manifest::new(entries);
    (manifest.hash() == hash).then_some(manifest)
}

/// Takes a record that cannot be read for none, unless a later release wrote it.
pub fn ignore_damage<T>(loaded: Result<Option<T>>) -> Result<Option<T>> {
    match loaded {
        Err(DiskError::Store(StoreError::TooNew { .. })) | Ok(_) => loaded,
        Err(_) => Ok(None),
    }
}

/// Makes the staging folder one for `manifest`, and returns whether it already was.
fn prepare(staging: &Folder, manifest: &Manifest) -> Result<bool> {
    let plan = StagedFor { manifest_hash: manifest.hash() };
    let last_plan: Option<StagedFor> = ignore_damage(staging.load(PLAN))?;
    staging.remove(DONOR)?;
    if last_plan.as_ref() == Some(&plan) {
        return Ok(true);
    }

    // The plan is written last, so that it never names a tree that is for other content.
    Journal::forget(staging)?;
    staging.rename(TREE, staging, DONOR)?;
    staging.save_list(MANIFEST, &manifest.entries())?;
    staging.save(PLAN, &plan, staging)?;
    Ok(false)
}

/// Whether the file system takes names that differ only in case or Unicode form for one name.
fn folds_names(staging: &Folder) -> Result<bool> {
    // macOS ignores the Unicode form even where it heeds case. Elsewhere, the plan is the probe.
    Ok(cfg!(target_os = "macos") || staging.contains(&PLAN.to_ascii_uppercase())?)
}
