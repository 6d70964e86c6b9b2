//! Makes a folder an item.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::{
    Catalog, Error, InvalidItemId, ItemId, Offer, OperationKind, Version,
    disk::{Folder, Origin, Receipt, Scan, Stage, blocking},
    error::Result,
    index::Item,
    library::State,
    manifest::{Chunk, Entry, Kind, Manifest},
    names::{RECEIPTS, SENTINEL, SENTINEL_NEW},
    operation::Operation,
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

/// Something that cannot be part of an item.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Skipped {
    /// Its path from the top of the folder.
    pub path: String,
    /// Why, as the rest of a sentence that starts with the path.
    pub reason: String,
}

impl Skipped {
    pub(crate) fn new(path: &str, reason: &str) -> Self {
        Self { path: path.to_owned(), reason: reason.to_owned() }
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}", self.path, self.reason)
    }
}

pub(crate) async fn run(state: &State, request: Share) -> Result<Shared> {
    let (path, root) = (request.path.clone(), state.index().root.clone());
    let (source, root) = blocking(move || Ok((resolve(&path)?, resolve(&root)?))).await?;
    let id = match request.id.clone() {
        Some(id) => id,
        None => default_id(&request.path, &source)?,
    };
    let home = root.join(id.as_str());
    let refuse = |reason| Err(Error::Unshareable { path: source.clone(), reason });
    if root.starts_with(&source) {
        return refuse("the library is inside it");
    } else if source != home && source.starts_with(&home) {
        return refuse("it is part of the item that it would replace");
    }

    let catalog = state.current_catalog().await;
    catalog.check_lists(&id)?;
    let work = move |item: &Item| {
        let folder = Folder::open(&source)?;
        let (scan, origin) = match source == home {
            true => in_place(item, &folder, request.version, &catalog)?,
            false => copy_in(item, &folder, &request, &catalog)?,
        };
        let reserved = origin.reserved.iter().filter(|name| *name != RECEIPTS);
        let reserved = reserved.map(|name| Skipped::new(name, "is a reserved name"));
        let skipped = reserved.chain(origin.skipped.iter().cloned()).collect();
        let reason = "its version.ini is not a regular file";
        let offer = scan.offer(&item.id).ok_or(Error::Unshareable { path: source, reason })?;
        catalog.check(&item.id, offer.manifest_hash).map(|()| Shared { offer, skipped })
    };
    Operation::run_blocking(state, &id, OperationKind::Share, work).await
}

fn resolve(path: &Path) -> Result<PathBuf> {
    path.canonicalize().map_err(|cause| Error::io("open the folder", path, cause))
}

/// The name as it was given, which for a link is not that of its target.
fn default_id(given: &Path, resolved: &Path) -> Result<ItemId> {
    let name = given.file_name().or(resolved.file_name()).and_then(|name| name.to_str());
    let id = name.ok_or(InvalidItemId).and_then(str::parse);
    id.map_err(|cause| Error::NeedsId { path: given.to_owned(), cause })
}

/// The sentinel to write, unless the folder's own is to stay.
fn new_sentinel(scan: &Scan, version: Option<Version>) -> Option<String> {
    let version = version.or_else(|| lacks_version(scan).then(Version::today));
    version.map(|version| format!("{version}\n"))
}

fn lacks_version(scan: &Scan) -> bool {
    scan.version.as_ref().is_none_or(|version| version.as_str().is_empty())
}

/// Returns the scan of the item, and that of the folder that it was made from.
fn in_place(
    item: &Item,
    folder: &Folder,
    version: Option<Version>,
    catalog: &Catalog,
) -> Result<(Arc<Scan>, Arc<Scan>)> {
    let rescan = || item.rescan()?.map(|(_, scan)| scan).ok_or_else(|| changed(folder));
    let mut scan = rescan()?;
    let is_blocked = scan.version.is_none() && folder.contains(SENTINEL)?;
    if let Some(sentinel) = new_sentinel(&scan, version).filter(|_| !is_blocked) {
        catalog.check(&item.id, with_sentinel(&scan.manifest, &sentinel).hash())?;
        folder.write(SENTINEL_NEW, sentinel.as_bytes())?;
        folder.rename(SENTINEL_NEW, folder, SENTINEL)?;
        folder.sync()?;
        scan = rescan()?;
    }
    // From now on an edit is no damage, but content that was made here.
    if Receipt::load(folder)?.is_some_and(|receipt| receipt.manifest_hash != scan.manifest.hash()) {
        catalog.check(&item.id, scan.manifest.hash())?;
        Receipt::discard(folder)?;
    }
    Ok((scan.clone(), scan))
}

/// Stages and commits the folder like a download whose one source is on this disk.
fn copy_in(
    item: &Item,
    folder: &Folder,
    request: &Share,
    catalog: &Catalog,
) -> Result<(Arc<Scan>, Arc<Scan>)> {
    let source = Arc::new(Scan::fresh(folder, &item.cancel)?);
    let old = item.rescan()?;
    let mut version = request.version.clone();
    // Two contents must not get one version just because they were shared on one day.
    if version.is_none()
        && lacks_version(&source)
        && let Some((old, last)) =
            old.as_ref().and_then(|(_, old)| Some((old, old.version.as_ref()?)))
        && let Some(next) = last.next_of_day(&Version::today())
    {
        let is_same =
            with_sentinel(&source.manifest, &format!("{last}\n")).hash() == old.manifest.hash();
        version = Some(if is_same { last.clone() } else { next });
    }
    let sentinel = new_sentinel(&source, version);
    let manifest = match &sentinel {
        Some(sentinel) => Arc::new(with_sentinel(&source.manifest, sentinel)),
        None => source.manifest.clone(),
    };
    catalog.check(&item.id, manifest.hash())?;
    match old {
        Some((_, old)) if old.manifest.hash() == manifest.hash() => return Ok((old, source)),
        Some((home, old)) if !request.force => {
            item.check_replaceable(&home, &old, Origin::Share)?;
            if let Some((reason, files)) = suspect_a_mistake(request, &source, &old) {
                return Err(Error::OwnWork { path: home.path().into(), reason, files });
            }
        }
        _ => {}
    }

    let (stage, missing) = Stage::open(&item.index.folder()?, &item.id, manifest, &item.cancel)?;
    let missing = stage.fill_from(folder, &source.manifest, missing, &item.cancel)?;
    // All that the folder cannot supply is a new sentinel.
    if !stage.write(&missing, sentinel.unwrap_or_default().as_bytes())?.is_empty() {
        return Err(changed(folder));
    }
    Ok((item.commit(&stage, Origin::Share, request.force)?, source))
}

/// Why `source` may not be meant as the next version of `old`, whose files may be the only copies.
fn suspect_a_mistake(
    request: &Share,
    source: &Scan,
    old: &Scan,
) -> Option<(&'static str, Vec<String>)> {
    let content = |scan: &Scan| {
        let entries = scan.manifest.entries().iter().filter(|entry| entry.path != SENTINEL);
        Vec::from_iter(entries.map(|entry| entry.path.clone()))
    };
    let (files, is_in) = (content(old), |scan: &Scan, path| scan.manifest.find(path).is_some());
    let skipped = source.skipped.iter().map(|skipped| &skipped.path);
    let left_out = Vec::from_iter(skipped.filter(|path| is_in(old, path)).cloned());
    let is_unlabelled = request.id.is_none() && request.version.is_none() && lacks_version(source);
    if files.is_empty() {
        None
    } else if !left_out.is_empty() {
        // Such as a link to the library's copy, made to save space.
        Some(("has files that can no longer be copied from the folder", left_out))
    } else if content(source).is_empty() {
        // That is what the mount point of an unplugged disk looks like.
        Some(("has content that an empty folder lacks", Vec::new()))
    } else if is_unlabelled && !files.iter().any(|path| is_in(source, path)) {
        Some(("has nothing in common with this folder but its name", files))
    } else {
        None
    }
}

fn with_sentinel(manifest: &Manifest, sentinel: &str) -> Manifest {
    let kind = Kind::File { executable: false, chunks: vec![Chunk::of(sentinel.as_bytes())] };
    let content = manifest.entries().iter().filter(|entry| entry.path != SENTINEL).cloned();
    Manifest::new(content.chain([Entry { path: SENTINEL.into(), kind }]).collect())
}

fn changed(folder: &Folder) -> Error {
    let reason = "it changed while it was read; try again when nothing writes to it";
    Error::Unshareable { path: folder.path().to_owned(), reason }
}
