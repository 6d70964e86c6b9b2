//! Our own files in an item, replaced atomically: small ones in JSON, lists of files in CBOR.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::Folder;
use crate::{
    error::Result,
    identity::{
        cbor,
        store::{self, Stored},
    },
};

/// The most that is read of one.
const MAX_RECORD: u64 = 512 << 20;
const SCRATCH: &str = "record.tmp";
const LIST_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    list: T,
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

    /// A list that cannot be read is as good as none: it only ever proves that a file is ours.
    pub(super) fn load_list<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let Versioned { version, list } = cbor::decode(&self.read(name, MAX_RECORD).ok()?).ok()?;
        (version == LIST_VERSION).then_some(list)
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
