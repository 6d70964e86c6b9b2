//! A node's ed25519 key, and the peer id that is its public half.

use std::{fmt, path::Path, str::FromStr};

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use crate::{
    hex::InvalidHex,
    hex_codec,
    json_file::{self, Stored},
    store::StoreError,
};

/// How many hex digits [`PeerId::short`] keeps.
const SHORT_ID_DIGITS: usize = 10;

/// A peer's public key, which is also its iroh endpoint id. It prints as 64 hex digits.
///
/// Any 32 bytes are accepted as an id, so that decoding one needs no curve arithmetic. If they are
/// no ed25519 key, no signature holds for that id and it cannot be dialled.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId(#[serde(with = "hex_codec")] [u8; 32]);

impl PeerId {
    /// The id with these bytes.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The public key's bytes.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The first ten hex digits, for logs and tables.
    pub fn short(&self) -> String {
        hex_codec::encode(&self.0)[..SHORT_ID_DIGITS].to_owned()
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex_codec::encode(&self.0))
    }
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PeerId({})", self.short())
    }
}

impl FromStr for PeerId {
    type Err = InvalidHex;

    fn from_str(text: &str) -> Result<Self, InvalidHex> {
        hex_codec::decode(text).map(Self)
    }
}

/// Whether `signature` is that of `signer` over `message`.
pub(crate) fn is_signed_by(signer: PeerId, message: &[u8], signature: &[u8; 64]) -> bool {
    let Ok(key) = VerifyingKey::from_bytes(signer.as_bytes()) else { return false };
    // The strict check also refuses weak keys, for which one signature holds for many messages.
    key.verify_strict(message, &Signature::from_bytes(signature)).is_ok()
}

/// A node's private key. `Debug` shows only the public half.
#[derive(Clone)]
pub struct NodeKey(SigningKey);

/// A [`NodeKey`] as it is stored.
#[derive(Serialize, Deserialize)]
struct KeyFile {
    #[serde(with = "hex_codec")]
    key: [u8; 32],
    /// The id serves as a checksum. Any 32 bytes are a valid key, so damage to `key` would
    /// otherwise go unnoticed.
    id: PeerId,
}

impl Stored for KeyFile {
    const VERSION: u32 = 1;
}

impl NodeKey {
    /// A new random key.
    pub fn generate() -> Self {
        Self::from_bytes(&rand::random())
    }

    /// The key with this ed25519 seed.
    pub fn from_bytes(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// The ed25519 seed. Keep it private.
    pub fn to_bytes(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    /// Reads the key at `path`, or makes one there if there is no such file.
    ///
    /// A damaged file is an error and stays as it is: a new key would be a different peer.
    pub fn load_or_create(path: &Path) -> Result<Self, StoreError> {
        let Some(file) = json_file::load::<KeyFile>(path)? else {
            let key = Self::generate();
            json_file::save(path, &KeyFile { key: key.to_bytes(), id: key.id() })?;
            return Ok(key);
        };

        let key = Self::from_bytes(&file.key);
        if key.id() != file.id {
            return Err(StoreError::damaged(path, "the key does not match the id beside it"));
        }
        Ok(key)
    }

    /// The public half.
    pub fn id(&self) -> PeerId {
        PeerId(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }
}

impl fmt::Debug for NodeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("NodeKey").field(&self.id()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_stored_key_comes_back_and_is_private() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key.json");
        let first = NodeKey::load_or_create(&path).unwrap();
        assert_eq!(NodeKey::load_or_create(&path).unwrap().id(), first.id());
        assert!(!format!("{first:?}").contains(&hex_codec::encode(&first.to_bytes())[..8]));
        #[cfg(unix)]
        {
            use std::os::unix::fs::PermissionsExt;
            assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        }
    }

    #[test]
    fn a_damaged_key_file_is_an_error_and_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key.json");
        let key = NodeKey::load_or_create(&path).unwrap();
        let whole = fs::read_to_string(&path).unwrap();
        let other_key = whole.replace(&hex_codec::encode(&key.to_bytes()), &"7".repeat(64));

        for damaged in ["", &whole[..40], &other_key] {
            fs::write(&path, damaged).unwrap();
            let error = NodeKey::load_or_create(&path).unwrap_err().to_string();
            assert!(error.contains("key.json is damaged"), "{error}");
            assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
        }
    }
}
