//! The catalog in the Raft store: one key for each item, whose value is the item as JSON.

use serde::{Deserialize, Serialize};

use crate::{
    library::{ItemId, ManifestHash},
    raft::{Error, Raft},
};

pub(super) const PREFIX: &str = "dunlin/catalog/";

/// An item that the cluster's catalog lists.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Item {
    /// The item's id.
    pub id: ItemId,
    /// The item's name for people.
    pub title: Option<String>,
    /// The only content of the item that counts. With `None`, any does.
    pub manifest_hash: Option<ManifestHash>,
}

impl Item {
    /// Any content under this id, with no title.
    pub fn new(id: ItemId) -> Self {
        Self { id, title: None, manifest_hash: None }
    }
}

/// The items in the catalog, in the order of their ids.
pub async fn list(raft: &Raft) -> Result<Vec<Item>, Error> {
    let mut items = Vec::new();
    for (stored_key, value) in raft.list(PREFIX).await? {
        // Any member can write anything under the prefix, so what is no item is passed over.
        if let Ok(item) = serde_json::from_slice::<Item>(&value)
            && key(&item.id) == stored_key
        {
            items.push(item);
        }
    }
    Ok(items)
}

/// Lists `item` in the catalog, in place of any item with its id.
pub async fn add(raft: &Raft, item: &Item) -> Result<(), Error> {
    let value = serde_json::to_vec(item).expect("an item is plain data");
    raft.put(&key(&item.id), value).await
}

/// Takes an item out of the catalog, and returns whether it was there.
pub async fn remove(raft: &Raft, id: &ItemId) -> Result<bool, Error> {
    raft.delete(&key(id)).await
}

/// The key under which the store keeps the item `id`.
pub fn key(id: &ItemId) -> String {
    format!("{PREFIX}{id}")
}
