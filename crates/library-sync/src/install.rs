//! Installs, updates and uninstalls an item.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{
    Error, ItemId, ManifestHash, Offer, Skipped, Version, disk, error::Result, index::Item,
};

/// What to install.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Install {
    /// The item.
    pub id: ItemId,
    /// Whether its archives may expand to more than 200 times their size plus 1 GiB.
    pub unlimited: bool,
}

impl Install {
    /// The content of `id` that is downloaded.
    pub fn new(id: ItemId) -> Self {
        Self { id, unlimited: false }
    }
}

/// An install that is now current.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Installed {
    /// The item.
    pub id: ItemId,
    /// The version that is installed.
    pub version: Version,
    /// The content that it was made from.
    pub manifest_hash: ManifestHash,
    /// The item's `local/`.
    pub path: PathBuf,
    /// Whether anything had to be done.
    pub changed: bool,
    /// The archives that were unpacked. With none, the item was copied.
    pub archives: Vec<String>,
    /// The user's files whose paths the new version needed.
    pub kept: Vec<Kept>,
    /// What was left out: entries of the archives, and whatever lies beside those.
    pub skipped: Vec<Skipped>,
}

/// A user's file that is kept under another name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Kept {
    /// Where it was in `local/`, and where the new version's is now.
    pub path: String,
    /// Where it is now.
    pub kept_as: String,
}

/// What to uninstall.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Uninstall {
    /// The item.
    pub id: ItemId,
    /// Whether to delete the user's own files in `local/` too.
    pub force: bool,
}

impl Uninstall {
    /// The install of `id`, unless it holds files of the user's.
    pub fn new(id: ItemId) -> Self {
        Self { id, force: false }
    }
}

/// An item that is now not installed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Uninstalled {
    /// The item.
    pub id: ItemId,
    /// Whether it was installed before.
    pub changed: bool,
}

impl Installed {
    pub(crate) fn current(Offer { id, version, manifest_hash, .. }: Offer, path: PathBuf) -> Self {
        let (archives, kept, skipped) = Default::default();
        Self { id, version, manifest_hash, path, changed: false, archives, kept, skipped }
    }
}

pub(crate) fn install(item: &Item, request: &Install) -> Result<Installed> {
    let not_downloaded = || Error::NotDownloaded { id: item.id.clone() };
    let (folder, scan) = item.rescan()?.ok_or_else(not_downloaded)?;
    let offer = scan.offer(&item.id).ok_or_else(not_downloaded)?;
    let result = disk::install(&folder, offer, &scan, request.unlimited, &item.cancel);
    item.note_install(&folder);
    result
}

pub(crate) fn uninstall(item: &Item, request: &Uninstall) -> Result<Uninstalled> {
    let mut uninstalled = Uninstalled { id: item.id.clone(), changed: false };
    if let Some(folder) = item.open()? {
        let result = disk::uninstall(&folder, request.force, &item.cancel);
        item.note_install(&folder);
        uninstalled.changed = result?;
    }
    Ok(uninstalled)
}
