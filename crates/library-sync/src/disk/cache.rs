//! The index on the disk: a file for each item, so that a change rewrites only that one.
//!
//! A file is a length, a small [`Head`] and the rest of the scan. A start reads only the heads.
//! Whatever cannot be read or written costs only time, so nothing is synced.

use std::{
    borrow::Cow,
    collections::HashSet,
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use super::{Scan, Stamp};
use crate::{
    ItemId, Offer, Skipped,
    hash::Digest,
    identity::cbor,
    manifest::{Entry, Manifest},
};

const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Head {
    version: u32,
    pub(crate) offer: Offer,
    pub(crate) fingerprint: Digest,
    pub(crate) digest: Digest,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Body<'a> {
    entries: Cow<'a, [Entry]>,
    stamps: Cow<'a, [Option<Stamp>]>,
    skipped: Cow<'a, [Skipped]>,
}

#[derive(Debug)]
pub(crate) struct Cache(PathBuf);

impl Cache {
    /// Each library has its own folder in `dir`.
    pub(crate) fn new(dir: &Path, library: &Path) -> Self {
        Self(dir.join(Digest::of(library.as_os_str().as_encoded_bytes()).short()))
    }

    pub(crate) fn head(&self, id: &ItemId) -> Option<Head> {
        self.open(id).map(|(head, _)| head)
    }

    pub(crate) fn load(&self, id: &ItemId) -> Option<Scan> {
        let (Head { offer, fingerprint, digest, .. }, mut file) = self.open(id)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let Body { entries, stamps, skipped } = cbor::decode(&bytes).ok()?;
        let manifest = Manifest::new(entries.into_owned());
        let is_sound =
            manifest.hash() == offer.manifest_hash && stamps.len() == manifest.entries().len();
        is_sound.then(|| Scan {
            manifest: manifest.into(),
            stamps: stamps.into_owned(),
            version: Some(offer.version),
            skipped: skipped.into_owned(),
            reserved: Vec::new(),
            fingerprint,
            digest,
            bytes_hashed: 0,
        })
    }

    pub(crate) fn save(&self, offer: Offer, scan: &Scan) -> io::Result<()> {
        let (path, &Scan { fingerprint, digest, .. }) = (self.0.join(name(&offer.id)), scan);
        let head = cbor::encode(&Head { version: VERSION, offer, fingerprint, digest });
        let body = cbor::encode(&Body {
            entries: scan.manifest.entries().into(),
            stamps: (&scan.stamps).into(),
            skipped: (&scan.skipped).into(),
        });
        let scratch = path.with_extension("tmp");
        fs::create_dir_all(&self.0)?;
        let mut file = File::create(&scratch)?;
        let parts = [&(head.len() as u16).to_le_bytes()[..], &head, &body];
        parts.into_iter().try_for_each(|part| file.write_all(part))?;
        fs::rename(scratch, path)
    }

    /// Forgets all other items.
    pub(crate) fn retain<'a>(&self, ids: impl IntoIterator<Item = &'a ItemId>) {
        let names: HashSet<_> = ids.into_iter().map(name).collect();
        for path in fs::read_dir(&self.0).into_iter().flatten().flatten().map(|file| file.path()) {
            if path.file_stem().and_then(|stem| stem.to_str()).is_none_or(|s| !names.contains(s)) {
                fs::remove_file(path).ok();
            }
        }
    }

    fn open(&self, id: &ItemId) -> Option<(Head, File)> {
        let (mut file, mut len) = (File::open(self.0.join(name(id))).ok()?, [0; 2]);
        file.read_exact(&mut len).ok()?;
        let mut bytes = vec![0; u16::from_le_bytes(len).into()];
        file.read_exact(&mut bytes).ok()?;
        let head: Head = cbor::decode(&bytes).ok()?;
        (head.version == VERSION && head.offer.id == *id).then_some((head, file))
    }
}

fn name(id: &ItemId) -> String {
    Digest::of(id.as_str().as_bytes()).short()
}
