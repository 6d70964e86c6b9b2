//! Makes the manifest of a folder, and hashes only the files that changed since the last time.

use std::{collections::BTreeMap, sync::Arc};

use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use super::{Folder, Receipt, Stamp, Tree, Walk, chunker};
use crate::{
    Error, ItemId, Offer, Skipped, Version,
    error::Result,
    hash::Digest,
    manifest::{Entry, Kind, Links, Manifest},
    names::{self, SENTINEL},
};

/// How much of the sentinel is searched for the version.
const SENTINEL_HEAD: u64 = 64 << 10;
/// Less work than this does not queue for the shared threads, which a large item may hold for long.
const SMALL_BYTES: u64 = 16 << 20;
/// What opening a file costs, in bytes hashed.
const OPEN_BYTES: u64 = 8 << 10;

/// A folder's content at one time.
#[derive(Debug)]
pub(crate) struct Scan {
    pub(crate) manifest: Arc<Manifest>,
    /// For each entry that is a file.
    pub(crate) stamps: Vec<Option<Stamp>>,
    /// There is one exactly when the folder has its sentinel.
    pub(crate) version: Option<Version>,
    /// Content that no manifest can hold.
    pub(crate) skipped: Vec<Skipped>,
    /// The names at the top that have a meaning of their own, other than the sentinel.
    pub(crate) reserved: Vec<String>,
    /// Those of the [`Walk`].
    pub(crate) fingerprint: Digest,
    pub(crate) digest: Digest,
    pub(crate) bytes_hashed: u64,
}

impl Scan {
    /// Hashes every file.
    pub(crate) fn fresh(root: &Folder, cancel: &CancellationToken) -> Result<Self> {
        Self::new(root, Walk::deep(root, |_| (), cancel)?, |_, _| None, cancel)
    }

    /// Hashes the files that are not `known` by their path and stamp.
    pub(crate) fn new(
        root: &Folder,
        walk: Walk,
        known: impl Fn(&str, Stamp) -> Option<Kind>,
        cancel: &CancellationToken,
    ) -> Result<Self> {
        let (fingerprint, digest) = (walk.fingerprint(), walk.digest());
        let Walk { found, mut skipped, reserved, .. } = walk;
        let (mut entries, mut stamps): (Vec<_>, Vec<_>) =
            found.into_iter().map(|(path, (kind, stamp))| (Entry { path, kind }, stamp)).unzip();

        let mut unknown = Vec::new();
        for (entry, stamp) in entries.iter_mut().zip(&stamps) {
            let Some(stamp) = *stamp else { continue };
            match known(&entry.path, stamp) {
                Some(kind) => entry.kind = kind,
                None => unknown.push((entry, stamp.len())),
            }
        }
        let bytes_hashed = unknown.iter().map(|(_, len)| len).sum();
        hash(root, unknown, cancel)?;
        Receipt::modes(root).inspect(|written| take_modes(&mut entries, written));

        let links = Links::new(&entries, names::is_reserved);
        let flaws = entries.iter().enumerate().filter_map(|(index, Entry { path, kind })| {
            let Kind::Link { .. } = kind else { return None };
            Some((index, Skipped::new(path, links.check(path).err()?)))
        });
        let flaws = BTreeMap::from_iter(flaws);
        remove_at(&mut entries, &flaws);
        remove_at(&mut stamps, &flaws);
        skipped.extend(flaws.into_values());
        let manifest = Arc::new(Manifest::new(entries));
        let version = version(root, &manifest)?;
        Ok(Self { manifest, stamps, version, skipped, reserved, fingerprint, digest, bytes_hashed })
    }

    /// Of content that was just `written`. If the walk found exactly that, the manifest is shared.
    pub(crate) fn of_written(
        root: &Folder,
        walk: Walk,
        written: &Arc<Manifest>,
        cancel: &CancellationToken,
    ) -> Result<Self> {
        let fits = |kind: &Kind, stamp: Stamp| kind.len() == Some(stamp.len());
        let is_exact = walk.found.len() == written.entries().len()
            && walk.found.iter().zip(written.entries()).all(|((path, (kind, stamp)), entry)| {
                *path == entry.path
                    && stamp.map_or(*kind == entry.kind, |stamp| fits(&entry.kind, stamp))
            });
        if !is_exact {
            let known = |path: &str, stamp| written.kind(path).filter(|k| fits(k, stamp)).cloned();
            return Self::new(root, walk, known, cancel);
        }
        Ok(Self {
            manifest: written.clone(),
            stamps: walk.found.values().map(|(_, stamp)| *stamp).collect(),
            version: version(root, written)?,
            fingerprint: walk.fingerprint(),
            digest: walk.digest(),
            skipped: walk.skipped,
            reserved: walk.reserved,
            bytes_hashed: 0,
        })
    }

    /// What it found at `path`, if that is a file that still has this stamp.
    pub(crate) fn unchanged(&self, path: &str, stamp: Stamp) -> Option<Kind> {
        let index = self.manifest.find(path).filter(|index| self.stamps[*index] == Some(stamp))?;
        Some(self.manifest.entries()[index].kind.clone())
    }

    /// What it offers under `id`, if the item is downloaded.
    pub(crate) fn offer(&self, id: &ItemId) -> Option<Offer> {
        let (size, manifest_hash) = (self.manifest.size(), self.manifest.hash());
        Some(Offer { id: id.clone(), version: self.version.clone()?, size, manifest_hash })
    }
}

fn version(root: &Folder, manifest: &Manifest) -> Result<Option<Version>> {
    let sentinel = manifest.find(SENTINEL).map(|_| root.read(SENTINEL, SENTINEL_HEAD));
    Ok(sentinel.transpose()?.map(|bytes| Version::of_sentinel(&bytes)))
}

fn take_modes(entries: &mut [Entry], written: &Manifest) {
    for Entry { path, kind } in entries {
        if let (Kind::File { executable, .. }, Some(Kind::File { executable: was, .. })) =
            (kind, written.kind(path))
        {
            *executable = *was;
        }
    }
}

/// In place, since a large item's lists take tens of megabytes.
fn remove_at<T>(list: &mut Vec<T>, flaws: &BTreeMap<usize, Skipped>) {
    let mut indices = 0..;
    list.retain(|_| indices.next().is_some_and(|index| !flaws.contains_key(&index)));
}

/// Fills in the chunks of these files, whose lengths are given.
fn hash(root: &Folder, files: Vec<(&mut Entry, u64)>, cancel: &CancellationToken) -> Result<()> {
    let scratch = || (Tree::new(root), Vec::new());
    let one = |(tree, buffer): &mut (Tree, Vec<u8>), (entry, len): (&mut Entry, u64)| {
        let Kind::File { chunks, .. } = &mut entry.kind else { return Ok(()) };
        let (folder, name) = tree.locate(&entry.path)?;
        let file = folder.open_file(name)?;
        let cut = chunker::chunks(&file, len, buffer, cancel).map_err(folder.failed("read", name));
        *chunks = cut?;
        (!cancel.is_cancelled()).then_some(()).ok_or(Error::Stopped)
    };
    if files.iter().map(|(_, len)| len + OPEN_BYTES).sum::<u64>() < SMALL_BYTES {
        let mut scratch = scratch();
        return files.into_iter().try_for_each(|file| one(&mut scratch, file));
    }
    files.into_par_iter().try_for_each_init(scratch, one)
}
