//! Where a minute's records lie, and how they are sealed.
//!
//! A sealed record is a version byte, a nonce, a one-time key under the minute's key, and the signed
//! record under the one-time key. Both ciphers are XChaCha20-Poly1305.

use std::fmt;

use chacha20poly1305::{KeyInit, XChaCha20Poly1305, aead::Aead};
use rand::{RngExt, rngs::StdRng};
use sha2::{Digest, Sha512};

use super::{Config, Record};
use crate::{
    dht::Rotation,
    identity::{ClusterSecret, NodeKey, Signed, cbor},
};

const VERSION: u8 = 1;
const NONCE: usize = 24;
const TAG: usize = 16;
const SEALED_KEY: usize = 32 + TAG;
/// BEP 44's 1,000 bytes, less the `996:` of the bencoding.
const MAX_SEALED: usize = 996;
/// What a signed envelope adds to its body.
const ENVELOPE: usize = 127;

/// One BEP 44 mutable item. `Debug` does not show it, since whoever has it can write there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Slot {
    /// The seed of its ed25519 signing key.
    pub seed: [u8; 32],
    /// Its salt.
    pub salt: [u8; 32],
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Slot(..)")
    }
}

#[derive(Debug)]
pub(super) struct Vault {
    key: NodeKey,
    secret: ClusterSecret,
    topic: [u8; 32],
    rotation: Rotation,
}

impl Vault {
    pub(super) fn new(key: NodeKey, secret: ClusterSecret, config: &Config) -> Self {
        Self {
            key,
            secret,
            topic: hash(&[config.topic.as_bytes()]),
            rotation: config.rotation.clone(),
        }
    }

    pub(super) fn topic(&self) -> [u8; 32] {
        self.topic
    }

    pub(super) fn slot(&self, minute: u64, number: u8) -> Slot {
        let (minute, secret) =
            (minute.to_le_bytes(), self.secret.derive("dunlin 1 dht signing").mac(&[]));
        Slot {
            seed: hash(&[&self.topic, &minute, &secret]),
            salt: hash(&[b"dunlin 1 dht salt", &self.topic, &minute, &[number]]),
        }
    }

    pub(super) fn fits(&self, record: &Record) -> bool {
        1 + NONCE + SEALED_KEY + ENVELOPE + cbor::encode(record).len() + TAG <= MAX_SEALED
    }

    pub(super) fn seal(&self, record: Record, rng: &mut StdRng) -> Vec<u8> {
        let (nonce, one_time): ([u8; NONCE], [u8; 32]) = (rng.random(), rng.random());
        let encrypt = |key: [u8; 32], plain: &[u8]| {
            let sealed = XChaCha20Poly1305::new(&key.into()).encrypt(&nonce.into(), plain);
            sealed.expect("a record is far below the cipher's limit")
        };
        let sealed_key = encrypt(self.minute_key(record.minute), &one_time);
        let signed = cbor::encode(&Signed::new(record, &self.key, &self.secret.scope()));
        [&[VERSION][..], &nonce, &sealed_key, &encrypt(one_time, &signed)].concat()
    }

    /// The record, if a member made it of itself for this topic and minute.
    pub(super) fn open(&self, minute: u64, bytes: &[u8]) -> Option<Record> {
        let (nonce, rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<NONCE>()?;
        let (sealed_key, body) = rest.split_at_checked(SEALED_KEY)?;
        let decrypt = |key: [u8; 32], sealed: &[u8]| {
            XChaCha20Poly1305::new(&key.into()).decrypt(&(*nonce).into(), sealed).ok()
        };
        let one_time = decrypt(self.minute_key(minute), sealed_key)?.try_into().ok()?;
        let signed: Signed<Record> = cbor::decode(&decrypt(one_time, body)?).ok()?;
        let record = signed.verify(&self.secret.scope()).ok()?;
        ((record.topic, record.minute, record.addr.id()) == (self.topic, minute, signed.author()))
            .then(|| record.clone())
    }

    fn minute_key(&self, minute: u64) -> [u8; 32] {
        (self.rotation.0)(&self.topic, minute, &self.secret)
    }
}

/// The first half of the SHA-512 of `parts`.
fn hash(parts: &[&[u8]]) -> [u8; 32] {
    let digest = Sha512::digest(parts.concat());
    std::array::from_fn(|at| digest[at])
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
    use rand::SeedableRng;

    use super::*;
    use crate::{
        identity::internal::hex,
        transport::{PeerAddr, iroh::EndpointAddr},
    };

    fn vault(node: u8, cluster: u8, config: &Config) -> Vault {
        Vault::new(
            NodeKey::from_bytes(&[node; 32]),
            ClusterSecret::from_bytes([cluster; 32]),
            config,
        )
    }

    fn seal(vault: &Vault, addr: PeerAddr, neighbors: Vec<PeerAddr>) -> Vec<u8> {
        let record = Record::new(vault.topic, u32::MAX.into(), addr, neighbors, vec![u64::MAX; 5]);
        vault.seal(record.fit(|record| vault.fits(record)), &mut StdRng::seed_from_u64(1))
    }

    #[test]
    fn the_topic_without_the_secret_neither_finds_nor_reads_a_record() {
        let (config, minute) = (Config::default(), u32::MAX.into());
        let [member, other, stranger] = [(1, 1), (2, 1), (3, 2)].map(|(n, c)| vault(n, c, &config));
        let sealed = seal(&member, member.key.id().into(), vec![]);
        assert_eq!(other.open(minute, &sealed).unwrap().addr.id(), member.key.id());
        assert_eq!(other.slot(minute, 0), member.slot(minute, 0));

        // A slot's place and the right to write to it both come from the seed.
        assert_ne!(stranger.slot(minute, 0).seed, member.slot(minute, 0).seed);
        assert_eq!(stranger.open(minute, &sealed), None);
        assert!(!sealed.windows(8).any(|part| *part == member.key.id().as_bytes()[..8]));
    }

    #[test]
    fn a_record_holds_only_for_its_minute_its_author_and_its_rotation() {
        let fixed = Config { rotation: Rotation::new(|_, _, _| [7; 32]), ..Config::default() };
        let (member, minute) = (vault(1, 1, &fixed), u32::MAX.into());
        let sealed = seal(&member, member.key.id().into(), vec![]);
        assert!(member.open(minute, &sealed).is_some());
        assert_eq!(member.open(minute + 1, &sealed), None);
        assert_eq!(vault(2, 1, &Config::default()).open(minute, &sealed), None);
        assert_eq!(
            member.open(minute, &seal(&member, NodeKey::generate().id().into(), vec![])),
            None
        );
    }

    /// The expected values are from Python's `hashlib` and `blake3`.
    #[test]
    fn a_slot_is_in_the_same_place_in_every_release() {
        let golden = vault(1, 7, &Config { topic: "golden".into(), ..Config::default() });
        assert_eq!(
            hex::encode(&golden.slot(30_000_000, 0).seed),
            "a27fdb296191e1b22db7ff9324b4cca0b0d567b871a52bcc99bd915e04e52426"
        );
        assert_eq!(
            hex::encode(&vault(1, 1, &Config::default()).slot(29_000_000, 3).salt),
            "6c0d65c84e6772da9d80bc342d59030f801672275698035289c08be000019b2a"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_record_fits_however_many_addresses_there_are(sockets in vec(any::<SocketAddr>(), 0..40), relay in 0..230usize, neighbors in 0..9usize) {
            let member = vault(1, 1, &Config::default());
            let id = PeerAddr::from(member.key.id()).to_endpoint_addr().unwrap().id;
            let relay = format!("https://relay.example/{}", "x".repeat(relay)).parse().unwrap();
            let addr = PeerAddr::from(EndpointAddr::new(id).with_relay_url(relay)).with_sockets(sockets);
            let sealed = seal(&member, addr.clone(), vec![addr.clone(); neighbors]);
            prop_assert!(sealed.len() <= MAX_SEALED, "{}", sealed.len());
            let kept = member.open(u32::MAX.into(), &sealed).unwrap().addr;
            prop_assert_eq!((kept.relay(), kept.sockets().len()), (addr.relay(), addr.sockets().len().min(6)));
        }

        #[test]
        fn no_changed_or_cut_record_opens(at: usize, bit in 0..8u8) {
            let member = vault(1, 1, &Config::default());
            let mut sealed = seal(&member, member.key.id().into(), vec![]);
            let at = at % sealed.len();
            prop_assert_eq!(member.open(u32::MAX.into(), &sealed[..at]), None);
            sealed[at] ^= 1 << bit;
            prop_assert_eq!(member.open(u32::MAX.into(), &sealed), None);
        }
    }
}
