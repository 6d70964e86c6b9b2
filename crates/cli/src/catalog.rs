//! The cluster's catalog: a key in the Raft store for each item, and this node's last copy of them.

use std::{path::PathBuf, time::Duration};

use dunlin::{
    identity::{
        internal::store::{self, Stored},
        store::StoreError,
    },
    library::{Catalog, CatalogEntry, ItemId, Library},
    raft::{self, Raft},
};
use serde::{Deserialize, Serialize};
use tokio::{task::block_in_place, time::sleep};

use crate::api::raft::Item;

const PREFIX: &str = "dunlin/catalog/";
/// The pause after the store did not answer.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seen {
    items: Vec<Item>,
}

impl Stored for Seen {
    const VERSION: u32 = 1;
}

pub(crate) fn key(id: &ItemId) -> String {
    format!("{PREFIX}{id}")
}

/// Keys under the prefix that hold anything else are passed over.
pub(crate) async fn list(raft: &Raft) -> Result<Vec<Item>, raft::Error> {
    let item = |(name, value): (String, raft::Bytes)| {
        serde_json::from_slice(&value).ok().filter(|item: &Item| key(&item.id) == name)
    };
    Ok(raft.list(PREFIX).await?.into_iter().filter_map(item).collect())
}

/// Keeps a library to the cluster's catalog, and to the last that it saw while there is no quorum.
pub(crate) struct Follower {
    path: PathBuf,
    seen: Seen,
}

impl Follower {
    pub(crate) fn load(path: PathBuf) -> Result<Self, StoreError> {
        Ok(Self { seen: store::load(&path)?.unwrap_or_default(), path })
    }

    pub(crate) fn catalog(&self) -> Catalog {
        let entry = |item: &Item| {
            let mut entry = CatalogEntry::default();
            (entry.title, entry.pin) = (item.title.clone(), item.manifest_hash);
            (item.id.clone(), entry)
        };
        self.seen.items.iter().map(entry).collect()
    }

    pub(crate) async fn run(mut self, raft: Raft, library: Library) {
        let mut has_warned = false;
        loop {
            let Err(error) = self.follow(&raft, &library, &mut has_warned).await;
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!("keeping to the last catalog that was seen: {error}");
            }
            sleep(RETRY).await;
        }
    }

    async fn follow(
        &mut self,
        raft: &Raft,
        library: &Library,
        has_warned: &mut bool,
    ) -> Result<std::convert::Infallible, raft::Error> {
        loop {
            // A fresh watch passes over the changes that this list already has.
            let mut watch = raft.watch(PREFIX).await?;
            let seen = Seen { items: list(raft).await? };
            *has_warned = false;
            if seen != self.seen {
                if seen.items.is_empty() {
                    let ids =
                        Vec::from_iter(self.seen.items.iter().map(|item| item.id.to_string()));
                    tracing::warn!("the cluster's catalog is now empty; it had {}", ids.join(", "));
                }
                self.seen = seen;
                if let Err(error) = block_in_place(|| store::save(&self.path, &self.seen)) {
                    tracing::warn!("cannot keep the catalog for the next start: {error}");
                }
                library.set_catalog(self.catalog());
            }
            watch.next().await?;
        }
    }
}
