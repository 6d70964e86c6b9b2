//! The index on the disk: a file for each item, so that a change rewrites only that one.
//!
//! A file has two bytes of length, a small [`CacheHead`] of that length, and a [`CacheBody`]. A
//! start reads only the heads. A file that is lost or damaged costs only time, so nothing is synced.

use std::{
    borrow::Cow,
    collections::{BTreeSet, HashSet},
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use dunlin_transfer::{
    Skipped,
    internal::{
        disk::Stamp,
        hash::Digest,
        manifest::{Entry, Manifest},
        scan::Scan,
    },
};
use serde::{Deserialize, Serialize};

use crate::{
    convention::ItemScan,
    identity::cbor,
    item::{ItemId, Offer},
};

const VERSION: u32 = 1;

/// All that is needed to list an item.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CacheHead {
    version: u32,
    pub(super) offer: Offer,
    #[serde(rename = "fingerprint")]
    pub(super) top_digest: Digest,
    pub(super) digest: Digest,
}

/// The rest of a scan, which is needed to serve the item or to scan it again.
#[derive(Serialize, Deserialize)]
pub(crate) struct CacheBody<'a> {
    entries: Cow<'a, [Entry]>,
    stamps: Cow<'a, [Option<Stamp>]>,
    skipped: Cow<'a, [Skipped]>,
}

#[derive(Debug)]
pub(super) struct Cache {
    folder: PathBuf,
}

impl Cache {
    /// The cache of the library at this path. Each library has its own folder in `index_dir`, so
    /// that switching back to one hashes nothing.
    pub(super) fn new(index_dir: &Path, library: &Path) -> Self {
        let name = Digest::of(library.as_os_str().as_encoded_bytes()).short();
        Self { folder: index_dir.join(name) }
    }

    pub(super) fn head(&self, id: &ItemId) -> Option<CacheHead> {
        let (head, _) = self.open(id)?;
        Some(head)
    }

    pub(super) fn load(&self, id: &ItemId) -> Option<ItemScan> {
        let (head, mut file) = self.open(id)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let CacheBody { entries, stamps, skipped } = cbor::decode(&bytes).ok()?;

        // The manifest's hash doubles as the checksum of the body.
        let manifest = Manifest::new(entries.into_owned());
        if manifest.hash() != head.offer.manifest_hash || stamps.len() != manifest.entries().len() {
            return None;
        }
        let content = Scan {
            manifest: Arc::new(manifest),
            stamps: stamps.into_owned(),
            skipped: skipped.into_owned(),
            reserved: Vec::new(),
            top_digest: head.top_digest,
            digest: head.digest,
            bytes_hashed: 0,
        };
        Some(ItemScan { content: Arc::new(content), version: Some(head.offer.version) })
    }

    pub(super) fn save(&self, offer: &Offer, scan: &Scan) -> io::Result<()> {
        let head = cbor::encode(&CacheHead {
            version: VERSION,
            offer: offer.clone(),
            top_digest: scan.top_digest,
            digest: scan.digest,
        });
        let body = cbor::encode(&CacheBody {
            entries: scan.manifest.entries().into(),
            stamps: (&scan.stamps).into(),
            skipped: (&scan.skipped).into(),
        });

        let path = self.folder.join(offer.id.hashed());
        let scratch = path.with_extension("tmp");
        fs::create_dir_all(&self.folder)?;
        let mut file = File::create(&scratch)?;
        file.write_all(&(head.len() as u16).to_le_bytes())?;
        file.write_all(&head)?;
        file.write_all(&body)?;
        fs::rename(scratch, path)
    }

    /// Forgets all other items.
    pub(super) fn retain(&self, ids: &BTreeSet<ItemId>) {
        let Ok(files) = fs::read_dir(&self.folder) else { return };
        let names: HashSet<String> = ids.iter().map(ItemId::hashed).collect();
        for path in files.flatten().map(|file| file.path()) {
            // The stem also covers the scratch file of a save that is under way.
            let stem = path.file_stem().and_then(|stem| stem.to_str());
            if !stem.is_some_and(|stem| names.contains(stem)) {
                fs::remove_file(path).ok();
            }
        }
    }

    /// Reads the head of the item's file, and returns the file at the start of the body.
    fn open(&self, id: &ItemId) -> Option<(CacheHead, File)> {
        let mut file = File::open(self.folder.join(id.hashed())).ok()?;
        let mut len = [0; 2];
        file.read_exact(&mut len).ok()?;
        let mut bytes = vec![0; u16::from_le_bytes(len).into()];
        file.read_exact(&mut bytes).ok()?;

        let head: CacheHead = cbor::decode(&bytes).ok()?;
        (head.version == VERSION && head.offer.id == *id).then_some((head, file))
    }
}
