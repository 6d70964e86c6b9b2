//! Signed envelopes: a value, its author, and proof that the author said it in this cluster.
//!
//! The signature covers a MAC, under the cluster's [`ClusterScope`], of the kind of message, the
//! author and the encoded value. So an envelope cannot be passed off as another kind, as another
//! peer's, or in another cluster.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, de::DeserializeOwned};

use crate::{ClusterScope, NodeKey, PeerId, cbor, key::is_signed_by};

/// A type that travels in a [`Signed`] envelope.
pub trait Signable: Serialize + DeserializeOwned {
    /// Names the kind of message and its version, such as `dunlin/member/1`. The signature covers
    /// it, so no two types may share one.
    const KIND: &str;
}

/// The envelope was not signed by its author, as this kind of message, in this cluster.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the signature is not that of its claimed author {} in this cluster", author.short())]
#[non_exhaustive]
pub struct BadSignature {
    /// The author that the envelope names. Anybody can write that name, so do not blame this peer.
    pub author: PeerId,
}

/// A value with its author's signature.
///
/// It keeps the exact bytes that were signed, so fields from a later release survive being
/// relayed. Clones are cheap, and share the result of a successful check.
pub struct Signed<T>(Arc<Inner<T>>);

struct Inner<T> {
    wire: Wire,
    /// `wire.body`, decoded.
    value: T,
    /// The cluster in which the signature is known to hold, so that it is checked only once.
    verified_in: OnceLock<ClusterScope>,
}

/// The envelope as it travels.
#[derive(Serialize, Deserialize)]
struct Wire {
    author: PeerId,
    body: Bytes,
    #[serde(with = "serde_bytes")]
    signature: [u8; 64],
}

impl<T: Signable> Signed<T> {
    /// Signs `value` with `key`, for the members of `cluster`.
    pub fn new(value: T, key: &NodeKey, cluster: &ClusterScope) -> Self {
        let author = key.id();
        // Envelopes are kept in caches, so the spare capacity of the encoder's buffer is given back.
        let body = Bytes::from(cbor::encode(&value).into_boxed_slice());
        let signature = key.sign(&Self::digest(cluster, author, &body));

        Self(Arc::new(Inner {
            wire: Wire { author, body, signature },
            value,
            verified_in: OnceLock::from(cluster.clone()),
        }))
    }

    /// Checks the signature, and returns the value if it holds.
    pub fn verify(&self, cluster: &ClusterScope) -> Result<&T, BadSignature> {
        let Inner { wire, value, verified_in } = &*self.0;
        if verified_in.get() == Some(cluster) {
            return Ok(value);
        }

        let digest = Self::digest(cluster, wire.author, &wire.body);
        if !is_signed_by(wire.author, &digest, &wire.signature) {
            return Err(BadSignature { author: wire.author });
        }

        verified_in.get_or_init(|| cluster.clone());
        Ok(value)
    }

    /// What is signed in place of the body. ed25519 hashes its input twice with SHA-512, so signing
    /// a BLAKE3 digest keeps large bodies cheap.
    fn digest(cluster: &ClusterScope, author: PeerId, body: &[u8]) -> [u8; 32] {
        cluster.0.mac(&[T::KIND.as_bytes(), author.as_bytes(), body])
    }
}

impl<T> Signed<T> {
    /// The author that the envelope names. That is only a claim until [`verify`](Self::verify) has
    /// passed.
    pub fn author(&self) -> PeerId {
        self.0.wire.author
    }

    /// The value, whether or not the signature holds. Use it on envelopes already checked, or to
    /// drop a repeat without paying for the check.
    pub fn peek(&self) -> &T {
        &self.0.value
    }

    /// The signature, which also tells one envelope from another.
    pub fn signature(&self) -> &[u8; 64] {
        &self.0.wire.signature
    }
}

/// What the layers above need of a [`Signed`] envelope.
pub trait SignedExt {
    /// The size of the encoded value in bytes.
    fn body_len(&self) -> usize;
}

impl<T> SignedExt for Signed<T> {
    fn body_len(&self) -> usize {
        self.0.wire.body.len()
    }
}

impl<T> Clone for Signed<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: fmt::Debug> fmt::Debug for Signed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Signed").field(&self.author()).field(self.peek()).finish()
    }
}

impl<T> Serialize for Signed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.wire.serialize(serializer)
    }
}

impl<'de, T: Signable> Deserialize<'de> for Signed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let wire = Wire::deserialize(deserializer)?;
        // The signature is left to `verify`, since only the caller knows the cluster.
        let value = cbor::decode(&wire.body).map_err(de::Error::custom)?;
        Ok(Self(Arc::new(Inner { wire, value, verified_in: OnceLock::new() })))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::ClusterSecret;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Note {
        text: String,
    }

    impl Signable for Note {
        const KIND: &str = "test/note/1";
    }

    fn cluster(n: u8) -> ClusterScope {
        ClusterSecret::from_bytes([n; 32]).scope()
    }

    fn note() -> Signed<Note> {
        Signed::new(Note { text: "hi".into() }, &NodeKey::from_bytes(&[1; 32]), &cluster(1))
    }

    /// The envelope as a peer receives it, read as a `T` and not yet verified.
    fn relayed<T: Signable>(envelope: &impl Serialize) -> Signed<T> {
        cbor::decode(&cbor::encode(envelope)).unwrap()
    }

    #[test]
    fn an_envelope_holds_only_as_its_kind_and_in_its_cluster() {
        #[derive(Serialize, Deserialize)]
        struct Order {
            text: String,
        }
        impl Signable for Order {
            const KIND: &str = "test/order/1";
        }

        let received = relayed::<Note>(&note());
        assert_eq!(received.verify(&cluster(1)).unwrap().text, "hi");
        assert!(received.verify(&cluster(2)).is_err());
        assert!(relayed::<Order>(&note()).verify(&cluster(1)).is_err());
    }

    #[test]
    fn a_member_cannot_sign_for_another() {
        let author = note().author();
        let body = note().0.wire.body.clone();
        let digest = Signed::<Note>::digest(&cluster(1), author, &body);
        let forged = Wire { author, body, signature: NodeKey::generate().sign(&digest) };
        assert_eq!(relayed::<Note>(&forged).verify(&cluster(1)), Err(BadSignature { author }));
    }

    #[test]
    fn fields_from_a_later_release_survive_an_earlier_relay() {
        #[derive(Serialize, Deserialize)]
        struct LaterNote {
            text: String,
            urgent: bool,
        }
        impl Signable for LaterNote {
            const KIND: &str = Note::KIND;
        }

        let later = LaterNote { text: "hi".into(), urgent: true };
        let at_relay = relayed::<Note>(&Signed::new(later, &NodeKey::generate(), &cluster(1)));
        assert_eq!(at_relay.verify(&cluster(1)).unwrap().text, "hi");
        assert!(relayed::<LaterNote>(&at_relay).verify(&cluster(1)).unwrap().urgent);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_flipped_bit_goes_unnoticed(at: usize, bit in 0..8u8) {
            let mut bytes = cbor::encode(&note());
            let at = at % bytes.len();
            bytes[at] ^= 1 << bit;
            // CBOR has several spellings of one value, so a flip may leave the envelope the same.
            if let Ok(changed) = cbor::decode::<Signed<Note>>(&bytes) {
                let same = cbor::encode(&changed) == cbor::encode(&note());
                prop_assert_eq!(changed.verify(&cluster(1)).is_ok(), same);
            }
        }
    }
}
