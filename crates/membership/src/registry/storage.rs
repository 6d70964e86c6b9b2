//! `peers.json`: an array of records, whose unknown fields are skipped. A later format would be an
//! object with a `version`.

use std::path::PathBuf;

use super::{Record, Registry, Shared};
use crate::{
    identity::{
        internal::{store, text},
        store::StoreError,
    },
    store::load_or_set_aside,
};

#[derive(Debug)]
pub(super) struct File {
    path: PathBuf,
    has_peers: bool,
}

impl Registry {
    /// Loads the records at `path`, and writes there from now on.
    pub(crate) fn attach(&self, path: PathBuf) -> Result<(), StoreError> {
        let records = load_or_set_aside(&path, |bytes| serde_json::from_slice(bytes).ok(), parse)?
            .unwrap_or_default();
        *self.0.file.lock().expect("no holder panics") =
            Some(File { path, has_peers: !records.is_empty() });
        for record in records {
            if record.added_by_operator {
                self.0.admission.set_added(record.id, true);
            }
            self.table().records.insert(record.id, record);
        }
        Ok(())
    }

    /// Writes any changes now, and blocks until they are on the disk. Dropping the last clone does
    /// so too.
    pub fn flush(&self) -> Result<(), StoreError> {
        self.0.flush()
    }

    /// Whether a restart would find no peer to join.
    pub(crate) fn has_saved_nothing(&self) -> bool {
        self.0.file.try_lock().is_ok_and(|file| file.as_ref().is_some_and(|file| !file.has_peers))
    }
}

impl Shared {
    fn flush(&self) -> Result<(), StoreError> {
        let mut file = self.file.lock().expect("no holder panics");
        let table = || self.table.lock().expect("no holder panics");
        let Some(file) = file.as_mut().filter(|_| std::mem::take(&mut table().unsaved)) else {
            return Ok(());
        };
        let records: Vec<_> = table().records.values().cloned().collect();
        let json = serde_json::to_vec_pretty(&records).expect("records are JSON");
        store::replace(&file.path, &json).map_err(|cause| {
            table().unsaved = true;
            StoreError::Io { path: file.path.clone(), cause }
        })?;
        file.has_peers = !records.is_empty();
        Ok(())
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Err(error) = self.flush() {
            tracing::warn!("cannot remember the peers: {error}");
        }
    }
}

fn parse(bytes: &[u8]) -> Result<Vec<Record>, Box<dyn std::error::Error>> {
    let mut records: Vec<Record> = serde_json::from_str(&text::decode(bytes)?)?;
    records.iter_mut().try_for_each(Record::check)?;
    Ok(records)
}
