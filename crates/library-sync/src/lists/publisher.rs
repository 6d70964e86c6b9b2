//! Drives the [`Ledger`]: each change gets a revision, which is broadcast, announced and stored.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    ledger::Ledger,
    summary::{Delta, ListedItem, Snapshot, Summary},
    wire::{MAX_DELTA, SUMMARY_KEY, delta_topic},
};
use crate::{
    discovery::{Discovery, internal::DiscoveryExt},
    error::{Error, blocking},
    event::Event,
    holdings::Holdings,
    identity::{
        cbor,
        internal::store::{self, Stored},
    },
    item::{Availability, ItemId, Offer},
    reports::Reports,
};

/// Changes within this time share a revision.
const COALESCE: Duration = Duration::from_millis(50);
/// If the broadcast cannot take a delta within this time, the members fetch the change instead.
const BROADCAST_TIMEOUT: Duration = Duration::from_millis(100);
/// The file in the index's folder that keeps the revision between runs.
const REVISION_FILE: &str = "revision.json";

#[derive(Debug)]
struct Published {
    ledger: Ledger,
    /// How many of the reported changes the ledger reflects.
    changes: u64,
}

#[derive(Serialize, Deserialize)]
struct Revision {
    summary: Summary,
}

impl Stored for Revision {
    const VERSION: u32 = 1;
}

/// This node's list, as it was last published. Clones are cheap.
#[derive(Debug, Clone)]
pub(crate) struct OwnList {
    /// There is nothing until the index is ready.
    published: watch::Sender<Option<Published>>,
    changes: watch::Receiver<u64>,
}

impl OwnList {
    pub(crate) fn new(reports: &Reports) -> Self {
        Self { published: watch::Sender::new(None), changes: reports.changes() }
    }

    /// The summary that was last published, if any was.
    pub(crate) fn summary(&self) -> Option<Summary> {
        Some(self.published.borrow().as_ref()?.ledger.summary())
    }

    /// Waits until the ledger reflects all that has happened so far, and then reads it.
    pub(crate) async fn when_current<T>(&self, read: impl FnOnce(&Ledger) -> T) -> T {
        let changes = *self.changes.borrow();
        let is_current = |published: &Option<Published>| {
            published.as_ref().is_some_and(|published| published.changes >= changes)
        };
        let mut receiver = self.published.subscribe();
        let published = receiver.wait_for(is_current).await.expect("`self` holds the sender");
        read(&published.as_ref().expect("it was waited for").ledger)
    }

    /// Gives the ledger the items as they are after so many `changes`. The first call makes the
    /// ledger, which goes on from the revision of the `last_run`.
    fn update(&self, items: Snapshot, changes: u64, last_run: Option<Summary>) -> Option<Delta> {
        let mut delta = None;
        self.published.send_modify(|published| match published {
            Some(published) => {
                delta = published.ledger.handle_items(items);
                published.changes = changes;
            }
            None => *published = Some(Published { ledger: Ledger::new(last_run, items), changes }),
        });
        delta
    }
}

/// The task that tells the members of each change to what this node holds.
pub(crate) struct Publisher {
    pub(crate) own_list: OwnList,
    pub(crate) holdings: Holdings,
    pub(crate) discovery: Discovery,
    pub(crate) reports: Arc<Reports>,
    /// Where the revision is kept between runs.
    pub(crate) index_dir: Option<PathBuf>,
}

impl Publisher {
    pub(crate) async fn run(self) {
        let mut stored = self.load_revision().await;
        let mut changes = self.reports.changes();
        loop {
            // A list that was published before the index is ready would lack items for a moment.
            self.holdings.index.get().ready().await;

            // The count is read before the items, so that the list reflects at least so many changes.
            let change_count = *changes.borrow_and_update();
            let has_local_change = self.reports.take_local_change();
            let delta = self.own_list.update(snapshot(&self.holdings), change_count, stored);
            let summary = self.own_list.summary().expect("the ledger has just been made");

            if has_local_change {
                self.reports.send(Event::LocalLibraryChanged);
            }
            if let Some(delta) = delta {
                self.broadcast(&delta).await;
            }
            self.announce(summary);
            // After a crash before this, the revision is used twice. The digest tells the two apart.
            if stored != Some(summary) {
                stored = Some(summary);
                self.save_revision(summary).await;
            }

            changes.changed().await.ok();
            sleep(COALESCE).await;
        }
    }

    /// A delta that is too large or cannot go out is left for the members to fetch.
    async fn broadcast(&self, delta: &Delta) {
        let bytes = cbor::encode(delta);
        let len = bytes.len();
        if len > MAX_DELTA {
            return;
        }
        let topic = delta_topic();
        let publish = self.discovery.pubsub().publish(&topic, bytes);
        if let Ok(Ok(())) = timeout(BROADCAST_TIMEOUT, publish).await {
            self.reports.count_delta(len);
        }
    }

    fn announce(&self, summary: Summary) {
        self.discovery.set_label("library_rev", summary.revision.to_string());
        if let Err(error) = self.discovery.set_data(SUMMARY_KEY, cbor::encode(&summary)) {
            tracing::warn!("cannot announce the library: {error}");
        }
    }

    async fn load_revision(&self) -> Option<Summary> {
        let path = self.index_dir.as_ref()?.join(REVISION_FILE);
        let revision: Revision = blocking(move || Ok(store::load(&path)?)).await.ok()??;
        Some(revision.summary)
    }

    async fn save_revision(&self, summary: Summary) {
        let Some(index_dir) = self.index_dir.clone() else { return };
        let saved = blocking(move || write_revision(&index_dir, summary)).await;
        if let Err(error @ Error::Store(_)) = saved {
            tracing::warn!("cannot keep the library's revision: {error}");
        }
    }
}

fn write_revision(index_dir: &Path, summary: Summary) -> Result<(), Error> {
    // If the folder cannot be made, the save fails and names the cause.
    fs::create_dir_all(index_dir).ok();
    Ok(store::save(&index_dir.join(REVISION_FILE), &Revision { summary })?)
}

/// The items that count, as they are now.
fn snapshot(holdings: &Holdings) -> Snapshot {
    let catalog = holdings.catalog.get();
    let listed = |id: &ItemId, offer: Option<&Offer>, availability| ListedItem {
        id: id.clone(),
        name: catalog.title(id),
        version: offer.map(|offer| offer.version.clone()).unwrap_or_default(),
        size: offer.map_or(0, |offer| offer.size),
        manifest_hash: offer.map(|offer| offer.manifest_hash),
        downloaded: availability == Availability::Ready,
        installed: false,
        availability,
    };

    // An id is listed once. During an update that is the new content, since the old is not served.
    let mut items = BTreeMap::new();
    for offer in holdings.downloads.offers() {
        items.insert(offer.id.clone(), listed(&offer.id, Some(&offer), Availability::Downloading));
    }
    for (id, record) in holdings.index.get().records.all().iter() {
        if !catalog.lists(id) {
            continue;
        }
        let item = items.entry(id.clone()).or_insert_with(|| match &record.offer {
            Some(offer) if catalog.allows(offer) => listed(id, Some(offer), Availability::Ready),
            _ => listed(id, None, Availability::LocalOnly),
        });
        item.installed = record.installed;
    }
    Snapshot { items: items.into_values().collect() }
}
