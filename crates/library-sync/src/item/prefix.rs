//! The start of a manifest hash, as people type it.

use std::{fmt, str::FromStr};

use dunlin_transfer::ManifestHash;
use serde::{Deserialize, Serialize};

/// A [`ManifestHash`], or its first digits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct HashPrefix(String);

/// The text is no [`HashPrefix`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a manifest hash is 64 hex digits, or at least the first 4 of them")]
#[non_exhaustive]
pub struct InvalidHashPrefix;

impl HashPrefix {
    /// Whether `hash` starts with these digits.
    pub fn matches(&self, hash: ManifestHash) -> bool {
        hash.to_string().starts_with(&self.0)
    }
}

impl fmt::Display for HashPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl From<ManifestHash> for HashPrefix {
    fn from(hash: ManifestHash) -> Self {
        Self(hash.to_string())
    }
}

impl FromStr for HashPrefix {
    type Err = InvalidHashPrefix;

    fn from_str(text: &str) -> Result<Self, InvalidHashPrefix> {
        let is_hex = text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if !is_hex || !(4..=64).contains(&text.len()) {
            return Err(InvalidHashPrefix);
        }
        Ok(Self(text.to_ascii_lowercase()))
    }
}

impl TryFrom<String> for HashPrefix {
    type Error = InvalidHashPrefix;

    fn try_from(text: String) -> Result<Self, InvalidHashPrefix> {
        text.parse()
    }
}
