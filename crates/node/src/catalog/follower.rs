//! Keeps a library to the cluster's catalog.
//!
//! The follower lists the catalog, hands it to the library, and waits for the next change. It keeps
//! a copy in the data folder, so that the last catalog that it saw still holds while the store has
//! no quorum, also after a restart.

use std::{convert::Infallible, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::entries::{self, Item, PREFIX};
use crate::{
    blocking::blocking,
    identity::{
        internal::store::{self, Stored},
        store::StoreError,
    },
    library::{Catalog, CatalogEntry, Library},
    raft::{self, Raft},
};

/// The pause after the store did not answer.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The copy in the data folder.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct CatalogFile {
    items: Vec<Item>,
}

impl Stored for CatalogFile {
    const VERSION: u32 = 1;
}

#[derive(Debug)]
pub(crate) struct Follower {
    path: PathBuf,
    /// The catalog as it was last seen.
    items: Vec<Item>,
    /// Whether the present outage of the store has been logged.
    has_warned: bool,
}

impl Follower {
    /// Starts from the copy at `path`, or from an empty catalog if there is none. This blocks.
    pub(crate) fn load(path: PathBuf) -> Result<Self, StoreError> {
        let file: CatalogFile = store::load(&path)?.unwrap_or_default();
        Ok(Self { path, items: file.items, has_warned: false })
    }

    /// The last catalog that was seen, in the form that the library takes.
    pub(crate) fn catalog(&self) -> Catalog {
        let to_entry = |item: &Item| {
            let mut entry = CatalogEntry::default();
            entry.title = item.title.clone();
            entry.pin = item.manifest_hash;
            (item.id.clone(), entry)
        };
        self.items.iter().map(to_entry).collect()
    }

    /// Follows the catalog until the future is dropped.
    pub(crate) async fn run(mut self, raft: Raft, library: Library) {
        loop {
            let Err(error) = self.follow(&raft, &library).await;
            if !self.has_warned {
                tracing::warn!("keeping to the last catalog that was seen: {error}");
                self.has_warned = true;
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Follows the catalog until the store fails to answer.
    async fn follow(&mut self, raft: &Raft, library: &Library) -> Result<Infallible, raft::Error> {
        loop {
            // The watch starts before the list is read, so that no change falls between the two. It
            // starts afresh in each round, to pass over the changes that the list already has.
            let mut watch = raft.watch(PREFIX).await?;
            let items = entries::list(raft).await?;
            self.has_warned = false;

            if items != self.items {
                self.remember(items).await;
                library.set_catalog(self.catalog());
            }
            watch.next().await?;
        }
    }

    async fn remember(&mut self, items: Vec<Item>) {
        if items.is_empty() {
            let ids: Vec<_> = self.items.iter().map(|item| item.id.as_str()).collect();
            tracing::warn!("the cluster's catalog is now empty; it had {}", ids.join(", "));
        }
        self.items = items.clone();

        let path = self.path.clone();
        let saved = blocking(move || store::save(&path, &CatalogFile { items })).await;
        if let Err(error) = saved {
            tracing::warn!("cannot keep the catalog for the next start: {error}");
        }
    }
}
