//! Hashes an item again, to find what changed without a trace in its sizes and times.

use serde::{Deserialize, Serialize};

use crate::{Error, ItemId, ManifestHash, disk::Receipt, error::Result, index::Item};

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

pub(crate) fn run(item: &Item) -> Result<Verified> {
    let not_downloaded = || Error::NotDownloaded { id: item.id.clone() };
    let folder = item.open()?.ok_or_else(not_downloaded)?;
    let (before, scan) = item.rehash(&folder)?;
    let offer = scan.offer(&item.id).ok_or_else(not_downloaded)?;
    let (expected, differences) = match (Receipt::load(&folder)?, before) {
        (Some(receipt), _) => (
            receipt.manifest_hash,
            receipt.manifest(&folder).map(|m| m.differences(&scan.manifest)),
        ),
        (None, Some(before)) => {
            (before.manifest.hash(), Some(before.manifest.differences(&scan.manifest)))
        }
        (None, None) => (offer.manifest_hash, None),
    };
    Ok(Verified {
        id: offer.id,
        manifest_hash: offer.manifest_hash,
        size: offer.size,
        intact: expected == offer.manifest_hash,
        differences: differences.unwrap_or_default(),
    })
}
