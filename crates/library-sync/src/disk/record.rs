//! Our own files in an item, replaced atomically: small ones in JSON, lists of files in CBOR.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::Folder;
use crate::{
    error::Result,
    identity::{
        cbor,
        internal::store::{self, Stored},
        store::StoreError,
    },
};

/// The most that is read of one.
const MAX_RECORD: u64 = 512 << 20;
const SCRATCH: &str = "record.tmp";
const LIST_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Versioned<T> {
    version: u32,
    list: T,
}

#[derive(Deserialize)]
struct Header {
    version: u32,
}

impl Folder {
    pub(super) fn load<T: Stored>(&self, name: &str) -> Result<Option<T>> {
        if !self.contains(name)? {
            return Ok(None);
        }
        Ok(Some(store::decode(&self.path().join(name), &self.read(name, MAX_RECORD)?)?))
    }

    /// Writes it by way of a file in `scratch`.
    pub(super) fn save(&self, name: &str, record: &impl Stored, scratch: &Self) -> Result<()> {
        self.replace(name, &store::encode(record), scratch)
    }

    /// A list that cannot be read is as good as none: it only ever proves that a file is ours. One of
    /// a later release is an error, so that it is not replaced.
    pub(super) fn load_list<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let Ok(bytes) = self.read(name, MAX_RECORD) else { return Ok(None) };
        match cbor::decode(&bytes) {
            Ok(Versioned { version: LIST_VERSION, list }) => Ok(Some(list)),
            _ => match cbor::decode(&bytes) {
                Ok(Header { version }) if version > LIST_VERSION => {
                    Err(StoreError::TooNew { path: self.path().join(name), version }.into())
                }
                _ => Ok(None),
            },
        }
    }

    pub(super) fn save_list(&self, name: &str, list: &impl Serialize) -> Result<()> {
        self.replace(name, &cbor::encode(&Versioned { version: LIST_VERSION, list }), self)
    }

    fn replace(&self, name: &str, bytes: &[u8], scratch: &Self) -> Result<()> {
        scratch.write(SCRATCH, bytes)?;
        scratch.rename(SCRATCH, self, name)?;
        self.sync()
    }
}
