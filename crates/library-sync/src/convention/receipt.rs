//! What the last commit wrote. Content that differs from it is the user's own work.

use dunlin_transfer::{
    ManifestHash,
    internal::{
        disk::{DiskError, Folder, is_executable},
        manifest::Manifest,
        stage::{MANIFEST, load_manifest},
    },
};
use serde::{Deserialize, Serialize};

use super::names::RECEIPTS;
use crate::{error::Result, identity::internal::store::Stored};

/// The receipt's name in the folder of receipts. The manifest that it names lies beside it.
const RECEIPT: &str = "content.json";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub(crate) origin: Origin,
    pub(crate) manifest_hash: ManifestHash,
}

/// Which operation wrote the content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Origin {
    Download,
    Share,
}

impl Stored for Receipt {
    const VERSION: u32 = 1;
}

impl Receipt {
    /// The item's receipt, if it has one.
    pub(crate) fn load(item: &Folder) -> Result<Option<Self>, DiskError> {
        match item.child_if_any(RECEIPTS)? {
            Some(receipts) => receipts.load(RECEIPT),
            None => Ok(None),
        }
    }

    /// Makes this the item's receipt, with the manifest that lies in the `staging` folder.
    pub(super) fn save(&self, item: &Folder, staging: &Folder) -> Result<()> {
        let receipts = item.create_child(RECEIPTS)?;
        staging.rename(MANIFEST, &receipts, MANIFEST)?;
        Ok(receipts.save(RECEIPT, self, &receipts)?)
    }

    /// Deletes the item's receipt, which makes all its content the user's own.
    pub(crate) fn discard(item: &Folder) -> Result<()> {
        let receipts = item.child(RECEIPTS)?;
        receipts.remove(RECEIPT)?;
        receipts.remove(MANIFEST)?;
        Ok(receipts.sync()?)
    }

    /// The manifest that the receipt names, if that is still there.
    pub(crate) fn manifest(&self, item: &Folder) -> Option<Manifest> {
        load_manifest(&item.child(RECEIPTS).ok()?, self.manifest_hash)
    }

    /// The manifest of the item's receipt, if both are there and can be read.
    pub(super) fn written_manifest(item: &Folder) -> Option<Manifest> {
        Self::load(item).ok()??.manifest(item)
    }

    /// Whether the item's file system forgets which files are executable.
    ///
    /// File systems such as exFAT show every file as executable. The receipt is written as a plain
    /// file, so it shows whether this is one of them.
    pub(super) fn are_modes_lost(item: &Folder) -> bool {
        let Ok(Some(receipts)) = item.child_if_any(RECEIPTS) else { return false };
        let Ok(Some(metadata)) = receipts.metadata(RECEIPT) else { return false };
        !cfg!(unix) || is_executable(&metadata)
    }

    /// The manifest that has the true executable bits, if the file system does not.
    pub(super) fn manifest_if_modes_are_lost(item: &Folder) -> Option<Manifest> {
        if Self::are_modes_lost(item) { Self::written_manifest(item) } else { None }
    }
}
