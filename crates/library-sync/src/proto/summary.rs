//! A library's list of items as members tell it to each other: in brief, whole, or as a change.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    Availability, ItemId, ManifestHash, Offer, Version,
    hash::{Digest, Fields},
};

/// A list in a few bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub(crate) revision: u64,
    pub(crate) digest: Digest,
    pub(crate) items: usize,
}

/// One item as its holder has it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ItemSummary {
    pub(crate) id: ItemId,
    /// Its title in the holder's catalog.
    pub(crate) name: Option<String>,
    pub(crate) version: Version,
    pub(crate) size: u64,
    /// While it is downloading, this and the version are those of what is coming.
    pub(crate) manifest_hash: Option<ManifestHash>,
    pub(crate) downloaded: bool,
    pub(crate) installed: bool,
    pub(crate) availability: Availability,
}

impl ItemSummary {
    /// What its holder serves or is downloading, and whether it has all of that.
    pub(crate) fn holding(&self) -> Option<(Offer, bool)> {
        let manifest_hash =
            self.manifest_hash.filter(|_| self.availability != Availability::LocalOnly)?;
        let (id, version) = (self.id.clone(), self.version.clone());
        let offer = Offer { id, version, size: self.size, manifest_hash };
        Some((offer, self.availability == Availability::Ready))
    }

    /// What its holder has all of.
    pub(crate) fn offer(&self) -> Option<Offer> {
        self.holding().and_then(|(offer, is_complete)| is_complete.then_some(offer))
    }
}

/// A whole list, in the order of ids.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub(crate) items: Arc<[ItemSummary]>,
}

impl Snapshot {
    pub fn summary(&self, revision: u64) -> Summary {
        let mut fields = Fields::new("dunlin 1 library");
        for item in &*self.items {
            fields.bytes(item.id.as_str()).bytes(item.name.as_deref().unwrap_or_default());
            fields.bytes(item.version.as_str()).number(item.size);
            fields.bytes(item.manifest_hash.as_ref().map_or(&[][..], |hash| &hash.0.0));
            fields.bytes([item.downloaded.into(), item.installed.into(), item.availability as u8]);
        }
        Summary { revision, digest: fields.finish(), items: self.items.len() }
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        self.items.is_sorted_by(|a, b| a.id < b.id)
    }

    pub(crate) fn get(&self, id: &ItemId) -> Option<&ItemSummary> {
        Some(&self.items[self.items.binary_search_by(|item| item.id.cmp(id)).ok()?])
    }

    /// The list after `delta`, unless that is not the one that the delta promises.
    pub(crate) fn apply(&self, delta: &Delta) -> Option<Self> {
        let mut items = BTreeMap::from_iter(self.items.iter().map(|item| (&item.id, item)));
        delta.removed.iter().for_each(|id| _ = items.remove(id));
        items.extend(delta.added.iter().chain(&delta.updated).map(|item| (&item.id, item)));
        let next = Self { items: items.into_values().cloned().collect() };
        (next.summary(delta.to.revision) == delta.to).then_some(next)
    }
}

/// How a list changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    pub(crate) from: Summary,
    pub(crate) to: Summary,
    pub(crate) added: Vec<ItemSummary>,
    pub(crate) updated: Vec<ItemSummary>,
    pub(crate) removed: Vec<ItemId>,
}

impl Delta {
    /// `existed` has the ids that changed, each with whether it was listed before.
    pub(crate) fn new(
        from: Summary,
        to: Summary,
        existed: BTreeMap<&ItemId, bool>,
        now: &Snapshot,
    ) -> Self {
        let (added, updated, removed) = Default::default();
        let mut delta = Self { from, to, added, updated, removed };
        for (id, existed) in existed {
            match (existed, now.get(id)) {
                (false, Some(item)) => delta.added.push(item.clone()),
                (true, Some(item)) => delta.updated.push(item.clone()),
                (true, None) => delta.removed.push(id.clone()),
                (false, None) => {}
            }
        }
        delta
    }

    /// The ids that it changes, each with whether it was listed before.
    pub(crate) fn touched(&self) -> impl Iterator<Item = (&ItemId, bool)> {
        let old = self.updated.iter().map(|item| &item.id).chain(&self.removed);
        self.added.iter().map(|item| (&item.id, false)).chain(old.map(|id| (id, true)))
    }

    pub(crate) fn len(&self) -> usize {
        self.added.len() + self.updated.len() + self.removed.len()
    }
}

/// What brings a copy of a list up to date.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Update {
    Nothing,
    Delta(Delta),
    Snapshot(Snapshot),
}
