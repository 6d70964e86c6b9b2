//! Which staged chunks are verified and on the disk, so that a resumed download need not read them.
//!
//! The list is written only after a sync, so it holds after a power cut. To show that nobody else has
//! written to the stage since, each write of ours also touches a pulse file. A staged file that
//! changed later than that is read again.

use std::{
    fs::File,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

use super::{Folder, Stamp, Tree};
use crate::{ManifestHash, error::Result, manifest::Manifest, proto::ChunkSet};

const LIST: &str = "verified.cbor";
const PULSE: &str = "pulse";
/// How long after the last touch a write of ours may have ended, if the process was killed in it.
const WRITE_TIME: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
pub(super) struct List {
    manifest_hash: ManifestHash,
    chunks: ChunkSet,
}

#[derive(Debug)]
pub(super) struct Journal {
    download: Folder,
    hash: ManifestHash,
    pulse: File,
}

impl Journal {
    /// Also returns the chunks in `tree` that it vouches for.
    pub(super) fn open(
        download: &Folder,
        tree: &Folder,
        manifest: &Manifest,
    ) -> Result<(Self, ChunkSet)> {
        let (hash, last_pulse) = (manifest.hash(), download.metadata(PULSE)?);
        let pulse = download.create_file(PULSE, false)?;
        let journal = Self { download: download.clone(), hash, pulse };
        let list = download.load_list::<List>(LIST)?.filter(|list| list.manifest_hash == hash);
        let Some((list, last_pulse)) = list.zip(last_pulse.as_ref().map(Stamp::of)) else {
            return Self::forget(download).map(|()| (journal, ChunkSet::default()));
        };
        let mut tree = Tree::new(tree);
        let chunks = ChunkSet::from_iter(list.chunks.iter().filter(|index| {
            let Some(&place) = manifest.places().get(*index) else { return false };
            tree.stamp(manifest, place).is_ok_and(|stamp| {
                let is_long_enough = stamp.len() >= place.offset + place.chunk.len() as u64;
                is_long_enough && stamp.changed_within(WRITE_TIME, last_pulse)
            })
        }));
        // The next touch would vouch for the others again.
        if !chunks.iter().eq(list.chunks.iter()) {
            Self::forget(download)?;
        }
        Ok((journal, chunks))
    }

    pub(super) fn forget(download: &Folder) -> Result<()> {
        download
            .contains(LIST)?
            .then(|| download.remove(LIST).and_then(|()| download.sync()))
            .transpose()
            .map(drop)
    }

    /// A touch that fails only makes the next start read more.
    pub(super) fn touch(&self) {
        self.pulse.set_modified(SystemTime::now()).ok();
    }

    /// These chunks were written before the last sync.
    pub(super) fn save(&self, chunks: ChunkSet) -> Result<()> {
        self.download.save_list(LIST, &List { manifest_hash: self.hash, chunks })
    }
}
