//! Drives the [`Ledger`]: each change gets a revision, which is stored, broadcast and announced.

use std::{collections::BTreeMap, fs, path::PathBuf, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::{
    Availability, Event, ItemId, Offer,
    discovery::internal::DiscoveryExt,
    disk::blocking,
    identity::{
        cbor,
        internal::store::{self, Stored},
    },
    library::State,
    proto::{Delta, ItemSummary, Ledger, Snapshot, Summary},
    wire::{self, MAX_DELTA, SUMMARY_KEY},
};

/// Changes within this time share a revision.
const COALESCE: Duration = Duration::from_millis(50);
/// A broadcast that cannot take a delta within this time does without it.
const PATIENCE: Duration = Duration::from_millis(100);

/// The ledger, and how many of the reported changes it reflects.
#[derive(Debug)]
pub(crate) struct Published {
    pub(crate) ledger: Ledger,
    changes: u64,
}

#[derive(Serialize, Deserialize)]
struct Revision {
    summary: Summary,
}

impl Stored for Revision {
    const VERSION: u32 = 1;
}

pub(crate) async fn run(state: Arc<State>) {
    let path = state.config.index_dir.as_ref().map(|dir| dir.join("revision.json"));
    let mut stored = load(path.clone()).await;
    let mut changes = state.reports.changes.subscribe();
    loop {
        let index = state.index();
        index.stop.run_until_cancelled(index.is_ready.subscribe().wait_for(|is| *is)).await;
        let (seen, is_local) = (*changes.borrow_and_update(), state.reports.take_local_change());
        let (snapshot, mut delta, mut summary) = (snapshot(&state), None, None);
        state.published.send_modify(|published| {
            let new = || Published { ledger: Ledger::new(stored, snapshot.clone()), changes: seen };
            let published = published.get_or_insert_with(new);
            (delta, published.changes) = (published.ledger.handle_items(snapshot), seen);
            summary = Some(published.ledger.summary());
        });
        if is_local {
            state.reports.send(Event::LocalLibraryChanged);
        }
        if let Some(summary) = summary {
            announce(&state, delta, summary).await;
            // After a crash in between, the revision is used twice, and the digest tells them apart.
            if stored.replace(summary) != Some(summary) {
                save(path.clone(), summary).await;
            }
        }
        changes.changed().await.ok();
        sleep(COALESCE).await;
    }
}

/// Waits until the ledger reflects all that has happened so far.
pub(crate) async fn with_ledger<T>(state: &State, read: impl FnOnce(&Ledger) -> T) -> T {
    let (changes, mut published) = (*state.reports.changes.borrow(), state.published.subscribe());
    let is_current = |now: &Option<Published>| now.as_ref().is_some_and(|p| p.changes >= changes);
    let current = published.wait_for(is_current).await.expect("the state holds the sender");
    read(&current.as_ref().expect("it was waited for").ledger)
}

/// The items that count, as they are now.
fn snapshot(state: &State) -> Snapshot {
    let (catalog, index, mut items) =
        (state.catalog.borrow().clone(), state.index(), BTreeMap::new());
    let summary = |id: &ItemId, offer: Option<&Offer>, availability| ItemSummary {
        id: id.clone(),
        name: catalog.title(id),
        version: offer.map(|offer| offer.version.clone()).unwrap_or_default(),
        size: offer.map_or(0, |offer| offer.size),
        manifest_hash: offer.map(|offer| offer.manifest_hash),
        downloaded: availability == Availability::Ready,
        installed: false,
        availability,
    };
    for (id, meter) in state.downloads.borrow().iter() {
        items.insert(id.clone(), summary(id, Some(&meter.offer), Availability::Downloading));
    }
    for (id, record) in index.records().iter().filter(|(id, _)| catalog.check_lists(id).is_ok()) {
        let item = items.entry(id.clone()).or_insert_with(|| match &record.offer {
            Some(offer) if catalog.allows(offer) => summary(id, Some(offer), Availability::Ready),
            _ => summary(id, None, Availability::LocalOnly),
        });
        item.installed = record.installed;
    }
    Snapshot { items: items.into_values().collect() }
}

/// A delta that is large or cannot go out is left for the members to fetch.
async fn announce(state: &State, delta: Option<Delta>, summary: Summary) {
    if let Some(delta) = delta.map(|delta| cbor::encode(&delta)).filter(|d| d.len() <= MAX_DELTA) {
        let (len, topic) = (delta.len(), wire::delta_topic());
        if let Ok(Ok(())) = timeout(PATIENCE, state.discovery.pubsub().publish(&topic, delta)).await
        {
            state.reports.count(|counters| counters.note_delta(len));
        }
    }
    state.discovery.set_label("library_rev", summary.revision.to_string());
    if let Err(error) = state.discovery.set_data(SUMMARY_KEY, cbor::encode(&summary)) {
        tracing::warn!("cannot announce the library: {error}");
    }
}

async fn load(path: Option<PathBuf>) -> Option<Summary> {
    let path = path?;
    blocking(move || Ok(store::load(&path)?)).await.ok()?.map(|Revision { summary }| summary)
}

async fn save(path: Option<PathBuf>, summary: Summary) {
    let Some(path) = path else { return };
    let saved = blocking(move || {
        path.parent().map(fs::create_dir_all);
        Ok(store::save(&path, &Revision { summary })?)
    });
    if let Err(error @ crate::Error::Store(_)) = saved.await {
        tracing::warn!("cannot keep the library's revision: {error}");
    }
}
