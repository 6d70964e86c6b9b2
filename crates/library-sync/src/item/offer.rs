//! An item as its holder offers it, and as the cluster's list shows it.

use dunlin_transfer::ManifestHash;
use serde::{Deserialize, Serialize};

use super::{id::ItemId, version::Version};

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
    /// Its title in this node's catalog or a holder's, or else its id.
    pub name: String,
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
    /// This node or another offers all of it.
    Ready,
    /// This node is downloading it.
    Downloading,
    /// Nobody offers it. It is here, but is only installed or is not in the catalog.
    LocalOnly,
}
