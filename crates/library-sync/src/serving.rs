//! Tells the transfer's engine what this library serves.
//!
//! The engine names content by a label and a hash. A library uses the item's id as the label.

use std::sync::Arc;

use dunlin_transfer::internal::{
    disk::Folder,
    net::{Content, ContentProvider, ProviderAnswer},
    scan::Scan,
};

use crate::{
    holdings::Holdings,
    identity::{PeerId, cbor},
    item::{ItemId, Offer},
    lists::{ListRequest, ListSync},
};

/// The service that carries the messages of the libraries' swarms.
pub(crate) const SWARM_SERVICE: &str = "dunlin/swarm/1";

/// The engine's name for an offer.
pub(crate) fn content_of(offer: &Offer) -> Content {
    Content { label: offer.id.to_string(), hash: offer.manifest_hash }
}

/// The item that a peer means. There is none if the label is no id, so it can never be a path.
fn id_of(content: &Content) -> Option<ItemId> {
    content.label.parse().ok()
}

#[derive(Debug)]
pub(crate) struct LibraryProvider {
    pub(crate) holdings: Holdings,
    pub(crate) lists: Arc<ListSync>,
}

impl ContentProvider for LibraryProvider {
    fn serves(&self, content: &Content) -> bool {
        id_of(content).is_some_and(|id| self.holdings.serves(&id, content.hash))
    }

    fn scan(&self, content: &Content) -> Option<Arc<Scan>> {
        if !self.serves(content) {
            return None;
        }
        // The item may have been scanned anew since the check above.
        let scan = self.holdings.index.get().scan_to_serve(&id_of(content)?)?;
        (scan.manifest.hash() == content.hash).then_some(scan.content)
    }

    fn folder(&self, content: &Content) -> Option<Folder> {
        let library = self.holdings.index.get().folder().ok()?;
        library.child(id_of(content)?.as_str()).ok()
    }

    fn report_changed(&self, content: &Content, path: &str) {
        if let Some(id) = id_of(content) {
            self.holdings.index.get().mark_stale(&id, path);
        }
    }

    fn may_relay(&self, content: &Content) -> bool {
        let catalog = self.holdings.catalog.get();
        id_of(content).is_some_and(|id| catalog.check(&id, content.hash).is_ok())
    }

    /// Requests for the list of items come on the same service as those for content.
    fn other_request(self: Arc<Self>, from: PeerId, frame: &[u8]) -> Option<ProviderAnswer> {
        let request: ListRequest = cbor::decode(frame).ok()?;
        Some(Box::pin(async move { self.lists.answer(from, request).await }))
    }
}
