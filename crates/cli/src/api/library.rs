//! The requests to the library. Its answers are the library's own types.

use std::path::PathBuf;

use dunlin::library::{HashPrefix, ItemId, Version};
use serde::{Deserialize, Deserializer, Serialize, de};

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Switch {
    pub(crate) path: PathBuf,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Share {
    pub(crate) path: PathBuf,
    pub(crate) id: Option<ItemId>,
    #[serde(default, deserialize_with = "exact_version")]
    pub(crate) version: Option<Version>,
    #[serde(default)]
    pub(crate) force: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Get {
    pub(crate) id: ItemId,
    pub(crate) manifest: Option<HashPrefix>,
    #[serde(default)]
    pub(crate) force: bool,
    /// In seconds.
    pub(crate) wait: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Install {
    pub(crate) id: ItemId,
    #[serde(default)]
    pub(crate) unlimited: bool,
}

/// For `uninstall` and `rm`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Delete {
    pub(crate) id: ItemId,
    #[serde(default)]
    pub(crate) force: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Cancel {
    pub(crate) id: ItemId,
    #[serde(default)]
    pub(crate) discard: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Verify {
    pub(crate) id: ItemId,
}

/// A peer's version is cut to shape, but a user's is refused.
fn exact_version<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Version>, D::Error> {
    let text = Option::<String>::deserialize(from)?;
    text.map(|text| text.parse().map_err(de::Error::custom)).transpose()
}
