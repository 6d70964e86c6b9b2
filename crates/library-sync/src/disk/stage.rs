//! Builds an item's next content in `.download/`, where it outlasts a restart.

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

use super::{
    Folder, Receipt, Scan, Tree,
    journal::Journal,
    receipt::{MANIFEST, load_manifest},
};
use crate::{
    Error, ItemId, ManifestHash,
    error::Result,
    identity::{internal::store::Stored, store::StoreError},
    manifest::{Chunk, ChunkIndex, Entry, FileSystem, Flaw, Kind, Manifest},
    names::{self, DOWNLOAD},
    proto::ChunkSet,
};

/// The new content, while it is incomplete or the old is still in place.
pub(super) const TREE: &str = "tree";
const PLAN: &str = "plan.json";
/// What was staged for other content, while its chunks are reused.
const DONOR: &str = "donor";

/// What the staged files are for.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Plan {
    manifest_hash: ManifestHash,
}

impl Stored for Plan {
    const VERSION: u32 = 1;
}

#[derive(Debug)]
pub(crate) struct Stage {
    pub(crate) item: Folder,
    pub(crate) manifest: Arc<Manifest>,
    pub(crate) tree: Folder,
    /// How much of what an earlier try left was read again.
    pub(crate) bytes_hashed: u64,
    journal: Journal,
}

impl Stage {
    /// Checks the manifest, lays out its folders, and returns with the chunks that are not there.
    pub(crate) fn open(
        library: &Folder,
        id: &ItemId,
        manifest: Arc<Manifest>,
        cancel: &CancellationToken,
    ) -> Result<(Self, Vec<ChunkIndex>)> {
        let refuse = |Flaw { path, reason }| Error::BadManifest { id: id.clone(), path, reason };
        let mut file_system = FileSystem { folds_names: false, windows: cfg!(windows) };
        manifest.check(file_system).map_err(refuse)?;
        if file_system.windows && !names::is_legal_on_windows(id.as_str()) {
            let reason = "is not a legal name on Windows";
            return Err(refuse(Flaw { path: id.to_string(), reason }));
        }

        let item = library.create_child(id.as_str())?;
        // Not even force replaces what a later release wrote.
        unless_damaged(Receipt::load(&item))?;
        let plan = Plan { manifest_hash: manifest.hash() };
        let download = item.create_child(DOWNLOAD)?;
        let resuming = unless_damaged(download.load(PLAN))?.as_ref() == Some(&plan);
        download.remove(DONOR)?;
        if !resuming {
            Journal::forget(&download)?;
            download.rename(TREE, &download, DONOR)?;
            download.save_list(MANIFEST, &manifest.entries())?;
            download.save(PLAN, &plan, &download)?;
        }
        file_system.folds_names = cfg!(target_os = "macos") || download.contains("PLAN.JSON")?;
        if file_system.folds_names {
            manifest.check(file_system).map_err(refuse)?;
        }

        let tree = download.create_child(TREE)?;
        let (journal, vouched) = Journal::open(&download, &tree, &manifest)?;
        let mut missing =
            Vec::from_iter((0..manifest.places().len()).filter(|c| !vouched.contains(*c)));
        let mut stage = Self { item, manifest, tree, bytes_hashed: 0, journal };
        if resuming {
            (missing, stage.bytes_hashed) = stage.drop_staged(missing, cancel)?;
        }
        if stage.check_space(&missing).is_err() {
            download.remove(DONOR)?;
            stage.check_space(&missing)?;
        }
        stage.lay_out()?;
        if let Some(donor) = download.child_if_any(DONOR)? {
            let has = Scan::fresh(&donor, cancel)?;
            missing = stage.fill_from(&donor, &has.manifest, missing, cancel)?;
            download.remove(DONOR)?;
        }
        Ok((stage, missing))
    }

    /// The manifest with this hash, if an earlier download of the item has left it.
    pub(crate) fn manifest_of(
        library: &Folder,
        id: &ItemId,
        hash: ManifestHash,
    ) -> Option<Manifest> {
        load_manifest(&library.child(id.as_str()).ok()?.child(DOWNLOAD).ok()?, hash)
    }

    /// Copies those of the `missing` chunks that `source` has, and returns the rest.
    pub(crate) fn fill_from(
        &self,
        source: &Folder,
        has: &Manifest,
        missing: Vec<ChunkIndex>,
        cancel: &CancellationToken,
    ) -> Result<Vec<ChunkIndex>> {
        let places: HashMap<_, _> = has.places().iter().map(|at| (at.chunk, *at)).collect();
        self.retain(missing, source, cancel, |source, staged, index| {
            let place = self.manifest.places()[index];
            match places.get(&place.chunk).and_then(|at| source.read_verified(has, *at)) {
                Some(bytes) => staged.write(&self.manifest, place, &bytes).map(|()| false),
                None => Ok(true),
            }
        })
    }

    /// Takes the bytes of `chunks`, one after the other. Returns the chunks that were wrong.
    pub(crate) fn write(&self, chunks: &[ChunkIndex], mut bytes: &[u8]) -> Result<Vec<ChunkIndex>> {
        let (mut tree, mut wrong) = (Tree::new(&self.tree), Vec::new());
        for &index in chunks {
            let place = self.manifest.places()[index];
            match bytes.split_off(..place.chunk.len()) {
                Some(bytes) if Chunk::of(bytes) == place.chunk => {
                    self.journal.touch();
                    tree.write(&self.manifest, place, bytes)
                        .inspect_err(|_| self.journal.touch())?;
                }
                _ => wrong.push(index),
            }
        }
        self.journal.touch();
        Ok(wrong)
    }

    /// Makes what is staged durable.
    pub(crate) fn sync(&self) -> Result<()> {
        self.tree.sync_deep()
    }

    /// The same, and notes that these chunks are among it.
    pub(crate) fn checkpoint(&self, chunks: ChunkSet) -> Result<()> {
        self.sync().and_then(|()| self.journal.save(chunks))
    }

    /// Returns those of `chunks` that an earlier try has not left, and how many bytes it hashed.
    fn drop_staged(
        &self,
        chunks: Vec<ChunkIndex>,
        cancel: &CancellationToken,
    ) -> Result<(Vec<ChunkIndex>, u64)> {
        let hashed = AtomicU64::new(0);
        let missing = self.retain(chunks, &self.tree, cancel, |staged, _, index| {
            let (place, mut bytes) = (self.manifest.places()[index], Vec::new());
            // What was never written reads as zeros.
            if staged.read(&self.manifest, place, &mut bytes).is_err()
                || bytes.iter().all(|b| *b == 0)
            {
                return Ok(true);
            }
            hashed.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            Ok(Chunk::of(&bytes) != place.chunk)
        });
        Ok((missing?, hashed.into_inner()))
    }

    /// Makes all that has no chunks: folders, empty files and links.
    fn lay_out(&self) -> Result<()> {
        let mut tree = Tree::new(&self.tree);
        for Entry { path, kind } in self.manifest.entries() {
            if matches!(kind, Kind::File { chunks, .. } if !chunks.is_empty()) {
                continue;
            }
            let (folder, name) = tree.locate(path)?;
            match kind {
                Kind::Folder => _ = folder.create_child(name)?,
                Kind::File { executable, .. } => _ = folder.create_file(name, *executable)?,
                Kind::Link { target } => {
                    folder.remove(name)?;
                    folder.create_link(name, target.as_ref())?;
                }
            }
        }
        Ok(())
    }

    fn check_space(&self, missing: &[ChunkIndex]) -> Result<()> {
        let places = self.manifest.places();
        let needed = missing.iter().map(|index| places[*index].chunk.len() as u64).sum();
        // Where the figure cannot be had, a full disk shows as a failed write.
        match fs4::available_space(self.item.path()) {
            Ok(available) if available < needed => {
                Err(Error::NoSpace { path: self.item.path().to_owned(), needed, available })
            }
            _ => Ok(()),
        }
    }

    /// Filters `chunks` on all cores. `keep` gets a tree for `source` and one for the stage.
    fn retain(
        &self,
        chunks: Vec<ChunkIndex>,
        source: &Folder,
        cancel: &CancellationToken,
        keep: impl Fn(&mut Tree, &mut Tree, ChunkIndex) -> Result<bool> + Sync,
    ) -> Result<Vec<ChunkIndex>> {
        let trees = || (Tree::new(source), Tree::new(&self.tree));
        let kept = chunks.into_par_iter().map_init(trees, |(source, staged), index| {
            if cancel.is_cancelled() {
                return Err(Error::Stopped);
            }
            Ok(keep(source, staged, index)?.then_some(index))
        });
        kept.filter_map(Result::transpose).collect()
    }
}

/// Takes a record that cannot be read for none, unless a later release wrote it.
fn unless_damaged<T>(loaded: Result<Option<T>>) -> Result<Option<T>> {
    match loaded {
        Err(error @ Error::Store(StoreError::TooNew { .. })) => Err(error),
        loaded => Ok(loaded.ok().flatten()),
    }
}
