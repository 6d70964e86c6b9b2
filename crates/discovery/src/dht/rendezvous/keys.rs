//! The keys that come from the secret: where a minute's slots are, and how their records are
//! sealed.
//!
//! A sealed record has four parts. Both ciphers are XChaCha20-Poly1305, with the same nonce, which
//! is safe because their keys differ.
//!
//! | bytes | hold |
//! |---|---|
//! | 1 | the version |
//! | 24 | the nonce |
//! | 48 | a one-time key, encrypted under the minute's key |
//! | the rest | the signed record, encrypted under the one-time key |

use chacha20poly1305::{KeyInit, XChaCha20Poly1305, aead::Aead};
use rand::{RngExt, rngs::StdRng};
use sha2::{Digest, Sha512};

use super::{item::Slot, record::Record};
use crate::{
    dht::dht_config::{Config, Rotation},
    identity::{ClusterSecret, NodeKey, Signed, cbor},
};

const VERSION: u8 = 1;
const NONCE_LEN: usize = 24;
const KEY_LEN: usize = 32;
/// What the cipher adds to authenticate a text.
const TAG_LEN: usize = 16;
const SEALED_KEY_LEN: usize = KEY_LEN + TAG_LEN;
/// What a signed envelope adds to its body.
const ENVELOPE_LEN: usize = 127;
/// BEP 44's 1,000 bytes, less the `996:` of the bencoding.
const MAX_SEALED_LEN: usize = 996;

#[derive(Debug)]
pub(super) struct Keys {
    node_key: NodeKey,
    secret: ClusterSecret,
    /// The hash of the topic's name.
    topic: [u8; 32],
    rotation: Rotation,
}

impl Keys {
    pub(super) fn new(node_key: NodeKey, secret: ClusterSecret, config: &Config) -> Self {
        let topic = hash(&[config.topic.as_bytes()]);
        Self { node_key, secret, topic, rotation: config.rotation.clone() }
    }

    pub(super) fn topic(&self) -> [u8; 32] {
        self.topic
    }

    pub(super) fn slot(&self, minute: u64, number: u8) -> Slot {
        let minute = minute.to_le_bytes();
        let signing_secret = self.secret.derive("dunlin 1 dht signing").mac(&[]);
        Slot {
            // Without the secret in the seed, anybody who knew the topic could overwrite the
            // records.
            seed: hash(&[&self.topic, &minute, &signing_secret]),
            // The DHT keeps one value for each key and salt, so each slot needs a salt of its own.
            salt: hash(&[b"dunlin 1 dht salt", &self.topic, &minute, &[number]]),
        }
    }

    /// Whether the record will fit a slot once it is sealed.
    pub(super) fn fits(record: &Record) -> bool {
        let body_len = ENVELOPE_LEN + cbor::encode(record).len() + TAG_LEN;
        size_of_val(&VERSION) + NONCE_LEN + SEALED_KEY_LEN + body_len <= MAX_SEALED_LEN
    }

    pub(super) fn seal(&self, record: Record, rng: &mut StdRng) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = rng.random();
        let one_time_key: [u8; KEY_LEN] = rng.random();
        let sealed_key = encrypt(self.minute_key(record.minute), nonce, &one_time_key);

        // The signature goes inside the cipher, so the DHT does not learn who has published.
        let signed = Signed::new(record, &self.node_key, &self.secret.scope());
        let body = encrypt(one_time_key, nonce, &cbor::encode(&signed));
        [&[VERSION][..], &nonce, &sealed_key, &body].concat()
    }

    /// Returns the record, if a member made it of itself for this topic and minute.
    pub(super) fn open(&self, minute: u64, bytes: &[u8]) -> Option<Record> {
        let rest = bytes.strip_prefix(&[VERSION])?;
        let (&nonce, rest) = rest.split_first_chunk::<NONCE_LEN>()?;
        let (sealed_key, body) = rest.split_at_checked(SEALED_KEY_LEN)?;

        let one_time_key = decrypt(self.minute_key(minute), nonce, sealed_key)?.try_into().ok()?;
        let signed: Signed<Record> = cbor::decode(&decrypt(one_time_key, nonce, body)?).ok()?;
        let record = signed.verify(&self.secret.scope()).ok()?;

        // An application's rotation may give every minute the same key, so the key alone does not
        // show that the record belongs here.
        let belongs_here = record.topic == self.topic && record.minute == minute;
        if !belongs_here || record.addr.id() != signed.author() {
            return None;
        }
        Some(record.clone())
    }

    fn minute_key(&self, minute: u64) -> [u8; KEY_LEN] {
        self.rotation.key(&self.topic, minute, &self.secret)
    }
}

fn encrypt(key: [u8; KEY_LEN], nonce: [u8; NONCE_LEN], plain: &[u8]) -> Vec<u8> {
    let sealed = XChaCha20Poly1305::new(&key.into()).encrypt(&nonce.into(), plain);
    sealed.expect("a record is far below the cipher's limit")
}

fn decrypt(key: [u8; KEY_LEN], nonce: [u8; NONCE_LEN], sealed: &[u8]) -> Option<Vec<u8>> {
    XChaCha20Poly1305::new(&key.into()).decrypt(&nonce.into(), sealed).ok()
}

/// The first half of the SHA-512 of `parts`.
fn hash(parts: &[&[u8]]) -> [u8; 32] {
    let digest = Sha512::digest(parts.concat());
    std::array::from_fn(|index| digest[index])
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

    /// The minute of the records that [`seal`] makes.
    const MINUTE: u64 = u32::MAX as u64;

    fn keys(node: u8, cluster: u8, config: &Config) -> Keys {
        let secret = ClusterSecret::from_bytes([cluster; 32]);
        Keys::new(NodeKey::from_bytes(&[node; 32]), secret, config)
    }

    /// Seals a record whose numbers take the most room that they can.
    fn seal(keys: &Keys, addr: PeerAddr, neighbors: Vec<PeerAddr>) -> Vec<u8> {
        let record = Record::new(keys.topic, MINUTE, &addr, neighbors, vec![u64::MAX; 5]);
        keys.seal(record.shrink_until(Keys::fits), &mut StdRng::seed_from_u64(1))
    }

    #[test]
    fn the_topic_without_the_secret_neither_finds_nor_reads_a_record() {
        let config = Config::default();
        let member = keys(1, 1, &config);
        let other = keys(2, 1, &config);
        let stranger = keys(3, 2, &config);
        let sealed = seal(&member, member.node_key.id().into(), vec![]);
        assert_eq!(other.open(MINUTE, &sealed).unwrap().addr.id(), member.node_key.id());
        assert_eq!(other.slot(MINUTE, 0), member.slot(MINUTE, 0));

        // A slot's place and the right to write to it both come from the seed.
        assert_ne!(stranger.slot(MINUTE, 0).seed, member.slot(MINUTE, 0).seed);
        assert_eq!(stranger.open(MINUTE, &sealed), None);
        assert!(!sealed.windows(8).any(|part| *part == member.node_key.id().as_bytes()[..8]));
    }

    #[test]
    fn a_record_holds_only_for_its_minute_its_author_and_its_rotation() {
        let fixed = Config { rotation: Rotation::new(|_, _, _| [7; 32]), ..Config::default() };
        let member = keys(1, 1, &fixed);
        let sealed = seal(&member, member.node_key.id().into(), vec![]);
        assert!(member.open(MINUTE, &sealed).is_some());
        assert_eq!(member.open(MINUTE + 1, &sealed), None);
        assert_eq!(keys(2, 1, &Config::default()).open(MINUTE, &sealed), None);
        assert_eq!(
            member.open(MINUTE, &seal(&member, NodeKey::generate().id().into(), vec![])),
            None
        );
    }

    /// The expected values are from Python's `hashlib` and `blake3`.
    #[test]
    fn a_slot_is_in_the_same_place_in_every_release() {
        let golden = keys(1, 7, &Config { topic: "golden".into(), ..Config::default() });
        assert_eq!(
            hex::encode(&golden.slot(30_000_000, 0).seed),
            "a27fdb296191e1b22db7ff9324b4cca0b0d567b871a52bcc99bd915e04e52426"
        );
        assert_eq!(
            hex::encode(&keys(1, 1, &Config::default()).slot(29_000_000, 3).salt),
            "6c0d65c84e6772da9d80bc342d59030f801672275698035289c08be000019b2a"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn a_record_fits_however_many_addresses_there_are(
            sockets in vec(any::<SocketAddr>(), 0..40),
            relay_len in 0..230usize,
            neighbors in 0..9usize,
        ) {
            let member = keys(1, 1, &Config::default());
            let id = PeerAddr::from(member.node_key.id()).to_endpoint_addr().unwrap().id;
            let relay = format!("https://relay.example/{}", "x".repeat(relay_len)).parse().unwrap();
            let addr = PeerAddr::from(EndpointAddr::new(id).with_relay_url(relay));
            let addr = addr.with_sockets(sockets);

            let sealed = seal(&member, addr.clone(), vec![addr.clone(); neighbors]);
            prop_assert!(sealed.len() <= MAX_SEALED_LEN, "{}", sealed.len());
            let kept = member.open(MINUTE, &sealed).unwrap().addr;
            prop_assert_eq!(kept.relay(), addr.relay());
            prop_assert_eq!(kept.sockets().len(), addr.sockets().len().min(6));
        }

        #[test]
        fn no_changed_or_cut_record_opens(at: usize, bit in 0..8u8) {
            let member = keys(1, 1, &Config::default());
            let mut sealed = seal(&member, member.node_key.id().into(), vec![]);
            let at = at % sealed.len();
            prop_assert_eq!(member.open(MINUTE, &sealed[..at]), None);
            sealed[at] ^= 1 << bit;
            prop_assert_eq!(member.open(MINUTE, &sealed), None);
        }
    }
}
