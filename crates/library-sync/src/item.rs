//! An item as its holder offers it, and as the cluster's list shows it.

use serde::{Deserialize, Serialize};

use crate::{ItemId, ManifestHash, Version};

/// One content of an item, which some member has all of.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Offer {
    /// The item.
    pub id: ItemId,
    /// What its sentinel says.
    pub version: Version,
    /// The bytes in its files.
    pub size: u64,
    /// Its content.
    pub manifest_hash: ManifestHash,
}

/// One row of the cluster's list: an id with one of its contents.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listing {
    /// The item.
    pub id: ItemId,
    /// What its sentinel says.
    pub version: Version,
    /// The bytes in its files.
    pub size: u64,
    /// Its content. An item that is only installed has none.
    pub manifest_hash: Option<ManifestHash>,
    /// Whether this node has this content.
    pub downloaded: bool,
    /// Whether this node's item has a `local/` folder.
    pub installed: bool,
    /// Whether it can be had.
    pub availability: Availability,
    /// How many other members have all of it.
    pub sources: usize,
}

/// Whether an item can be had.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Availability {
    /// This node or another has all of it.
    Ready,
    /// This node is downloading it.
    Downloading,
    /// It is installed here, but not downloaded.
    LocalOnly,
}

impl Listing {
    pub(crate) fn of(Offer { id, version, size, manifest_hash }: Offer) -> Self {
        let (manifest_hash, availability) = (Some(manifest_hash), Availability::Ready);
        Self {
            version,
            size,
            manifest_hash,
            availability,
            installed: false,
            ..Self::local_only(id)
        }
    }

    pub(crate) fn local_only(id: ItemId) -> Self {
        Self {
            id,
            version: Version::default(),
            size: 0,
            manifest_hash: None,
            downloaded: false,
            installed: true,
            availability: Availability::LocalOnly,
            sources: 0,
        }
    }
}
