//! Reads from the disk what a peer has asked for. All of it blocks.

use super::{
    provider::ContentProvider,
    wire::{Content, MAX_MANIFEST, ManifestBody},
};
use crate::{
    disk::Tree,
    identity::cbor,
    manifest::{Chunk, ChunkIndex, Manifest, Place},
    proto::{MAX_BATCH_BYTES, MAX_BATCH_CHUNKS},
    stage::Stage,
};

/// How the server makes sure that a file is still as it was scanned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Check {
    /// By its stamp. That is enough for serving, because the receiver verifies every chunk.
    Stamp,
    /// Also by hashing the chunks again.
    Hash,
}

/// The encoded manifest, from the `stage` of a download if there is one.
pub(super) fn manifest(
    provider: &dyn ContentProvider,
    content: &Content,
    stage: Option<&Stage>,
) -> Option<Vec<u8>> {
    let manifest = match stage {
        Some(stage) => stage.manifest().clone(),
        None => provider.scan(content)?.manifest.clone(),
    };
    let body = cbor::encode(&ManifestBody { entries: manifest.entries().into() });
    if body.len() > MAX_MANIFEST {
        tracing::warn!("{content} is too large to serve: its manifest is over 128 MiB");
        return None;
    }
    Some(body)
}

/// The bytes of `chunks`, from the `stage` of a download if there is one.
pub(super) fn chunks(
    provider: &dyn ContentProvider,
    content: &Content,
    stage: Option<&Stage>,
    chunks: &[ChunkIndex],
) -> Option<Vec<u8>> {
    // A download that has just ended may have moved its files from the stage to the provider.
    let staged = stage.and_then(|stage| read_staged(stage, chunks));
    staged.or_else(|| read_served(provider, content, chunks, Check::Stamp))
}

/// Hashes chunks that a peer has called wrong, and tells the provider if the peer is right.
///
/// The peer's word alone changes nothing, so a false report costs no more than a request.
pub(super) fn check_report(
    provider: &dyn ContentProvider,
    content: &Content,
    chunks: &[ChunkIndex],
) {
    read_served(provider, content, chunks, Check::Hash);
}

fn read_staged(stage: &Stage, chunks: &[ChunkIndex]) -> Option<Vec<u8>> {
    let batch = Batch::new(stage.manifest(), chunks)?;
    let mut tree = Tree::new(stage.tree());
    let mut bytes = Vec::with_capacity(batch.bytes);
    for place in batch.places {
        tree.read(stage.manifest(), place, &mut bytes).ok()?;
    }
    Some(bytes)
}

fn read_served(
    provider: &dyn ContentProvider,
    content: &Content,
    chunks: &[ChunkIndex],
    check: Check,
) -> Option<Vec<u8>> {
    let scan = provider.scan(content)?;
    let manifest = &scan.manifest;
    let batch = Batch::new(manifest, chunks)?;
    let folder = provider.folder(content)?;

    let mut tree = Tree::new(&folder);
    let mut bytes = Vec::with_capacity(batch.bytes);
    for place in batch.places {
        let start = bytes.len();
        // The stamp is taken after the read, so that it also shows a change during the read.
        let is_unchanged = tree.read(manifest, place, &mut bytes).is_ok()
            && tree.stamp(manifest, place).ok() == scan.stamps[place.entry]
            && (check == Check::Stamp || Chunk::of(&bytes[start..]) == place.chunk);
        if !is_unchanged {
            provider.report_changed(content, &manifest.entries()[place.entry].path);
            return None;
        }
    }
    Some(bytes)
}

/// The chunks of one request.
struct Batch {
    places: Vec<Place>,
    bytes: usize,
}

impl Batch {
    /// There is none unless the chunks all exist, and are within the limits of a request.
    fn new(manifest: &Manifest, chunks: &[ChunkIndex]) -> Option<Self> {
        let mut batch = Self { places: Vec::with_capacity(chunks.len()), bytes: 0 };
        for index in chunks {
            let place = *manifest.places().get(*index)?;
            batch.places.push(place);
            batch.bytes += place.chunk.len();
        }
        (chunks.len() <= MAX_BATCH_CHUNKS && batch.bytes <= MAX_BATCH_BYTES).then_some(batch)
    }
}
