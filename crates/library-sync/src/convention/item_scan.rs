//! Scans an item's folder by the rules of the convention, and reads its version.

use std::{ops::Deref, sync::Arc};

use dunlin_transfer::internal::{
    disk::{Folder, Stamp},
    manifest::{Kind, Manifest},
    scan::{Scan, Walk},
};
use tokio_util::sync::CancellationToken;

use super::{
    names::{INSTALL, SENTINEL},
    receipt::Receipt,
    rules::ItemRules,
};
use crate::{
    error::Result,
    item::{ItemId, Offer, Version},
};

/// How much of the sentinel is searched for the version.
const SENTINEL_HEAD: u64 = 64 << 10;

/// An item's content at one time, with its version. Clones are cheap.
#[derive(Debug, Clone)]
pub(crate) struct ItemScan {
    pub(crate) content: Arc<Scan>,
    /// There is a version exactly when the folder has its sentinel.
    pub(crate) version: Option<Version>,
}

impl Deref for ItemScan {
    type Target = Scan;

    fn deref(&self) -> &Scan {
        &self.content
    }
}

impl ItemScan {
    /// Walks the folder, and hashes every file.
    pub(crate) fn fresh(item: &Folder, cancel: &CancellationToken) -> Result<Self> {
        let walk = Walk::deep(item, &ItemRules, |_| (), cancel)?;
        Self::new(item, walk, |_, _| None, cancel)
    }

    /// Hashes the files of `walk` that are not `known` by their path and stamp.
    pub(crate) fn new(
        item: &Folder,
        walk: Walk,
        known: impl Fn(&str, Stamp) -> Option<Kind>,
        cancel: &CancellationToken,
    ) -> Result<Self> {
        let modes = Receipt::manifest_if_modes_are_lost(item);
        Self::with_version(item, Scan::new(item, walk, known, modes.as_ref(), cancel)?)
    }

    /// The scan of content that has just been `written`, and so need not be read.
    pub(crate) fn of_written(
        item: &Folder,
        walk: Walk,
        written: &Arc<Manifest>,
        cancel: &CancellationToken,
    ) -> Result<Self> {
        // The receipt names the very manifest that was written.
        let modes = Receipt::are_modes_lost(item).then_some(&**written);
        Self::with_version(item, Scan::of_written(item, walk, written, modes, cancel)?)
    }

    /// What this content is offered as under `id`, if the item is downloaded.
    pub(crate) fn offer(&self, id: &ItemId) -> Option<Offer> {
        Some(Offer {
            id: id.clone(),
            version: self.version.clone()?,
            size: self.manifest.size(),
            manifest_hash: self.manifest.hash(),
        })
    }

    fn with_version(item: &Folder, content: Scan) -> Result<Self> {
        let version = match content.manifest.find(SENTINEL) {
            Some(_) => Some(Version::of_sentinel(&item.read(SENTINEL, SENTINEL_HEAD)?)),
            None => None,
        };
        Ok(Self { content: Arc::new(content), version })
    }
}

/// Whether the item has an install. A link or a file of that name is none.
pub(crate) fn is_installed(item: &Folder) -> Result<bool> {
    Ok(item.metadata(INSTALL)?.is_some_and(|metadata| metadata.is_dir()))
}
