//! The handle that applications hold, and the state that its tasks share.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    ActiveOperation, Cancel, Cancelled, Catalog, Config, Counters, Error, Events, Fetched, Get,
    Install, Installed, ItemId, Listing, ManifestHash, OperationKind, Progress, Remove, Removed,
    Share, Shared, Uninstall, Uninstalled, Verified, cancel,
    catalog::CatalogFile,
    discovery::Discovery,
    disk::{Folder, blocking},
    event::Reports,
    get,
    index::{Index, Item},
    install, item,
    membership::Membership,
    operation::{Operation, Workplace},
    progress::Meter,
    proto::Lists,
    publish::{self, Published},
    remove, serve, share,
    swarms::{self, Swarms},
    sync,
    throttle::Throttle,
    transport::{StartError, Transport},
    verify, wire,
};

/// This node's library, and its view of the others'. Clones are cheap, and dropping the last stops
/// it.
///
/// Operations on one item take turns. Dropping the future of one cancels it.
#[derive(Debug, Clone)]
pub struct Library {
    state: Arc<State>,
    _stop_on_drop: Arc<DropGuard>,
}

/// How a library stands.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its folder.
    pub path: PathBuf,
    /// Why that cannot be read, if it cannot.
    pub problem: Option<String>,
    /// It rises with each change to the list of items that the other members get.
    pub revision: u64,
    /// How many items that list has.
    pub items: usize,
    /// How many items are being scanned or wait for it.
    pub scanning: usize,
    /// Whether the watcher covers all of it. If not, changes are found by frequent checks.
    pub is_watched: bool,
    /// What is under way.
    pub operations: Vec<ActiveOperation>,
    /// How far each download has come.
    pub downloads: Vec<Progress>,
    /// What it has done so far.
    pub counters: Counters,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) discovery: Discovery,
    pub(crate) config: Config,
    pub(crate) started: Instant,
    pub(crate) workplace: watch::Sender<Workplace>,
    pub(crate) catalog: watch::Sender<Catalog>,
    pub(crate) catalog_file: Option<CatalogFile>,
    pub(crate) published: watch::Sender<Option<Published>>,
    pub(crate) lists: watch::Sender<Lists>,
    pub(crate) downloads: watch::Sender<BTreeMap<ItemId, Meter>>,
    pub(crate) swarms: Swarms,
    pub(crate) upload_throttle: Throttle,
    pub(crate) download_throttle: Throttle,
    pub(crate) reports: Arc<Reports>,
    pub(crate) stop: CancellationToken,
}

impl State {
    pub(crate) fn index(&self) -> Arc<Index> {
        self.workplace.borrow().index.clone()
    }

    pub(crate) fn membership(&self) -> &Membership {
        self.discovery.pubsub().membership()
    }

    pub(crate) fn transport(&self) -> &Transport {
        self.membership().transport()
    }

    /// Whether this content is in the library, counts, and is not being replaced.
    pub(crate) fn serves(&self, id: &ItemId, hash: ManifestHash) -> bool {
        let offer = self.index().get(id).and_then(|record| record.offer.clone());
        let is_idle = self.downloads.borrow().get(id).is_none_or(|m| m.offer.manifest_hash == hash);
        is_idle
            && offer.is_some_and(|o| o.manifest_hash == hash && self.catalog.borrow().allows(&o))
    }

    /// The catalog, with any edit of its file taken in.
    pub(crate) async fn current_catalog(&self) -> Catalog {
        if let Some(file) = &self.catalog_file {
            file.reload(|catalog| self.set_catalog(catalog)).await;
        }
        self.catalog.borrow().clone()
    }

    fn set_catalog(&self, catalog: Catalog) {
        self.catalog.send_replace(catalog);
        self.reports.note_change();
    }
}

impl Library {
    /// Starts on the folder `root`, and offers its items as they are hashed. A folder that is
    /// missing is reported and tried again, not created. It must be called within a tokio runtime.
    pub fn spawn(
        discovery: &Discovery,
        root: impl Into<PathBuf>,
        config: Config,
    ) -> Result<Self, StartError> {
        config.check()?;
        let transport = discovery.pubsub().membership().transport();
        let (listener, channel) = (transport.listen(wire::SERVICE)?, swarms::channel(transport)?);
        let (stop, reports) = (CancellationToken::new(), Arc::new(Reports::new()));
        let index = Index::spawn(root.into(), &config, reports.clone(), stop.child_token());
        // Nothing counts until the file has been read.
        let catalog = config.catalog_file.as_ref().map(|_| Catalog::from_iter([]));
        let state = Arc::new(State {
            discovery: discovery.clone(),
            started: Instant::now(),
            workplace: watch::Sender::new(Workplace::new(index)),
            catalog: watch::Sender::new(catalog.unwrap_or_else(|| config.catalog.clone())),
            catalog_file: config.catalog_file.clone().map(CatalogFile::new),
            published: watch::Sender::default(),
            lists: watch::Sender::default(),
            downloads: watch::Sender::default(),
            swarms: Swarms::default(),
            upload_throttle: Throttle::new(config.upload_limit),
            download_throttle: Throttle::new(config.download_limit),
            config,
            reports,
            stop: stop.clone(),
        });
        let tasks = {
            let state = state.clone();
            async move {
                state.current_catalog().await;
                tokio::join!(publish::run(state.clone()), follow_catalog(&state));
            }
        };
        tokio::spawn(stop.clone().run_until_cancelled_owned(tasks));
        tokio::spawn(stop.clone().run_until_cancelled_owned(serve::run(state.clone(), listener)));
        tokio::spawn(stop.clone().run_until_cancelled_owned(sync::run(state.clone())));
        tokio::spawn(stop.clone().run_until_cancelled_owned(swarms::run(state.clone(), channel)));
        Ok(Self { _stop_on_drop: Arc::new(stop.drop_guard()), state })
    }

    /// Waits until what was interrupted has been recovered, and the items that have not changed
    /// since the last run are offered. The others follow as they are hashed.
    pub async fn ready(&self) {
        self.state.stop.run_until_cancelled(publish::with_ledger(&self.state, |_| ())).await;
    }

    /// The library's folder.
    pub fn root(&self) -> PathBuf {
        self.state.index().root.clone()
    }

    /// How it stands.
    pub fn status(&self) -> Status {
        let (state, index) = (&self.state, self.state.index());
        let summary = state.published.borrow().as_ref().map(|p| p.ledger.summary());
        let problem = index.problem.borrow().clone();
        let operations = state.workplace.borrow().active();
        let downloads = state.downloads.borrow().values().map(|m| m.read(Instant::now())).collect();
        Status {
            path: index.root.clone(),
            problem,
            revision: summary.map_or(0, |summary| summary.revision),
            items: summary.map_or(0, |summary| summary.items),
            scanning: index.scanning(),
            is_watched: index.is_watched(),
            operations,
            downloads,
            counters: state.reports.count(|counters| *counters),
        }
    }

    /// Every item in the cluster: a row for each id and content, by id and then newest first.
    pub fn list(&self) -> Vec<Listing> {
        item::list(&self.state)
    }

    /// The changes from now on. To miss none, call this before reading the state.
    pub fn events(&self) -> Events {
        self.state.reports.events(self.state.stop.clone())
    }

    /// Makes a folder an item, and returns once it is offered. A folder outside the library is
    /// copied in and left as it is. If this is cancelled, the item is wholly old or wholly new.
    pub async fn share(&self, request: Share) -> Result<Shared, Error> {
        let shared = share::run(&self.state, request).await?;
        self.ready().await;
        Ok(shared)
    }

    /// Downloads an item or updates it. If this fails or is cancelled, the old content stays, and
    /// what was fetched is kept for the next try.
    pub async fn get(&self, request: Get) -> Result<Fetched, Error> {
        let id = request.id.clone();
        let work = |operation| get::run(&self.state, operation, request);
        Operation::run(&self.state, &id, OperationKind::Get, work).await
    }

    /// Unpacks a downloaded item into its `local/`, or brings that up to date. What the user added
    /// or changed there is carried over. If this fails, the old install stays.
    pub async fn install(&self, request: Install) -> Result<Installed, Error> {
        let id = request.id.clone();
        self.work(&id, OperationKind::Install, move |item| install::install(item, &request)).await
    }

    /// Deletes an item's `local/`.
    pub async fn uninstall(&self, request: Uninstall) -> Result<Uninstalled, Error> {
        let id = request.id.clone();
        self.work(&id, OperationKind::Uninstall, move |item| install::uninstall(item, &request))
            .await
    }

    /// Deletes the whole folder of an item that is downloaded and not installed.
    pub async fn remove(&self, request: Remove) -> Result<Removed, Error> {
        let (id, catalog) = (request.id.clone(), self.state.current_catalog().await);
        let work = move |item: &Item| remove::remove(item, &request, &catalog);
        self.work(&id, OperationKind::Remove, work).await
    }

    /// Hashes all of an item again.
    pub async fn verify(&self, id: ItemId) -> Result<Verified, Error> {
        self.work(&id, OperationKind::Verify, verify::run).await
    }

    /// Cancels the operations on an item, and returns once they have ended.
    pub async fn cancel(&self, request: Cancel) -> Result<Cancelled, Error> {
        cancel::run(&self.state, request).await
    }

    /// Makes another folder the library, unless an operation is under way. The old one is left as
    /// it is.
    pub async fn switch(&self, root: impl Into<PathBuf>) -> Result<Status, Error> {
        let (state, root) = (&self.state, root.into());
        let folder =
            blocking(move || Folder::open(&root).and_then(|f| f.names().map(|_| f))).await?;
        let mut busy = None;
        state.workplace.send_modify(|workplace| {
            if workplace.index.root == folder.path() {
                return;
            }
            busy = workplace.active().into_iter().next();
            if busy.is_none() {
                let (root, reports) = (folder.path().to_owned(), state.reports.clone());
                let index = Index::spawn(root, &state.config, reports, state.stop.child_token());
                std::mem::replace(&mut workplace.index, index).stop.cancel();
                state.reports.note_local_change();
            }
        });
        if let Some(ActiveOperation { id, .. }) = busy {
            return Err(Error::Busy { id });
        }
        self.ready().await;
        Ok(self.status())
    }

    /// Has only the items in `catalog` count, until the next edit of any [`Config::catalog_file`].
    pub fn set_catalog(&self, catalog: Catalog) {
        self.state.set_catalog(catalog);
    }

    /// Stops serving and ends the operations under way, for every clone. It returns once they have
    /// ended, so their futures must still be polled, or be dropped.
    pub async fn shutdown(&self) {
        self.state.stop.cancel();
        self.state.workplace.subscribe().wait_for(|now| now.active().is_empty()).await.ok();
    }

    async fn work<T: Send + 'static>(
        &self,
        id: &ItemId,
        kind: OperationKind,
        work: impl FnOnce(&Item) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        Operation::run_blocking(&self.state, id, kind, work).await
    }
}

async fn follow_catalog(state: &State) {
    while state.catalog_file.is_some() {
        tokio::time::sleep(Duration::from_secs(1)).await;
        state.current_catalog().await;
    }
}
