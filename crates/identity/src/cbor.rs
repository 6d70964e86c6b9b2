//! CBOR as peers exchange it: fields by name, unknown fields skipped, nesting limited.

use ciborium_ll::{Decoder, Header};
use serde::{Serialize, de::DeserializeOwned};

/// How deeply arrays, maps and tags may nest.
pub const MAX_DEPTH: usize = 32;

/// Bytes from a peer could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// Not one whole CBOR value of definite length.
    #[error("malformed CBOR")]
    Malformed,
    /// Nested past [`MAX_DEPTH`].
    #[error("nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
    /// Sound CBOR, but not the expected type. It may be a message of a later release.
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
    if !skip_value(bytes, MAX_DEPTH)?.is_empty() {
        return Err(DecodeError::Malformed);
    }
    // With room for the longest string, a type that copies one can allocate just once.
    let mut scratch = vec![0; bytes.len()];
    ciborium::from_reader_with_buffer(bytes, &mut scratch).map_err(|error| match error {
        ciborium::de::Error::Semantic(_, what) => {
            // The text may quote the peer's bytes, and ends up in logs.
            DecodeError::Unexpected(what.escape_debug().take(200).collect())
        }
        _ => DecodeError::Malformed,
    })
}

/// Walks over one value without allocating, and returns what follows it.
fn skip_value(mut rest: &[u8], depth: usize) -> Result<&[u8], DecodeError> {
    let children = match Decoder::from(&mut rest).pull().or(Err(DecodeError::Malformed))? {
        Header::Positive(_) | Header::Negative(_) | Header::Float(_) | Header::Simple(_) => {
            return Ok(rest);
        }
        Header::Bytes(Some(len)) | Header::Text(Some(len)) => {
            return rest.get(len..).ok_or(DecodeError::Malformed);
        }
        Header::Tag(_) => 1,
        Header::Array(Some(len)) => len,
        Header::Map(Some(len)) => len.saturating_mul(2),
        _ => return Err(DecodeError::Malformed),
    };
    let depth = depth.checked_sub(1).ok_or(DecodeError::TooDeep)?;
    (0..children).try_fold(rest, |rest, _| skip_value(rest, depth))
}

#[cfg(test)]
mod tests {
    use ciborium::Value;
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn nesting_is_allowed_up_to_the_limit_and_no_further() {
        let nested = |depth| [vec![0x81; depth], vec![0]].concat();
        assert!(decode::<Value>(&nested(MAX_DEPTH)).is_ok());
        assert_eq!(decode::<Value>(&nested(MAX_DEPTH + 1)), Err(DecodeError::TooDeep));
        assert_eq!(decode::<Value>(&nested(1_000_000)), Err(DecodeError::TooDeep));
    }

    #[test]
    fn a_length_beyond_the_input_is_refused() {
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
