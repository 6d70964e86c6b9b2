//! What the last commit wrote. Content that differs from it is the user's own work.

use serde::{Deserialize, Serialize};

use super::{Folder, walk::is_executable};
use crate::{
    ManifestHash, error::Result, identity::internal::store::Stored, manifest::Manifest,
    names::RECEIPTS,
};

pub(super) const RECEIPT: &str = "content.json";
/// Beside the receipt, and before that in `.download/`.
pub(super) const MANIFEST: &str = "content.cbor";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub(crate) origin: Origin,
    pub(crate) manifest_hash: ManifestHash,
}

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
    pub(crate) fn load(item: &Folder) -> Result<Option<Self>> {
        item.child_if_any(RECEIPTS)?.map_or(Ok(None), |receipts| receipts.load(RECEIPT))
    }

    /// Makes all the content the user's own.
    pub(crate) fn discard(item: &Folder) -> Result<()> {
        let receipts = item.child(RECEIPTS)?;
        receipts.remove(RECEIPT)?;
        receipts.remove(MANIFEST)?;
        receipts.sync()
    }

    /// What was written, if the file system keeps no modes. Those such as exFAT show every file as
    /// executable, and so the receipt too.
    pub(super) fn modes(item: &Folder) -> Option<Manifest> {
        let metadata = item.child_if_any(RECEIPTS).ok()??.metadata(RECEIPT).ok()??;
        let keeps_modes = cfg!(unix) && !is_executable(&metadata);
        if keeps_modes { None } else { Self::load(item).ok()??.manifest(item) }
    }

    /// The manifest that it names, if that is still there.
    pub(crate) fn manifest(&self, item: &Folder) -> Option<Manifest> {
        load_manifest(&item.child(RECEIPTS).ok()?, self.manifest_hash)
    }
}

pub(super) fn load_manifest(folder: &Folder, hash: ManifestHash) -> Option<Manifest> {
    folder.load_list(MANIFEST).ok()?.map(Manifest::new).filter(|manifest| manifest.hash() == hash)
}
