//! Lets the golden tests and the fuzzer decode and encode a type that is private to its crate.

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
        Self { name, rewrite: rewrite_cbor::<T> }
    }

    /// The format of a versioned JSON file.
    pub const fn stored<T: Stored>(name: &'static str) -> Self {
        Self { name, rewrite: rewrite_stored::<T> }
    }
}

fn rewrite_cbor<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Rewritten {
    let value: T = cbor::decode(bytes)?;
    Ok(cbor::encode(&value))
}

fn rewrite_stored<T: Stored>(bytes: &[u8]) -> Rewritten {
    // The path only names the file in errors.
    let value: T = json_file::decode(Path::new(""), bytes)?;
    Ok(json_file::encode(&value))
}
