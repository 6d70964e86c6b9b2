//! The payloads of a batch in one buffer, which the cache, the links and the subscribers share.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::MAX_PAYLOAD;

/// The size of the big-endian length in front of each payload.
pub(crate) const PREFIX: usize = 3;

/// Half a BLAKE3 hash. Only an author could use a collision, and it can sign two batches anyway.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest(#[serde(with = "serde_bytes")] [u8; 16]);

/// It yields the payloads in order, without copying them.
#[derive(Debug, Clone, Serialize)]
#[serde(transparent)]
pub(crate) struct Payloads(Bytes);

impl Payloads {
    /// Each must be within [`MAX_PAYLOAD`].
    pub(crate) fn pack(payloads: &[Bytes]) -> Self {
        let mut buffer = Vec::with_capacity(payloads.iter().map(|p| PREFIX + p.len()).sum());
        for payload in payloads {
            buffer.extend_from_slice(&(payload.len() as u32).to_be_bytes()[4 - PREFIX..]);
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

    /// Whether it is exactly `count` payloads, and no larger than the largest one may be.
    pub(crate) fn holds(&self, count: u16) -> bool {
        let rest = (0..count).try_fold(&self.0[..], |rest, _| rest.get(PREFIX + next_len(rest)?..));
        rest.is_some_and(<[u8]>::is_empty) && self.0.len() <= PREFIX + MAX_PAYLOAD
    }
}

fn next_len(bytes: &[u8]) -> Option<usize> {
    let [a, b, c] = *bytes.first_chunk::<PREFIX>()?;
    Some(u32::from_be_bytes([0, a, b, c]) as usize)
}

impl Iterator for Payloads {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        let len = next_len(&self.0).filter(|len| PREFIX + len <= self.0.len())?;
        bytes::Buf::advance(&mut self.0, PREFIX);
        Some(self.0.split_to(len))
    }
}

impl<'de> Deserialize<'de> for Payloads {
    /// A buffer that the decoder grew would be copied again and again, and have spare room that the
    /// cache does not count.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(ExactCopy)
    }
}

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
            let (packed, count) = (Payloads::pack(&payloads), payloads.len() as u16);
            prop_assert!(packed.holds(count) && !packed.holds(count - 1) && !packed.holds(count + 1));
            prop_assert!(!Payloads(packed.0.slice(..cut % packed.0.len())).holds(count));
            prop_assert_eq!(Vec::from_iter(packed), payloads);
        }
    }
}
