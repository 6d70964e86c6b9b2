//! Makes a folder an item.
//!
//! A folder that is directly in the library is offered where it is. Any other is copied in, through
//! the same stage and commit as a download.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use dunlin_transfer::{
    Skipped,
    internal::{
        disk::{DiskError, Folder},
        manifest::{Chunk, Entry, Kind, Manifest},
    },
};
use serde::{Deserialize, Serialize};

use super::{
    replace::{check_replaceable, replace_content},
    table::Operations,
};
use crate::{
    catalog::{Catalog, LiveCatalog},
    convention::{
        ItemScan, Origin, Receipt,
        names::{RECEIPTS, SENTINEL, SENTINEL_NEW},
        staging,
    },
    error::{Error, Result, blocking},
    index::{LockedItem, Scanned},
    item::{InvalidItemId, ItemId, Offer, Version},
    status::OperationKind,
};

/// What to share.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Share {
    /// The folder.
    pub path: PathBuf,
    /// The item's id. Default: the folder's name.
    pub id: Option<ItemId>,
    /// The item's version. Default: what the folder's `version.ini` says, or else today's date,
    /// with a count if other content was shared under it.
    pub version: Option<Version>,
    /// Whether to replace an item of that id that was made or edited inside the library, or to
    /// replace one with a folder that looks like a mistake, such as an empty one.
    pub force: bool,
}

impl Share {
    /// The folder at `path`, under its own name.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), id: None, version: None, force: false }
    }
}

/// A folder that is now offered.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shared {
    /// The item that it became.
    #[serde(flatten)]
    pub offer: Offer,
    /// What is in the folder and not in the item.
    pub skipped: Vec<Skipped>,
}

pub(crate) async fn run(
    operations: &Operations,
    library: PathBuf,
    catalog: &LiveCatalog,
    request: Share,
) -> Result<Shared> {
    // The paths are compared with their links resolved, since either may be given through one.
    let given = request.path.clone();
    let (source, library) = blocking(move || Ok((resolve(&given)?, resolve(&library)?))).await?;
    let id = match request.id.clone() {
        Some(id) => id,
        None => default_id(&request.path, &source)?,
    };
    let item_path = library.join(id.as_str());
    let is_in_library = source == item_path;
    if library.starts_with(&source) {
        return Err(Error::Unshareable { path: source, reason: "the library is inside it" });
    }
    if !is_in_library && source.starts_with(&item_path) {
        let reason = "it is part of the item that it would replace";
        return Err(Error::Unshareable { path: source, reason });
    }

    let catalog = catalog.reload().await;
    catalog.check_lists(&id)?;
    let work = move |item: &LockedItem| {
        let folder = Folder::open(&source)?;
        let (scan, skipped) = if is_in_library {
            let scan = share_in_library(item, &folder, request.version, &catalog)?;
            let skipped = left_out(&scan);
            (scan, skipped)
        } else {
            let original = ItemScan::fresh(&folder, &item.cancel)?;
            (copy_in(item, &folder, &original, &request, &catalog)?, left_out(&original))
        };
        let Some(offer) = scan.offer(&item.id) else {
            let reason = "its version.ini is not a regular file";
            return Err(Error::Unshareable { path: source, reason });
        };
        catalog.check(&item.id, offer.manifest_hash)?;
        Ok(Shared { offer, skipped })
    };
    operations.run_blocking(&id, OperationKind::Share, work).await
}

fn resolve(path: &Path) -> Result<PathBuf> {
    Ok(path.canonicalize().map_err(|cause| DiskError::io("open the folder", path, cause))?)
}

/// The name as it was given, which for a link is not that of its target. A path such as `.` has no
/// name, and then the resolved path gives it.
fn default_id(given: &Path, resolved: &Path) -> Result<ItemId> {
    let name = given.file_name().or(resolved.file_name()).and_then(|name| name.to_str());
    let id = name.ok_or(InvalidItemId).and_then(str::parse);
    id.map_err(|cause| Error::NeedsId { path: given.to_owned(), cause })
}

/// What is in the scanned folder and not in the item. Dunlin's own receipts are no news to the user.
fn left_out(scan: &ItemScan) -> Vec<Skipped> {
    let reserved = scan.reserved.iter().filter(|name| *name != RECEIPTS);
    let reserved = reserved.map(|name| Skipped::new(name, "is a reserved name"));
    reserved.chain(scan.skipped.iter().cloned()).collect()
}

/// Offers a folder that already is the item's, and gives it a sentinel if it needs one.
fn share_in_library(
    item: &LockedItem,
    folder: &Folder,
    version: Option<Version>,
    catalog: &Catalog,
) -> Result<ItemScan> {
    let rescan = || match item.rescan()? {
        Some(Scanned { scan, .. }) => Ok(scan),
        None => Err(changed_while_read(folder)),
    };
    let mut scan = rescan()?;

    // A folder or a link that has the sentinel's name is the user's, and is not replaced.
    let is_name_taken = scan.version.is_none() && folder.contains(SENTINEL)?;
    if !is_name_taken && let Some(sentinel) = new_sentinel(&scan, version) {
        catalog.check(&item.id, with_sentinel(&scan.manifest, &sentinel).hash())?;
        folder.write(SENTINEL_NEW, sentinel.as_bytes())?;
        folder.rename(SENTINEL_NEW, folder, SENTINEL)?;
        folder.sync()?;
        scan = rescan()?;
    }

    // The user stands by any edits, so they no longer count as damage to what was downloaded.
    if Receipt::load(folder)?.is_some_and(|receipt| receipt.manifest_hash != scan.manifest.hash()) {
        catalog.check(&item.id, scan.manifest.hash())?;
        Receipt::discard(folder)?;
    }
    Ok(scan)
}

/// Stages and commits the `original` like a download whose one source is on this disk. Returns the
/// scan of the item.
fn copy_in(
    item: &LockedItem,
    folder: &Folder,
    original: &ItemScan,
    request: &Share,
    catalog: &Catalog,
) -> Result<ItemScan> {
    let old = item.rescan()?;
    let version = match (&request.version, &old) {
        (None, Some(old)) => next_version_of_today(original, &old.scan),
        (version, _) => version.clone(),
    };
    let sentinel = new_sentinel(original, version);
    let manifest = match &sentinel {
        Some(sentinel) => Arc::new(with_sentinel(&original.manifest, sentinel)),
        None => original.manifest.clone(),
    };
    catalog.check(&item.id, manifest.hash())?;

    if let Some(old) = old {
        if old.scan.manifest.hash() == manifest.hash() {
            return Ok(old.scan);
        }
        if !request.force {
            check_replaceable(&old, Origin::Share)?;
            check_is_no_mistake(request, original, &old)?;
        }
    }

    let (stage, missing) = staging::open(&item.library()?, &item.id, manifest, &item.cancel)?;
    let missing = stage.fill_from(folder, &original.manifest, missing, &item.cancel)?;
    // All that the folder cannot supply is a new sentinel. Any other chunk has changed since the scan.
    let wrong = stage.write(&missing, sentinel.unwrap_or_default().as_bytes())?;
    if !wrong.is_empty() {
        return Err(changed_while_read(folder));
    }
    replace_content(item, &stage, Origin::Share, request.force)
}

/// The version for a folder that has none, if the item was already shared today. Two contents must
/// not get one version just because they were shared on one day.
fn next_version_of_today(original: &ItemScan, old: &ItemScan) -> Option<Version> {
    if !lacks_version(original) {
        return None;
    }
    let last = old.version.as_ref()?;
    let next = last.next_of_day(&Version::today())?;
    let as_before = with_sentinel(&original.manifest, &sentinel_text(last));
    Some(if as_before.hash() == old.manifest.hash() { last.clone() } else { next })
}

/// Fails if the `original` may not be meant as the next version of the `old` content, whose files
/// may be the only copies.
fn check_is_no_mistake(request: &Share, original: &ItemScan, old: &Scanned) -> Result<()> {
    let refuse =
        |reason, files| Err(Error::OwnWork { path: old.folder.path().into(), reason, files });
    let old_paths = content_paths(&old.scan);
    if old_paths.is_empty() {
        return Ok(());
    }

    // An example is a file that the user replaced with a link to the library's copy, to save space.
    let skipped = original.skipped.iter().map(|skipped| &skipped.path);
    let lost: Vec<_> =
        skipped.filter(|path| old.scan.manifest.find(path).is_some()).cloned().collect();
    if !lost.is_empty() {
        return refuse("has files that can no longer be copied from the folder", lost);
    }

    // The mount point of a disk that is unplugged looks like an empty folder.
    if content_paths(original).is_empty() {
        return refuse("has content that an empty folder lacks", Vec::new());
    }

    // Two unrelated folders may well have one name, such as `maps`.
    let is_unlabelled =
        request.id.is_none() && request.version.is_none() && lacks_version(original);
    let is_related = old_paths.iter().any(|path| original.manifest.find(path).is_some());
    if is_unlabelled && !is_related {
        return refuse("has nothing in common with this folder but its name", old_paths);
    }
    Ok(())
}

/// The paths of a scan, without the sentinel.
fn content_paths(scan: &ItemScan) -> Vec<String> {
    let paths = scan.manifest.entries().iter().map(|entry| &entry.path);
    paths.filter(|path| *path != SENTINEL).cloned().collect()
}

/// The text of the sentinel to write, unless the folder's own is to stay.
fn new_sentinel(scan: &ItemScan, version: Option<Version>) -> Option<String> {
    match version {
        Some(version) => Some(sentinel_text(&version)),
        None if lacks_version(scan) => Some(sentinel_text(&Version::today())),
        None => None,
    }
}

fn sentinel_text(version: &Version) -> String {
    format!("{version}\n")
}

fn lacks_version(scan: &ItemScan) -> bool {
    scan.version.as_ref().is_none_or(|version| version.as_str().is_empty())
}

/// The manifest with a sentinel that has this text, in the place of any that it has.
fn with_sentinel(manifest: &Manifest, text: &str) -> Manifest {
    let mut entries = manifest.entries().to_vec();
    entries.retain(|entry| entry.path != SENTINEL);
    let kind = Kind::File { executable: false, chunks: vec![Chunk::of(text.as_bytes())] };
    entries.push(Entry { path: SENTINEL.into(), kind });
    Manifest::new(entries)
}

fn changed_while_read(folder: &Folder) -> Error {
    let reason = "it changed while it was read; try again when nothing writes to it";
    Error::Unshareable { path: folder.path().to_owned(), reason }
}
