//! Reads and writes `peers.json`.
//!
//! The file is an array of records, and unknown fields in them are skipped. It has no version. A
//! later format would be an object with a `version`, and would be recognized by that.

use std::{error::Error, path::PathBuf};

use super::record::Record;
use crate::{
    identity::{
        internal::{store, text},
        store::StoreError,
    },
    optional_file::load_or_set_aside,
};

#[derive(Debug)]
pub(super) struct PeersFile {
    path: PathBuf,
    is_empty: bool,
}

impl PeersFile {
    /// Returns the file with its records. A missing or damaged file has none.
    pub(super) fn open(path: PathBuf) -> Result<(Self, Vec<Record>), StoreError> {
        let loaded = load_or_set_aside(&path, |bytes| serde_json::from_slice(bytes).ok(), parse)?;
        let records = loaded.unwrap_or_default();
        Ok((Self { path, is_empty: records.is_empty() }, records))
    }

    /// Whether the file on the disk has no record.
    pub(super) fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// Replaces the file atomically. It blocks until the records are on the disk.
    pub(super) fn write(&mut self, records: &[Record]) -> Result<(), StoreError> {
        let json = serde_json::to_vec_pretty(records).expect("records are JSON");
        store::replace(&self.path, &json)
            .map_err(|cause| StoreError::Io { path: self.path.clone(), cause })?;
        self.is_empty = records.is_empty();
        Ok(())
    }
}

fn parse(bytes: &[u8]) -> Result<Vec<Record>, Box<dyn Error>> {
    // An operator may have edited the file, so it may be UTF-16, and its figures need a check.
    let mut records: Vec<Record> = serde_json::from_str(&text::decode(bytes)?)?;
    for record in &mut records {
        record.clamp_and_check()?;
    }
    Ok(records)
}
