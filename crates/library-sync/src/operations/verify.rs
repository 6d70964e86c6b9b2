//! Hashes an item again, to find what changed without a trace in its sizes and times.

use dunlin_transfer::ManifestHash;
use serde::{Deserialize, Serialize};

use crate::{
    convention::Receipt,
    error::{Error, Result},
    index::LockedItem,
    item::ItemId,
};

/// What hashing an item again has found. The index now says the same.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verified {
    /// The item.
    pub id: ItemId,
    /// The content that it has.
    pub manifest_hash: ManifestHash,
    /// The bytes in its files.
    pub size: u64,
    /// Whether that is what was downloaded or shared. For an item that was made here, whether it is
    /// what the index said.
    pub intact: bool,
    /// The paths that were changed, added or deleted.
    pub differences: Vec<String>,
}

pub(crate) fn run(item: &LockedItem) -> Result<Verified> {
    let not_downloaded = || Error::NotDownloaded { id: item.id.clone() };
    let folder = item.open()?.ok_or_else(not_downloaded)?;
    let last_scan = item.last_scan();
    let scan = item.rehash(&folder)?;
    let offer = scan.offer(&item.id).ok_or_else(not_downloaded)?;

    let mut verified = Verified {
        id: offer.id,
        manifest_hash: offer.manifest_hash,
        size: offer.size,
        intact: true,
        differences: Vec::new(),
    };
    if let Some(receipt) = Receipt::load(&folder)? {
        verified.intact = receipt.manifest_hash == offer.manifest_hash;
        if let Some(written) = receipt.manifest(&folder) {
            verified.differences = written.differences(&scan.manifest);
        }
    } else if let Some(last_scan) = last_scan {
        // An item that was made here has no receipt, so the index is all there is to compare with.
        verified.intact = last_scan.manifest.hash() == offer.manifest_hash;
        verified.differences = last_scan.manifest.differences(&scan.manifest);
    }
    Ok(verified)
}
