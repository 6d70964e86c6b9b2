//! The cluster secret, and the keys that derive from it.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use crate::{Passphrase, hex_codec};

/// What the members of one cluster share. It is never used directly: each use has a key of its
/// own from [`derive`](Self::derive).
///
/// `Debug` does not show it. `Serialize` does, so that it can be stored and put in invites.
#[derive(Clone, Serialize, Deserialize)]
pub struct ClusterSecret {
    #[serde(with = "hex_codec")]
    bytes: [u8; 32],
    /// Kept with the bytes, since a node that joins by ticket never sees the passphrase.
    guessable: bool,
}

impl ClusterSecret {
    /// The secret of a new cluster.
    pub fn generate() -> Self {
        Self::from_bytes(rand::random())
    }

    /// The secret with these bytes, which must be random.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self { bytes, guessable: false }
    }

    /// Stretches a passphrase with Argon2id. That takes 64 MiB and a noticeable moment, so keep
    /// it off async threads.
    pub fn from_passphrase(passphrase: &Passphrase) -> Self {
        Self { bytes: passphrase.stretch(), guessable: passphrase.is_guessable() }
    }

    /// Whether it came from a passphrase that a stranger might choose too. Such a secret must not
    /// be used to find peers in public. Without the `strength` feature, every passphrase
    /// counts as guessable.
    pub fn is_guessable(&self) -> bool {
        self.guessable
    }

    /// The key for one `purpose`. It reveals nothing about the secret or about other purposes.
    pub fn derive(&self, purpose: &'static str) -> DerivedKey {
        DerivedKey(blake3::derive_key(purpose, &self.bytes))
    }

    /// What ties a [`Signed`](crate::Signed) envelope to this cluster.
    pub fn scope(&self) -> ClusterScope {
        ClusterScope(self.derive("dunlin 1 envelope scope"))
    }
}

impl PartialEq for ClusterSecret {
    fn eq(&self, other: &Self) -> bool {
        constant_time_eq(&self.bytes, &other.bytes)
    }
}

impl Eq for ClusterSecret {}

impl Drop for ClusterSecret {
    fn drop(&mut self) {
        self.bytes.zeroize();
    }
}

impl fmt::Debug for ClusterSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ClusterSecret(..)")
    }
}

/// A key derived from the [`ClusterSecret`] for one purpose. `Debug` does not show it.
#[derive(Clone)]
pub struct DerivedKey([u8; 32]);

impl DerivedKey {
    /// A keyed BLAKE3 hash of `parts`. Moving bytes from one part to the next changes it.
    pub fn mac(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new_keyed(&self.0);
        for part in parts {
            // The length marks where one part ends and the next begins.
            hasher.update(&(part.len() as u64).to_le_bytes());
            hasher.update(part);
        }
        hasher.finalize().into()
    }

    /// Whether `mac` is what [`mac`](Self::mac) gives for `parts`. It compares in constant time.
    pub fn verify(&self, parts: &[&[u8]], mac: &[u8; 32]) -> bool {
        constant_time_eq(&self.mac(parts), mac)
    }
}

impl PartialEq for DerivedKey {
    fn eq(&self, other: &Self) -> bool {
        constant_time_eq(&self.0, &other.0)
    }
}

impl Eq for DerivedKey {}

impl Drop for DerivedKey {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for DerivedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DerivedKey(..)")
    }
}

/// The cluster in which envelopes are signed and checked. It is never sent, so a valid signature
/// also proves that its author holds the secret.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ClusterScope(pub(crate) DerivedKey);

fn constant_time_eq(a: &[u8; 32], b: &[u8; 32]) -> bool {
    // Nothing is hashed here. The `==` of `blake3::Hash` runs in constant time.
    blake3::Hash::from_bytes(*a) == *b
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_purpose_and_each_cluster_has_its_own_key() {
        let a = ClusterSecret::from_bytes([1; 32]);
        let b = ClusterSecret::from_bytes([2; 32]);
        assert_eq!(a.derive("x"), a.derive("x"));
        assert_ne!(a.derive("x"), a.derive("y"));
        assert_ne!(a.derive("x"), b.derive("x"));
        assert_ne!(a.derive("x").mac(&[b"ab", b"c"]), a.derive("x").mac(&[b"a", b"bc"]));
    }

    /// The expected value comes from the reference implementation of Argon2.
    #[test]
    fn a_passphrase_gives_the_same_cluster_in_every_release() {
        let secret = ClusterSecret::from_passphrase(&"café noir".parse().unwrap());
        assert_eq!(
            hex_codec::encode(&secret.bytes),
            "24e366b84cfab7f88773e29bcbe152adcf8dcba5fbf2fbdf078f3d1de90c5b4e"
        );
    }

    #[test]
    fn debug_output_shows_no_secret() {
        let secret = ClusterSecret::generate();
        let passphrase: Passphrase = "café noir".parse().unwrap();
        assert_eq!(
            format!("{secret:?} {:?} {passphrase:?}", secret.scope()),
            "ClusterSecret(..) ClusterScope(DerivedKey(..)) Passphrase(..)"
        );
    }
}
