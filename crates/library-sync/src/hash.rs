//! BLAKE3 hashes: of a chunk, of a manifest, and the start of one as people type it.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::identity::internal::hex;

/// The hash of a chunk, or of a list of items.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Digest(#[serde(with = "hex")] pub(crate) [u8; 32]);

impl Digest {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// Enough of it to name a file by.
    pub(crate) fn short(self) -> String {
        format!("{:.32}", hex::encode(&self.0))
    }
}

/// Hashes a series of fields, so that moving bytes from one to the next changes the result.
pub(crate) struct Fields(blake3::Hasher);

impl Fields {
    pub(crate) fn new(purpose: &str) -> Self {
        Self(blake3::Hasher::new_derive_key(purpose))
    }

    pub(crate) fn number(&mut self, number: u64) -> &mut Self {
        self.0.update(&number.to_le_bytes());
        self
    }

    pub(crate) fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.number(bytes.as_ref().len() as u64).0.update(bytes.as_ref());
        self
    }

    pub(crate) fn finish(&self) -> Digest {
        Digest(self.0.finalize().into())
    }
}

/// Names an item's content, its `version.ini` included. It shows as 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ManifestHash(pub(crate) Digest);

impl fmt::Display for ManifestHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(&self.0.0))
    }
}

impl FromStr for ManifestHash {
    type Err = hex::InvalidHex;

    fn from_str(text: &str) -> Result<Self, hex::InvalidHex> {
        hex::decode(text).map(|bytes| Self(Digest(bytes)))
    }
}

impl fmt::Debug for ManifestHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ManifestHash({self:.12})")
    }
}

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
    /// Whether `hash` starts with it.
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
        let valid = (4..=64).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_hexdigit());
        valid.then(|| Self(text.to_ascii_lowercase())).ok_or(InvalidHashPrefix)
    }
}

impl TryFrom<String> for HashPrefix {
    type Error = InvalidHashPrefix;

    fn try_from(text: String) -> Result<Self, InvalidHashPrefix> {
        text.parse()
    }
}
