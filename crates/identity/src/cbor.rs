//! CBOR as peers exchange it: fields by name, unknown fields skipped, nesting limited.

use ciborium_ll::{Decoder, Header};
use serde::{Serialize, de::DeserializeOwned};

/// How deeply arrays, maps and tags may nest.
pub const MAX_DEPTH: usize = 32;

/// The most characters of serde's message that go into an error.
const MAX_MESSAGE_CHARS: usize = 200;

/// Bytes from a peer could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes are not exactly one CBOR value of definite length.
    #[error("malformed CBOR")]
    Malformed,
    /// The value is nested deeper than [`MAX_DEPTH`].
    #[error("nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
    /// The CBOR is well-formed, but not of the expected type. It may come from a later release.
    #[error("unexpected content: {0}")]
    Unexpected(String),
}

/// Encodes `value`.
///
/// # Panics
///
/// If the type's `Serialize` fails, which no derived one does.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("writing to memory cannot fail");
    bytes
}

/// Decodes one value. Nesting and declared lengths are checked before any memory is reserved.
///
/// Indefinite lengths are refused, so a type must not use `#[serde(flatten)]`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    // serde reserves memory for a length that the bytes declare. This first pass makes sure that
    // every length is backed by input.
    let trailing = skip_value(bytes, MAX_DEPTH)?;
    if !trailing.is_empty() {
        return Err(DecodeError::Malformed);
    }

    // ciborium reads strings through this buffer. No string is longer than the input, so each fits
    // whole, and a type that copies one needs only one allocation.
    let mut scratch = vec![0; bytes.len()];
    match ciborium::from_reader_with_buffer(bytes, &mut scratch) {
        Ok(value) => Ok(value),
        Err(ciborium::de::Error::Semantic(_, message)) => {
            // The message may quote the peer's bytes and ends up in logs, so it is escaped and cut.
            Err(DecodeError::Unexpected(message.escape_debug().take(MAX_MESSAGE_CHARS).collect()))
        }
        Err(_) => Err(DecodeError::Malformed),
    }
}

/// Walks over one value without allocating, and returns the bytes that follow it.
fn skip_value(mut rest: &[u8], depth_left: usize) -> Result<&[u8], DecodeError> {
    let header = Decoder::from(&mut rest).pull().map_err(|_| DecodeError::Malformed)?;
    let children = match header {
        Header::Positive(_) | Header::Negative(_) | Header::Float(_) | Header::Simple(_) => {
            return Ok(rest);
        }
        Header::Bytes(Some(len)) | Header::Text(Some(len)) => {
            return rest.get(len..).ok_or(DecodeError::Malformed);
        }
        Header::Tag(_) => 1,
        Header::Array(Some(len)) => len,
        // Each entry is a key and a value.
        Header::Map(Some(len)) => len.saturating_mul(2),
        // What remains is an indefinite length, or the mark that ends one.
        _ => return Err(DecodeError::Malformed),
    };

    if depth_left == 0 {
        return Err(DecodeError::TooDeep);
    }
    // Each child takes at least one byte, so a huge count fails as soon as the input runs out.
    for _ in 0..children {
        rest = skip_value(rest, depth_left - 1)?;
    }
    Ok(rest)
}

#[cfg(test)]
mod tests {
    use ciborium::Value;
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn nesting_is_allowed_up_to_the_limit_and_no_further() {
        // 0x81 opens an array of one element.
        let nested = |depth| [vec![0x81; depth], vec![0]].concat();
        assert!(decode::<Value>(&nested(MAX_DEPTH)).is_ok());
        assert_eq!(decode::<Value>(&nested(MAX_DEPTH + 1)), Err(DecodeError::TooDeep));
        assert_eq!(decode::<Value>(&nested(1_000_000)), Err(DecodeError::TooDeep));
    }

    #[test]
    fn a_length_beyond_the_input_is_refused() {
        // These open a byte string, a text, an array and a map, each with a length of 8 bytes.
        for major in [0x5B, 0x7B, 0x9B, 0xBB] {
            let huge = [major, 0x7F, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0];
            assert_eq!(decode::<Value>(&huge), Err(DecodeError::Malformed));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_value_decodes_whole_and_no_prefix_of_it_does(value: Vec<(i64, Option<String>)>, cut: usize) {
            type Rows = Vec<(i64, Option<String>)>;
            let bytes = encode(&value);
            prop_assert_eq!(decode::<Rows>(&bytes), Ok(value));
            prop_assert_eq!(decode::<Rows>(&bytes[..cut % bytes.len()]), Err(DecodeError::Malformed));
        }
    }
}
