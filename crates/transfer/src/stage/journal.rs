//! Which staged chunks are verified and on the disk, so that a resumed download need not read them.
//!
//! The list of chunks is written only after a sync, so it holds after a power cut.
//!
//! The list is worthless if another program has written to the staged files since. To tell that
//! program's writes from ours, each of ours also touches a heartbeat file. A staged file that
//! changed later than the heartbeat is read and verified again.

use std::{
    fs::File,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

use crate::{
    disk::{Folder, Result, Stamp, Tree},
    hash::ManifestHash,
    manifest::{ChunkSet, Manifest},
};

const LIST: &str = "verified.cbor";
const HEARTBEAT: &str = "pulse";
/// If the process was killed during a write, that write may have ended this long after the last
/// heartbeat.
const WRITE_TIME: Duration = Duration::from_millis(50);

/// The list as it is stored.
#[derive(Serialize, Deserialize)]
pub(crate) struct VerifiedChunks {
    manifest_hash: ManifestHash,
    chunks: ChunkSet,
}

#[derive(Debug)]
pub(super) struct Journal {
    folder: Folder,
    manifest_hash: ManifestHash,
    heartbeat: File,
}

impl Journal {
    /// Opens the journal in `folder`. It also returns the chunks in `tree` that can be trusted.
    pub(super) fn open(
        folder: &Folder,
        tree: &Folder,
        manifest: &Manifest,
    ) -> Result<(Self, ChunkSet)> {
        let last_heartbeat = folder.metadata(HEARTBEAT)?;
        let journal = Self {
            folder: folder.clone(),
            manifest_hash: manifest.hash(),
            heartbeat: folder.create_file(HEARTBEAT, false)?,
        };

        if let Some(list) = folder.load_list::<VerifiedChunks>(LIST)?
            && list.manifest_hash == manifest.hash()
            && let Some(last_heartbeat) = last_heartbeat
        {
            let trusted = untouched(&list.chunks, Stamp::of(&last_heartbeat), tree, manifest);
            // The next heartbeat would make the other chunks of the list look untouched again.
            if !trusted.iter().eq(list.chunks.iter()) {
                Self::forget(folder)?;
            }
            return Ok((journal, trusted));
        }
        Self::forget(folder)?;
        Ok((journal, ChunkSet::default()))
    }

    /// Deletes the list in `folder`, if there is one.
    pub(super) fn forget(folder: &Folder) -> Result<()> {
        if folder.contains(LIST)? {
            folder.remove(LIST)?;
            folder.sync()?;
        }
        Ok(())
    }

    /// Notes that the changes to the staged files until now are ours. If that fails, the next start
    /// only has more to read.
    pub(super) fn beat(&self) {
        self.heartbeat.set_modified(SystemTime::now()).ok();
    }

    /// Lists these chunks as verified. They must have been written before the last sync.
    pub(super) fn save(&self, chunks: ChunkSet) -> Result<()> {
        self.folder.save_list(LIST, &VerifiedChunks { manifest_hash: self.manifest_hash, chunks })
    }
}

/// Those of the `listed` chunks whose files have not changed since the last heartbeat.
fn untouched(listed: &ChunkSet, heartbeat: Stamp, tree: &Folder, manifest: &Manifest) -> ChunkSet {
    let mut tree = Tree::new(tree);
    let mut trusted = ChunkSet::default();
    for index in listed.iter() {
        let Some(&place) = manifest.places().get(index) else { continue };
        let Ok(stamp) = tree.stamp(manifest, place) else { continue };
        let is_long_enough = stamp.len >= place.offset + place.chunk.len() as u64;
        if is_long_enough && stamp.changed_within(WRITE_TIME, heartbeat) {
            trusted.insert(index);
        }
    }
    trusted
}
