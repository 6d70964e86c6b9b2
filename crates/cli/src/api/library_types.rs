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
    /// How many seconds to wait while there is no source.
    pub(crate) wait: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Install {
    pub(crate) id: ItemId,
    #[serde(default)]
    pub(crate) unlimited: bool,
}

/// The request of `uninstall` and of `rm`.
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

/// Refuses a version that is not valid. `Version`'s own reader cuts the text to shape instead, which
/// suits what a peer sends but not what a user typed.
fn exact_version<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Version>, D::Error> {
    let Some(text) = Option::<String>::deserialize(from)? else { return Ok(None) };
    let version = text.parse().map_err(de::Error::custom)?;
    Ok(Some(version))
}
