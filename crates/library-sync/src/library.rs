//! The handle that programs hold. It puts the parts together, and passes each call to one of them.

use std::{path::PathBuf, sync::Arc};

use dunlin_transfer::internal::{
    disk::Folder,
    net::{Engine, EngineServices},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    catalog::{Catalog, LiveCatalog},
    config::Config,
    discovery::Discovery,
    error::{Error, blocking},
    event::Events,
    holdings::{Downloads, Holdings},
    index::{CurrentIndex, LockedItem},
    item::{ItemId, Listing},
    lists::{self, ListSync, OwnList, Publisher, cluster_listing},
    operations::{
        Cancel, Cancelled, Downloader, Fetched, Get, Install, Installed, Operations, Remove,
        Removed, Share, Shared, Uninstall, Uninstalled, Verified, cancel, install, remove, share,
        verify,
    },
    reports::Reports,
    serving::{LibraryProvider, SWARM_SERVICE},
    status::{OperationKind, Status},
    transport::StartError,
};

/// This node's library, and its view of the others'. Clones are cheap, and dropping the last stops
/// it.
///
/// Operations on one item take turns. Dropping the future of one cancels it.
#[derive(Debug, Clone)]
pub struct Library {
    parts: Arc<Parts>,
}

/// Only the handle holds all of these. Each task and operation is given the ones that it uses.
#[derive(Debug)]
struct Parts {
    holdings: Holdings,
    own_list: OwnList,
    lists: Arc<ListSync>,
    engine: Engine,
    operations: Operations,
    downloader: Downloader,
    reports: Arc<Reports>,
    stop: CancellationToken,
    _stop_on_drop: DropGuard,
}

impl Library {
    /// Starts on the folder `root`, and offers its items as they are hashed. A folder that is
    /// missing is reported and tried again, not created. It must be called within a tokio runtime.
    pub fn spawn(
        discovery: &Discovery,
        root: impl Into<PathBuf>,
        config: Config,
    ) -> Result<Self, StartError> {
        // All that can fail comes before the first task is started.
        config.check()?;
        let membership = discovery.pubsub().membership();
        let services =
            EngineServices::register(membership.transport(), lists::SERVICE, SWARM_SERVICE)?;

        let stop = CancellationToken::new();
        let reports = Arc::new(Reports::new());
        let holdings = spawn_holdings(root.into(), &config, &reports, &stop);

        let own_list = OwnList::new(&reports);
        let publisher = Publisher {
            own_list: own_list.clone(),
            holdings: holdings.clone(),
            discovery: discovery.clone(),
            reports: reports.clone(),
            index_dir: config.index_dir.clone(),
        };
        let catalog = holdings.catalog.clone();
        spawn_until(&stop, async move {
            // The first list is published only once the catalog's file has been read.
            catalog.reload().await;
            tokio::join!(publisher.run(), catalog.follow_file());
        });

        let lists = Arc::new(ListSync::new(
            own_list.clone(),
            discovery.clone(),
            reports.clone(),
            config.refresh_timeout,
        ));
        spawn_until(&stop, lists.clone().run());

        let provider =
            Arc::new(LibraryProvider { holdings: holdings.clone(), lists: lists.clone() });
        let engine = Engine::spawn(membership, services, provider, &config.transfer(), &stop);
        let downloader = Downloader {
            engine: engine.clone(),
            holdings: holdings.clone(),
            lists: lists.clone(),
            reports: reports.clone(),
            request_timeout: config.request_timeout,
        };

        let parts = Parts {
            operations: Operations::new(holdings.index.clone(), reports.clone(), stop.clone()),
            downloader,
            holdings,
            own_list,
            lists,
            engine,
            reports,
            _stop_on_drop: stop.clone().drop_guard(),
            stop,
        };
        Ok(Self { parts: Arc::new(parts) })
    }

    /// Waits until what was interrupted has been recovered, and the items that have not changed
    /// since the last run are offered. The others follow as they are hashed.
    pub async fn ready(&self) {
        self.parts.stop.run_until_cancelled(self.parts.own_list.when_current(|_| ())).await;
    }

    /// The library's folder.
    pub fn root(&self) -> PathBuf {
        self.parts.holdings.index.get().root.clone()
    }

    /// How the library stands.
    pub fn status(&self) -> Status {
        let index = self.parts.holdings.index.get();
        let summary = self.parts.own_list.summary();
        let mut counters = *self.parts.reports.counters();
        counters.bytes_served = self.parts.engine.bytes_served();
        Status {
            path: index.root.clone(),
            problem: index.problem(),
            revision: summary.map_or(0, |summary| summary.revision),
            items: summary.map_or(0, |summary| summary.items),
            scanning: index.scanning(),
            is_watched: index.is_watched(),
            operations: self.parts.operations.active(),
            downloads: self.parts.holdings.downloads.progress(),
            counters,
        }
    }

    /// Every item in the cluster: a row for each id and content, by id and then newest first.
    pub fn list(&self) -> Vec<Listing> {
        cluster_listing(&self.parts.holdings, &self.parts.lists.watch().borrow())
    }

    /// The changes from now on. To miss none, call this before reading the state.
    pub fn events(&self) -> Events {
        self.parts.reports.events(self.parts.stop.clone())
    }

    /// Makes a folder an item, and returns once it is offered. A folder outside the library is
    /// copied in and left as it is. If this is cancelled, the item is wholly old or wholly new.
    pub async fn share(&self, request: Share) -> Result<Shared, Error> {
        let shared =
            share::run(&self.parts.operations, self.root(), &self.parts.holdings.catalog, request);
        let shared = shared.await?;
        self.ready().await;
        Ok(shared)
    }

    /// Downloads an item or updates it. If this fails or is cancelled, the old content stays, and
    /// what was fetched is kept for the next try.
    pub async fn get(&self, request: Get) -> Result<Fetched, Error> {
        self.parts.downloader.get(&self.parts.operations, request).await
    }

    /// Unpacks a downloaded item into its `local/`, or brings that up to date. What the user added
    /// or changed there is carried over. If this fails, the old install stays.
    pub async fn install(&self, request: Install) -> Result<Installed, Error> {
        let work = move |item: &LockedItem| install::install(item, request.unlimited);
        self.parts.operations.run_blocking(&request.id, OperationKind::Install, work).await
    }

    /// Deletes an item's `local/`.
    pub async fn uninstall(&self, request: Uninstall) -> Result<Uninstalled, Error> {
        let work = move |item: &LockedItem| install::uninstall(item, request.force);
        self.parts.operations.run_blocking(&request.id, OperationKind::Uninstall, work).await
    }

    /// Deletes the whole folder of an item that is downloaded and not installed.
    pub async fn remove(&self, request: Remove) -> Result<Removed, Error> {
        let catalog = self.parts.holdings.catalog.reload().await;
        let work = move |item: &LockedItem| remove::run(item, request.force, &catalog);
        self.parts.operations.run_blocking(&request.id, OperationKind::Remove, work).await
    }

    /// Hashes all of an item again.
    pub async fn verify(&self, id: ItemId) -> Result<Verified, Error> {
        self.parts.operations.run_blocking(&id, OperationKind::Verify, verify::run).await
    }

    /// Cancels the operations on an item, and returns once they have ended.
    pub async fn cancel(&self, request: Cancel) -> Result<Cancelled, Error> {
        cancel::run(&self.parts.operations, request).await
    }

    /// Makes another folder the library, unless an operation is under way. The old one is left as
    /// it is.
    pub async fn switch(&self, root: impl Into<PathBuf>) -> Result<Status, Error> {
        let root = root.into();
        let check_is_readable = move || {
            Folder::open(&root)?.names()?;
            Ok(root)
        };
        self.parts.operations.switch_library(blocking(check_is_readable).await?)?;
        self.ready().await;
        Ok(self.status())
    }

    /// Has only the items in `catalog` count, until the next edit of any [`Config::catalog_file`].
    pub fn set_catalog(&self, catalog: Catalog) {
        self.parts.holdings.catalog.set(catalog);
    }

    /// Stops serving and ends the operations under way, for every clone. It returns once they have
    /// ended, so their futures must still be polled, or be dropped.
    pub async fn shutdown(&self) {
        self.parts.stop.cancel();
        self.parts.operations.idle().await;
    }
}

fn spawn_holdings(
    root: PathBuf,
    config: &Config,
    reports: &Arc<Reports>,
    stop: &CancellationToken,
) -> Holdings {
    let index = CurrentIndex::spawn(root, config.clone(), reports.clone(), stop.clone());
    let catalog =
        LiveCatalog::new(config.catalog.clone(), config.catalog_file.clone(), reports.clone());
    Holdings {
        index: Arc::new(index),
        catalog: Arc::new(catalog),
        downloads: Arc::new(Downloads::new(reports.clone())),
    }
}

fn spawn_until(stop: &CancellationToken, task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(stop.clone().run_until_cancelled_owned(task));
}
