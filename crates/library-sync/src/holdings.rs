//! What this node holds: the items in its index, the downloads under way, and the catalog that says
//! which of them count.
//!
//! The list that the members get, the list that the user sees and the answers to requests are all
//! made from these three.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
};

use dunlin_transfer::{ManifestHash, internal::net::ProgressReader};

use crate::{
    catalog::LiveCatalog,
    index::CurrentIndex,
    item::{ItemId, Offer},
    reports::Reports,
    status::Progress,
};

/// The three things that decide what this node offers. Clones are cheap.
#[derive(Debug, Clone)]
pub(crate) struct Holdings {
    pub(crate) index: Arc<CurrentIndex>,
    pub(crate) catalog: Arc<LiveCatalog>,
    pub(crate) downloads: Arc<Downloads>,
}

impl Holdings {
    /// Whether this content is in the library, counts, and is not about to be replaced.
    pub(crate) fn serves(&self, id: &ItemId, hash: ManifestHash) -> bool {
        let Some(record) = self.index.get().records.get(id) else { return false };
        let Some(offer) = &record.offer else { return false };
        let is_being_replaced = self.downloads.incoming(id).is_some_and(|next| next != hash);
        offer.manifest_hash == hash && !is_being_replaced && self.catalog.get().allows(offer)
    }
}

#[derive(Debug)]
struct ActiveDownload {
    offer: Offer,
    progress: ProgressReader,
}

/// The downloads that are under way. An item has at most one, since a download holds its lock.
#[derive(Debug)]
pub(crate) struct Downloads {
    active: Mutex<BTreeMap<ItemId, ActiveDownload>>,
    reports: Arc<Reports>,
}

/// While this exists, its item is listed as downloading.
pub(crate) struct ListedDownload<'a> {
    downloads: &'a Downloads,
    id: ItemId,
}

impl Downloads {
    pub(crate) fn new(reports: Arc<Reports>) -> Self {
        Self { active: Mutex::default(), reports }
    }

    pub(crate) fn add(&self, offer: Offer, progress: ProgressReader) -> ListedDownload<'_> {
        let id = offer.id.clone();
        self.lock().insert(id.clone(), ActiveDownload { offer, progress });
        self.reports.note_change();
        ListedDownload { downloads: self, id }
    }

    /// What is being downloaded.
    pub(crate) fn offers(&self) -> Vec<Offer> {
        self.lock().values().map(|download| download.offer.clone()).collect()
    }

    /// How far each download has come.
    pub(crate) fn progress(&self) -> Vec<Progress> {
        let mut all = Vec::new();
        for (id, download) in self.lock().iter() {
            let progress = download.progress.borrow();
            all.push(Progress {
                id: id.clone(),
                bytes_total: progress.bytes_total,
                bytes_done: progress.bytes_done,
                bytes_saved: progress.bytes_saved,
                rate: progress.rate,
                sources: progress.sources.clone(),
                gives_up_in: progress.gives_up_in.map(|left| left.as_secs_f64().ceil() as u64),
            });
        }
        all
    }

    /// The content that is being downloaded for the item, if any is.
    fn incoming(&self, id: &ItemId) -> Option<ManifestHash> {
        Some(self.lock().get(id)?.offer.manifest_hash)
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<ItemId, ActiveDownload>> {
        self.active.lock().expect("no holder of the lock panics")
    }
}

impl Drop for ListedDownload<'_> {
    fn drop(&mut self) {
        self.downloads.lock().remove(&self.id);
        self.downloads.reports.note_change();
    }
}
