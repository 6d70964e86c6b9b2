//! BLAKE3 hashes: of a chunk, of a series of fields, and of a whole manifest.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::identity::{hex::InvalidHex, internal::hex};

/// A BLAKE3 hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "hex")] pub [u8; 32]);

impl Digest {
    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// The first 32 hex digits, which are enough to name a file by.
    pub fn short(self) -> String {
        format!("{:.32}", hex::encode(&self.0))
    }
}

/// Hashes a series of fields.
///
/// Each string of bytes follows its length, so moving bytes from one field to the next changes the
/// result.
#[derive(Debug)]
pub struct FieldHasher(blake3::Hasher);

impl FieldHasher {
    /// Equal fields give different hashes for different purposes.
    pub fn new(purpose: &str) -> Self {
        Self(blake3::Hasher::new_derive_key(purpose))
    }

    /// Adds a number, as 8 bytes with the lowest first.
    pub fn number(&mut self, number: u64) {
        self.0.update(&number.to_le_bytes());
    }

    /// Adds a string of bytes.
    pub fn bytes(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.number(bytes.len() as u64);
        self.0.update(bytes);
    }

    /// The hash of the fields so far.
    pub fn finish(&self) -> Digest {
        Digest(self.0.finalize().into())
    }
}

/// Names the content of a folder: every path in it, and every byte. It shows as 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ManifestHash(Digest);

impl ManifestHash {
    /// The hash that has these bytes.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(Digest(bytes))
    }

    /// The bytes of the hash.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0.0
    }
}

impl fmt::Display for ManifestHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.as_bytes()))
    }
}

impl FromStr for ManifestHash {
    type Err = InvalidHex;

    fn from_str(text: &str) -> Result<Self, InvalidHex> {
        hex::decode(text).map(Self::from_bytes)
    }
}

impl fmt::Debug for ManifestHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ManifestHash({self:.12})")
    }
}
