//! Dunlin's own files in a folder, which are replaced atomically.
//!
//! Small records are JSON, so that people can read them. Lists of files or chunks can be large, and
//! are CBOR. Both carry a version.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{failure::Result, folder::Folder};
use crate::identity::{
    cbor,
    internal::store::{self, Stored},
    store::StoreError,
};

/// The most that is read of one file.
const MAX_RECORD: u64 = 512 << 20;
/// A file is written under this name, and then renamed.
const SCRATCH: &str = "record.tmp";
const LIST_VERSION: u32 = 1;

/// A list as it is stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct Versioned<T> {
    version: u32,
    list: T,
}

/// What can be read of a list in any version.
#[derive(Deserialize)]
struct Header {
    version: u32,
}

impl Folder {
    /// Reads the record `name`, if there is one.
    pub fn load<T: Stored>(&self, name: &str) -> Result<Option<T>> {
        if !self.contains(name)? {
            return Ok(None);
        }
        let bytes = self.read(name, MAX_RECORD)?;
        Ok(Some(store::decode(&self.path().join(name), &bytes)?))
    }

    /// Writes the record `name`, by way of a temporary file in the folder `scratch`.
    pub fn save(&self, name: &str, record: &impl Stored, scratch: &Self) -> Result<()> {
        self.replace(name, &store::encode(record), scratch)
    }

    /// Reads the list `name`, if there is one.
    ///
    /// A damaged list counts as none, which loses no data: a manifest or a chunk is then fetched or
    /// read again, and a file counts as the user's. A list of a later release is an error, so that it is not replaced.
    pub fn load_list<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let Ok(bytes) = self.read(name, MAX_RECORD) else { return Ok(None) };
        if let Ok(Versioned { version: LIST_VERSION, list }) = cbor::decode(&bytes) {
            return Ok(Some(list));
        }
        match cbor::decode(&bytes) {
            Ok(Header { version }) if version > LIST_VERSION => {
                Err(StoreError::TooNew { path: self.path().join(name), version }.into())
            }
            _ => Ok(None),
        }
    }

    /// Writes the list `name`.
    pub fn save_list(&self, name: &str, list: &impl Serialize) -> Result<()> {
        let bytes = cbor::encode(&Versioned { version: LIST_VERSION, list });
        self.replace(name, &bytes, self)
    }

    fn replace(&self, name: &str, bytes: &[u8], scratch: &Self) -> Result<()> {
        scratch.write(SCRATCH, bytes)?;
        scratch.rename(SCRATCH, self, name)?;
        self.sync()
    }
}
