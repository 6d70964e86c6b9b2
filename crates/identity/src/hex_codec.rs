//! Keys and hashes, which peers exchange as 32 bytes and people read as 64 hex digits.
//!
//! A field of type `[u8; 32]` gets both forms by naming this module in `#[serde(with = "…")]`.

use data_encoding::HEXLOWER_PERMISSIVE;
use serde::{Deserialize, Deserializer, Serializer, de};

use crate::hex::InvalidHex;

/// Writes 64 lower-case hex digits.
pub fn encode(bytes: &[u8; 32]) -> String {
    HEXLOWER_PERMISSIVE.encode(bytes)
}

/// Reads 64 hex digits in either case.
pub fn decode(text: &str) -> Result<[u8; 32], InvalidHex> {
    let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).map_err(|_| InvalidHex)?;
    bytes.try_into().map_err(|_| InvalidHex)
}

/// Serializes as hex in formats that people read, and as a byte string otherwise.
pub fn serialize<S: Serializer>(bytes: &[u8; 32], serializer: S) -> Result<S::Ok, S::Error> {
    if serializer.is_human_readable() {
        serializer.serialize_str(&encode(bytes))
    } else {
        serializer.serialize_bytes(bytes)
    }
}

/// Reads what [`serialize`] wrote.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<[u8; 32], D::Error> {
    if deserializer.is_human_readable() {
        let text = String::deserialize(deserializer)?;
        decode(&text).map_err(de::Error::custom)
    } else {
        serde_bytes::deserialize(deserializer)
    }
}
