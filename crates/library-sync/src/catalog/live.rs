//! The catalog in force, which a program or an edit of its file may replace while the node runs.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, RwLock},
    time::Duration,
};

use cap_std::fs::Metadata;
use dunlin_transfer::internal::disk::Stamp;
use tokio::{sync::Mutex, time::sleep};

use super::entries::Catalog;
use crate::{error::blocking, reports::Reports};

/// How often the file is looked at.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// How the file was when it was last looked at.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum FileState {
    NotLookedAt,
    Missing,
    Stamped(Stamp),
}

impl FileState {
    fn of(path: &Path) -> Self {
        match fs::metadata(path) {
            Ok(metadata) => Self::Stamped(Stamp::of(&Metadata::from_just_metadata(metadata))),
            Err(_) => Self::Missing,
        }
    }
}

#[derive(Debug)]
pub(crate) struct LiveCatalog {
    catalog: RwLock<Catalog>,
    file: Option<PathBuf>,
    /// It is locked while the file is read, so that an older reading cannot replace a newer one.
    file_state: Mutex<FileState>,
    reports: Arc<Reports>,
}

impl LiveCatalog {
    /// Starts with `catalog`, unless there is a `file`. Then nothing counts until that is read.
    pub(crate) fn new(catalog: Catalog, file: Option<PathBuf>, reports: Arc<Reports>) -> Self {
        let catalog = if file.is_some() { Catalog::from_iter([]) } else { catalog };
        Self {
            catalog: RwLock::new(catalog),
            file,
            file_state: Mutex::new(FileState::NotLookedAt),
            reports,
        }
    }

    /// The catalog as it was last read or set. The clone is cheap.
    pub(crate) fn get(&self) -> Catalog {
        self.catalog.read().expect("no holder of the lock panics").clone()
    }

    pub(crate) fn set(&self, catalog: Catalog) {
        *self.catalog.write().expect("no holder of the lock panics") = catalog;
        self.reports.note_change();
    }

    /// The catalog with any edit of its file taken in. An operation begins with this, so that it
    /// heeds an edit that the user made a moment before.
    pub(crate) async fn reload(&self) -> Catalog {
        if let Some(path) = &self.file {
            self.read_if_changed(path.clone()).await;
        }
        self.get()
    }

    /// Takes in the edits of the file for ever, or returns at once if there is no file.
    pub(crate) async fn follow_file(&self) {
        while self.file.is_some() {
            sleep(POLL_INTERVAL).await;
            self.reload().await;
        }
    }

    /// A file that cannot be used is reported once, and changes nothing.
    async fn read_if_changed(&self, path: PathBuf) {
        let mut file_state = self.file_state.lock().await;
        let last = *file_state;
        let read = blocking(move || {
            let now = FileState::of(&path);
            Ok((now != last).then(|| (now, Catalog::load(&path))))
        });
        let Ok(Some((now, loaded))) = read.await else { return };

        *file_state = now;
        match loaded {
            Ok(catalog) => self.set(catalog),
            Err(error) => tracing::warn!("{error}; keeping to the last one"),
        }
    }
}
