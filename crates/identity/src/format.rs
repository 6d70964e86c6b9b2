//! A handle on a private type's encoding, for the golden bytes and the fuzzer.

use std::path::Path;

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    cbor,
    store::{self, Stored},
};

/// The bytes that were written, or why nothing could be read.
pub type Rewritten = Result<Vec<u8>, Box<dyn std::error::Error>>;

#[derive(Debug, Clone, Copy)]
pub struct Format {
    pub name: &'static str,
    /// Reads a value as a node does, and writes it again.
    pub rewrite: fn(&[u8]) -> Rewritten,
}

impl Format {
    pub const fn cbor<T: Serialize + DeserializeOwned>(name: &'static str) -> Self {
        Self { name, rewrite: |bytes| Ok(cbor::encode(&cbor::decode::<T>(bytes)?)) }
    }

    pub const fn stored<T: Stored>(name: &'static str) -> Self {
        let rewrite = |bytes: &_| Ok(store::encode(&store::decode::<T>(Path::new(""), bytes)?));
        Self { name, rewrite }
    }
}
