//! A library's list of items as members tell it to each other: in brief, whole, or as a change.

use std::{collections::BTreeMap, sync::Arc};

use dunlin_transfer::{
    ManifestHash,
    internal::hash::{Digest, FieldHasher},
};
use serde::{Deserialize, Serialize};

use crate::item::{Availability, ItemId, Offer, Version};

/// A list in a few bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// It rises with each change, unless the owner has lost its data.
    pub(crate) revision: u64,
    /// The hash of the items, which alone says whether two lists are equal.
    pub(super) digest: Digest,
    /// How many items there are.
    pub(crate) items: usize,
}

/// One item as its holder has it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ListedItem {
    pub(super) id: ItemId,
    /// Its title in the holder's catalog.
    pub(super) name: Option<String>,
    pub(super) version: Version,
    pub(super) size: u64,
    /// While the item is downloading, this and the version are those of the content that is coming.
    pub(super) manifest_hash: Option<ManifestHash>,
    pub(super) downloaded: bool,
    pub(super) installed: bool,
    pub(super) availability: Availability,
}

impl ListedItem {
    /// The content that the holder serves or is downloading.
    pub(super) fn content(&self) -> Option<Offer> {
        if self.availability == Availability::LocalOnly {
            return None;
        }
        Some(Offer {
            id: self.id.clone(),
            version: self.version.clone(),
            size: self.size,
            manifest_hash: self.manifest_hash?,
        })
    }

    /// Whether the holder has all of that content.
    pub(super) fn is_complete(&self) -> bool {
        self.availability == Availability::Ready
    }
}

/// A whole list, in the order of ids. Clones are cheap.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub(super) items: Arc<[ListedItem]>,
}

impl Snapshot {
    /// The summary of this list at that revision. `docs/protocol.md` specifies the digest.
    pub fn summary(&self, revision: u64) -> Summary {
        let mut hasher = FieldHasher::new("dunlin 1 library");
        for item in &*self.items {
            hasher.bytes(item.id.as_str());
            hasher.bytes(item.name.as_deref().unwrap_or_default());
            hasher.bytes(item.version.as_str());
            hasher.number(item.size);
            match &item.manifest_hash {
                Some(hash) => hasher.bytes(hash.as_bytes()),
                None => hasher.bytes([]),
            }
            hasher.bytes([item.downloaded.into(), item.installed.into(), item.availability as u8]);
        }
        Summary { revision, digest: hasher.finish(), items: self.items.len() }
    }

    /// Whether the ids are in order and none is there twice. A peer's list must pass this.
    pub(super) fn is_well_formed(&self) -> bool {
        self.items.is_sorted_by(|a, b| a.id < b.id)
    }

    pub(super) fn get(&self, id: &ItemId) -> Option<&ListedItem> {
        let index = self.items.binary_search_by(|item| item.id.cmp(id)).ok()?;
        Some(&self.items[index])
    }

    /// The list after `delta`, unless that is not the list which the delta promises.
    pub(super) fn apply(&self, delta: &Delta) -> Option<Self> {
        let mut items: BTreeMap<_, _> = self.items.iter().map(|item| (&item.id, item)).collect();
        for id in &delta.removed {
            items.remove(id);
        }
        for item in delta.added.iter().chain(&delta.updated) {
            items.insert(&item.id, item);
        }
        let next = Self { items: items.into_values().cloned().collect() };
        (next.summary(delta.to.revision) == delta.to).then_some(next)
    }
}

/// Whether an id was in a list before a change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Before {
    Absent,
    Listed,
}

/// How a list changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    pub(super) from: Summary,
    pub(super) to: Summary,
    pub(super) added: Vec<ListedItem>,
    pub(super) updated: Vec<ListedItem>,
    pub(super) removed: Vec<ItemId>,
}

impl Delta {
    /// The delta that gives each of the `changed` ids what it has `now`.
    pub(super) fn new(
        from: Summary,
        to: Summary,
        changed: BTreeMap<&ItemId, Before>,
        now: &Snapshot,
    ) -> Self {
        let mut delta =
            Self { from, to, added: Vec::new(), updated: Vec::new(), removed: Vec::new() };
        for (id, before) in changed {
            match (before, now.get(id)) {
                (Before::Absent, Some(item)) => delta.added.push(item.clone()),
                (Before::Listed, Some(item)) => delta.updated.push(item.clone()),
                (Before::Listed, None) => delta.removed.push(id.clone()),
                // The item came and went between the two.
                (Before::Absent, None) => {}
            }
        }
        delta
    }

    /// The ids that the delta changes.
    pub(super) fn changed(&self) -> impl Iterator<Item = (&ItemId, Before)> {
        let added = self.added.iter().map(|item| (&item.id, Before::Absent));
        let updated = self.updated.iter().map(|item| (&item.id, Before::Listed));
        let removed = self.removed.iter().map(|id| (id, Before::Listed));
        added.chain(updated).chain(removed)
    }

    /// How many ids the delta changes.
    pub(super) fn len(&self) -> usize {
        self.added.len() + self.updated.len() + self.removed.len()
    }
}

/// What brings a copy of a list up to date.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Update {
    /// The copy is current.
    Nothing,
    /// The changes since the copy.
    Delta(Delta),
    /// The whole list.
    Snapshot(Snapshot),
}
