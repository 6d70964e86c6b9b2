//! The name by which all members know an item.

use std::{fmt, str::FromStr};

use dunlin_transfer::internal::{hash::Digest, manifest::names::is_plain};
use serde::{Deserialize, Serialize};

/// The most bytes that common file systems allow in one name.
pub(crate) const MAX_NAME: usize = 255;

/// An item's id, which is the name of its folder: up to 255 bytes, with no slash, backslash or
/// control character, and no dot at the start.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ItemId(String);

/// The text is no [`ItemId`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an id is one plain folder name of up to {MAX_NAME} bytes that does not start with a dot")]
#[non_exhaustive]
pub struct InvalidItemId;

impl ItemId {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// A hash of the id, for names of files that the id itself might be too long for.
    pub(crate) fn hashed(&self) -> String {
        Digest::of(self.0.as_bytes()).short()
    }
}

impl TryFrom<String> for ItemId {
    type Error = InvalidItemId;

    fn try_from(text: String) -> Result<Self, InvalidItemId> {
        // Names with a dot at the start are left to other programs, and to the library's own files.
        let is_valid = is_plain(&text)
            && text.len() <= MAX_NAME
            && !text.starts_with('.')
            && !text.contains(|c: char| c.is_control() || c == '\\');
        if is_valid { Ok(Self(text)) } else { Err(InvalidItemId) }
    }
}

impl FromStr for ItemId {
    type Err = InvalidItemId;

    fn from_str(text: &str) -> Result<Self, InvalidItemId> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for ItemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_one_plain_folder_name() {
        for id in ["Age of Empires II", "写真", "v1.2"] {
            assert!(id.parse::<ItemId>().is_ok(), "{id}");
        }
        for id in ["", ".", "..", "../x", "a/b", "a\\b", "/etc", ".sync", "a\nb"] {
            assert_eq!(id.parse::<ItemId>(), Err(InvalidItemId), "{id}");
        }
    }
}
