//! The list that a user sees: every content that is here or that a member offers.

use std::collections::BTreeMap;

use dunlin_transfer::ManifestHash;

use super::copies::Lists;
use crate::{
    holdings::Holdings,
    item::{Availability, ItemId, Listing, Offer},
};

/// A row for each id and content, by id and then the newest first.
pub(crate) fn cluster_listing(holdings: &Holdings, lists: &Lists) -> Vec<Listing> {
    let catalog = holdings.catalog.get();
    let mut rows = Rows::default();

    for item in lists.items().filter(|item| item.is_complete()) {
        let Some(offer) = item.content() else { continue };
        let row = rows.entry(&item.id, Some(&offer));
        row.sources += 1;
        row.availability = Availability::Ready;
        if let Some(name) = &item.name {
            row.name.clone_from(name);
        }
    }
    for (id, record) in holdings.index.get().records.all().iter() {
        let row = rows.entry(id, record.offer.as_ref());
        row.downloaded = record.offer.is_some();
        row.installed = record.installed;
        if record.offer.as_ref().is_some_and(|offer| catalog.allows(offer)) {
            row.availability = Availability::Ready;
        }
    }
    for offer in holdings.downloads.offers() {
        rows.entry(&offer.id, Some(&offer)).availability = Availability::Downloading;
    }

    let mut rows: Vec<Listing> = rows.0.into_values().collect();
    for row in &mut rows {
        // This node's own title for an item goes before that of any holder.
        if let Some(title) = catalog.title(&row.id) {
            row.name = title;
        }
    }
    rows.sort_by(|a, b| a.id.cmp(&b.id).then_with(|| b.version.cmp_age(&a.version)));
    rows
}

#[derive(Default)]
struct Rows(BTreeMap<(ItemId, Option<ManifestHash>), Listing>);

impl Rows {
    /// The row of this content. An item that is only installed has a row with no content.
    fn entry(&mut self, id: &ItemId, offer: Option<&Offer>) -> &mut Listing {
        let manifest_hash = offer.map(|offer| offer.manifest_hash);
        self.0.entry((id.clone(), manifest_hash)).or_insert_with(|| Listing {
            id: id.clone(),
            name: id.to_string(),
            version: offer.map(|offer| offer.version.clone()).unwrap_or_default(),
            size: offer.map_or(0, |offer| offer.size),
            manifest_hash,
            downloaded: false,
            installed: false,
            availability: Availability::LocalOnly,
            sources: 0,
        })
    }
}
