//! The handle that applications hold, and the state that its tasks share.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use tokio::sync::{mpsc, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    Availability, Config, Error, Fetched, Get, ItemId, Listing, Offer, Share, Shared,
    discovery::Discovery,
    get,
    index::{self, Index},
    lists::Lists,
    membership::Membership,
    serve, share, sync,
    transport::{ServiceTaken, Transport},
    wire,
};

/// How many items may wait to be scanned again. The periodic check finds any others.
const STALE_BACKLOG: usize = 16;

/// This node's library, and its view of the others'. Clones are cheap, and dropping the last stops
/// it.
#[derive(Debug, Clone)]
pub struct Library {
    state: Arc<State>,
    _stop_on_drop: Arc<DropGuard>,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) discovery: Discovery,
    pub(crate) config: Config,
    pub(crate) started: Instant,
    pub(crate) index: Arc<Index>,
    pub(crate) lists: watch::Sender<Lists>,
    pub(crate) downloads: watch::Sender<BTreeMap<ItemId, Offer>>,
    /// Items that were found changed while they were served.
    pub(crate) stale: mpsc::Sender<ItemId>,
    pub(crate) stop: CancellationToken,
}

impl State {
    pub(crate) fn list(&self) -> Vec<Listing> {
        let mut rows = BTreeMap::new();
        let mut update = |offer: &Offer, change: &dyn Fn(&mut Listing)| {
            let key = (offer.id.clone(), offer.manifest_hash);
            change(rows.entry(key).or_insert_with(|| Listing::of(offer.clone())));
        };
        for offer in self.lists.borrow().offers() {
            update(offer, &|row| row.sources += 1);
        }
        for offer in self.downloads.borrow().values() {
            update(offer, &|row| row.availability = Availability::Downloading);
        }
        let mut local_only = Vec::new();
        for (id, scan) in self.index.items.borrow().iter() {
            match index::offer(id, scan) {
                Some(offer) => {
                    update(&offer, &|row| (row.downloaded, row.installed) = (true, scan.installed));
                }
                None => local_only.extend(scan.installed.then(|| Listing::local_only(id.clone()))),
            }
        }
        let mut rows: Vec<_> = rows.into_values().chain(local_only).collect();
        rows.sort_by(|a, b| a.id.cmp(&b.id).then_with(|| b.version.cmp_age(&a.version)));
        rows
    }

    pub(crate) fn membership(&self) -> &Membership {
        self.discovery.pubsub().membership()
    }

    pub(crate) fn transport(&self) -> &Transport {
        self.membership().transport()
    }
}

impl Library {
    /// Starts on the folder `root`, and offers its items as they are hashed. A folder that is
    /// missing is logged and tried again, not created. It must be called within a tokio runtime.
    pub fn spawn(
        discovery: &Discovery,
        root: impl Into<PathBuf>,
        config: Config,
    ) -> Result<Self, ServiceTaken> {
        let (stale, stale_items) = mpsc::channel(STALE_BACKLOG);
        let state = Arc::new(State {
            discovery: discovery.clone(),
            config,
            started: Instant::now(),
            index: Arc::new(Index::new(root.into())),
            lists: watch::Sender::default(),
            downloads: watch::Sender::default(),
            stale,
            stop: CancellationToken::new(),
        });
        let listener = state.transport().listen(wire::SERVICE)?;
        let stop = || state.stop.clone();
        tokio::spawn(stop().run_until_cancelled_owned(serve::run(state.clone(), listener)));
        tokio::spawn(stop().run_until_cancelled_owned(sync::run(state.clone())));
        let checks = crate::check::run(state.clone(), stale_items);
        tokio::spawn(stop().run_until_cancelled_owned(checks));
        Ok(Self { _stop_on_drop: Arc::new(stop().drop_guard()), state })
    }

    /// The library's folder.
    pub fn root(&self) -> &Path {
        &self.state.index.root
    }

    /// Every item in the cluster: a row for each id and content, by id and then newest first.
    pub fn list(&self) -> Vec<Listing> {
        self.state.list()
    }

    /// Makes a folder an item, and returns once it is offered. A folder outside the library is
    /// copied in and left as it is. If this is cancelled, the item is wholly old or wholly new.
    pub async fn share(&self, request: Share) -> Result<Shared, Error> {
        self.until_stopped(share::run(&self.state, request)).await
    }

    /// Downloads an item or updates it. If this fails or is cancelled, the old content stays, and
    /// what was fetched is kept for the next try.
    pub async fn get(&self, request: Get) -> Result<Fetched, Error> {
        self.until_stopped(get::run(&self.state, request)).await
    }

    /// Stops serving and ends the operations under way, for every clone.
    pub fn shutdown(&self) {
        self.state.stop.cancel();
    }

    async fn until_stopped<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.state.stop.run_until_cancelled(work).await.unwrap_or(Err(Error::Stopped))
    }
}
