//! An item as its holder offers it, and as the cluster's list shows it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{ItemId, ManifestHash, Version, library::State};

/// One content of an item, which some member has all of.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Offer {
    /// The item.
    pub id: ItemId,
    /// What its sentinel says.
    pub version: Version,
    /// The bytes in its files.
    pub size: u64,
    /// Its content.
    pub manifest_hash: ManifestHash,
}

/// One row of the cluster's list: an id with one of its contents.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listing {
    /// The item.
    pub id: ItemId,
    /// Its title in this node's catalog or a holder's, or else its id.
    pub name: String,
    /// What its sentinel says.
    pub version: Version,
    /// The bytes in its files.
    pub size: u64,
    /// Its content. An item that is only installed has none.
    pub manifest_hash: Option<ManifestHash>,
    /// Whether this node has this content.
    pub downloaded: bool,
    /// Whether this node's item has a `local/` folder.
    pub installed: bool,
    /// Whether it can be had.
    pub availability: Availability,
    /// How many other members have all of it.
    pub sources: usize,
}

/// Whether an item can be had.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Availability {
    /// This node or another offers all of it.
    Ready,
    /// This node is downloading it.
    Downloading,
    /// Nobody offers it. It is here, but is only installed or is not in the catalog.
    LocalOnly,
}

impl Listing {
    fn new(id: &ItemId, offer: Option<&Offer>) -> Self {
        Self {
            id: id.clone(),
            name: id.to_string(),
            version: offer.map(|offer| offer.version.clone()).unwrap_or_default(),
            size: offer.map_or(0, |offer| offer.size),
            manifest_hash: offer.map(|offer| offer.manifest_hash),
            downloaded: false,
            installed: false,
            availability: Availability::LocalOnly,
            sources: 0,
        }
    }
}

pub(crate) fn list(state: &State) -> Vec<Listing> {
    let (catalog, mut rows) = (state.catalog.borrow().clone(), BTreeMap::new());
    let mut update = |id: &ItemId, offer: Option<&Offer>, change: &dyn Fn(&mut Listing)| {
        let key = (id.clone(), offer.map(|offer| offer.manifest_hash));
        change(rows.entry(key).or_insert_with(|| Listing::new(id, offer)));
    };
    for item in state.lists.borrow().items() {
        let Some(offer) = item.offer() else { continue };
        update(&item.id, Some(&offer), &|row| {
            (row.sources, row.availability) = (row.sources + 1, Availability::Ready);
            item.name.iter().for_each(|name| row.name.clone_from(name));
        });
    }
    for (id, record) in state.index().records().iter() {
        update(id, record.offer.as_ref(), &|row| {
            (row.downloaded, row.installed) = (record.offer.is_some(), record.installed);
            if record.offer.as_ref().is_some_and(|offer| catalog.allows(offer)) {
                row.availability = Availability::Ready;
            }
        });
    }
    for (id, meter) in state.downloads.borrow().iter() {
        update(id, Some(&meter.offer), &|row| row.availability = Availability::Downloading);
    }
    let named = |row: Listing| Listing { name: catalog.title(&row.id).unwrap_or(row.name), ..row };
    let mut rows = Vec::from_iter(rows.into_values().map(named));
    rows.sort_by(|a, b| a.id.cmp(&b.id).then_with(|| b.version.cmp_age(&a.version)));
    rows
}
