//! A catalog file that may be edited while the node runs.

use std::{fs, path::PathBuf};

use tokio::sync::Mutex;

use crate::{
    Catalog,
    disk::{Stamp, blocking},
};

#[derive(Debug)]
pub(crate) struct CatalogFile {
    path: PathBuf,
    /// As it was last read, which was either with a stamp or missing.
    last: Mutex<Option<Option<Stamp>>>,
}

impl CatalogFile {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, last: Mutex::default() }
    }

    /// Reads the file if it has changed. One that cannot be used is reported, and changes nothing.
    pub(crate) async fn reload(&self, apply: impl FnOnce(Catalog)) {
        let mut last = self.last.lock().await;
        let (path, known) = (self.path.clone(), *last);
        let read = blocking(move || {
            let metadata = fs::metadata(&path).map(cap_std::fs::Metadata::from_just_metadata);
            let stamp = metadata.ok().as_ref().map(Stamp::of);
            Ok((known != Some(stamp)).then(|| (stamp, Catalog::load(&path))))
        });
        let Ok(Some((stamp, loaded))) = read.await else { return };
        *last = Some(stamp);
        match loaded {
            Ok(catalog) => apply(catalog),
            Err(error) => tracing::warn!("{error}; keeping to the last one"),
        }
    }
}
