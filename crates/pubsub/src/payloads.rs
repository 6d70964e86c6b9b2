//! The payloads of a batch in one buffer, which the cache, the links and the subscribers share.

use std::fmt;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Deserializer, Serialize, de};

/// The largest payload: 1 MiB.
pub const MAX_PAYLOAD: usize = 1 << 20;
/// The size of the big-endian length in front of each payload.
pub(crate) const LEN_PREFIX: usize = 3;

/// The first half of a BLAKE3 hash. That is enough, because only an author could make use of a
/// collision, and an author can sign two different batches anyway.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest(#[serde(with = "serde_bytes")] [u8; 16]);

/// Payloads with a length in front of each. As an iterator, it yields them without copying them.
#[derive(Debug, Clone, Serialize)]
#[serde(transparent)]
pub(crate) struct Payloads(Bytes);

impl Payloads {
    /// Copies payloads into one buffer. Each must be within [`MAX_PAYLOAD`].
    pub(crate) fn pack(payloads: &[Bytes]) -> Self {
        let len = payloads.iter().map(|payload| LEN_PREFIX + payload.len()).sum();
        let mut buffer = Vec::with_capacity(len);
        for payload in payloads {
            buffer.put_uint(payload.len() as u64, LEN_PREFIX);
            buffer.extend_from_slice(payload);
        }
        Self(buffer.into())
    }

    pub(crate) fn byte_len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn digest(&self) -> Digest {
        let hash = blake3::hash(&self.0);
        Digest(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    /// Whether the buffer is exactly `count` payloads, and no larger than one of the largest size.
    pub(crate) fn holds(&self, count: u16) -> bool {
        let mut rest = &self.0[..];
        for _ in 0..count {
            let Some(len) = first_len(rest) else { return false };
            rest = &rest[LEN_PREFIX + len..];
        }
        rest.is_empty() && self.0.len() <= LEN_PREFIX + MAX_PAYLOAD
    }
}

/// The length of the first payload in `bytes`, if all of that payload is there.
fn first_len(bytes: &[u8]) -> Option<usize> {
    let (&[high, middle, low], rest) = bytes.split_first_chunk::<LEN_PREFIX>()?;
    let len = u32::from_be_bytes([0, high, middle, low]) as usize;
    if len <= rest.len() { Some(len) } else { None }
}

impl Iterator for Payloads {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        let len = first_len(&self.0)?;
        self.0.advance(LEN_PREFIX);
        Some(self.0.split_to(len))
    }
}

impl<'de> Deserialize<'de> for Payloads {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(ExactCopy)
    }
}

/// Copies the bytes once, into a buffer of their exact size. A buffer that the decoder grew would
/// be copied again and again, and have spare room that the cache does not count.
struct ExactCopy;

impl de::Visitor<'_> for ExactCopy {
    type Value = Payloads;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("bytes")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Payloads, E> {
        Ok(Payloads(Bytes::copy_from_slice(bytes)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn payloads_come_out_as_they_went_in_and_no_cut_goes_unnoticed(
            payloads in vec(vec(any::<u8>(), 0..300).prop_map(Bytes::from), 1..8),
            cut: usize,
        ) {
            let packed = Payloads::pack(&payloads);
            let count = payloads.len() as u16;
            prop_assert!(packed.holds(count));
            prop_assert!(!packed.holds(count - 1));
            prop_assert!(!packed.holds(count + 1));

            let shortened = Payloads(packed.0.slice(..cut % packed.0.len()));
            prop_assert!(!shortened.holds(count));

            let unpacked: Vec<Bytes> = packed.collect();
            prop_assert_eq!(unpacked, payloads);
        }
    }
}
