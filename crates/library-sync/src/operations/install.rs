//! Installs, updates and uninstalls an item.

use std::path::PathBuf;

use dunlin_transfer::{ManifestHash, Skipped};
use serde::{Deserialize, Serialize};

use crate::{
    convention::names::INSTALL,
    error::{Error, Result},
    index::{LockedItem, Scanned},
    installer::{self, InstallReport, Kept},
    item::{ItemId, Offer, Version},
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

pub(crate) fn install(item: &LockedItem, unlimited: bool) -> Result<Installed> {
    let not_downloaded = || Error::NotDownloaded { id: item.id.clone() };
    let Scanned { folder, scan } = item.rescan()?.ok_or_else(not_downloaded)?;
    let Offer { id, version, manifest_hash, .. } =
        scan.offer(&item.id).ok_or_else(not_downloaded)?;

    let result = installer::install(&folder, &scan.manifest, unlimited, &item.cancel);
    // An install that failed may have got past its point of no return, so the index is told first.
    item.note_install(&folder);
    let InstallReport { changed, archives, kept, skipped } = result?;
    let path = folder.path().join(INSTALL);
    Ok(Installed { id, version, manifest_hash, path, changed, archives, kept, skipped })
}

pub(crate) fn uninstall(item: &LockedItem, force: bool) -> Result<Uninstalled> {
    let id = item.id.clone();
    let Some(folder) = item.open()? else { return Ok(Uninstalled { id, changed: false }) };
    let result = installer::uninstall(&folder, force, &item.cancel);
    item.note_install(&folder);
    Ok(Uninstalled { id, changed: result? })
}
