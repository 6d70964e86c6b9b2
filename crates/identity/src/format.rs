//! A handle on a private type's encoding, for the golden bytes and the fuzzer.

use std::path::Path;

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    cbor,
    json_file::{self, Stored},
};

/// The bytes that were written, or why nothing could be read.
pub type Rewritten = Result<Vec<u8>, Box<dyn std::error::Error>>;

/// The encoding of one type.
#[derive(Debug, Clone, Copy)]
pub struct Format {
    /// Names the format in the golden tests and the fuzzer.
    pub name: &'static str,
    /// Reads a value as a node does, and writes it again.
    pub rewrite: fn(&[u8]) -> Rewritten,
}

impl Format {
    /// The format of a type that is encoded as CBOR.
    pub const fn cbor<T: Serialize + DeserializeOwned>(name: &'static str) -> Self {
        Self { name, rewrite: |bytes| Ok(cbor::encode(&cbor::decode::<T>(bytes)?)) }
    }

    /// The format of a versioned JSON file.
    pub const fn stored<T: Stored>(name: &'static str) -> Self {
        let rewrite =
            |bytes: &_| Ok(json_file::encode(&json_file::decode::<T>(Path::new(""), bytes)?));
        Self { name, rewrite }
    }
}
