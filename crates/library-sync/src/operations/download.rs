//! Runs the transfer's download of one content, and adds what only a library knows: who holds the
//! content, whether the catalog still allows it, and whether a newer one has taken its place.

use std::{sync::Arc, time::Duration};

use dunlin_transfer::{
    Source,
    internal::{
        manifest::{ChunkIndex, Manifest},
        net::{DownloadError, DownloadHandle, Engine, KnownHolder, WriteGuard},
        proto::Patience,
        stage::Stage,
    },
};
use tokio::{sync::watch, time::sleep};

use crate::{
    catalog::LiveCatalog,
    error::Error,
    holdings::{Holdings, ListedDownload},
    item::Offer,
    lists::Lists,
    serving::content_of,
};

/// How often the lists and the catalog are looked at.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// Why a download ended early.
pub(super) enum Halt {
    Failed(Error),
    /// Its content is no longer offered, and another that is no older is.
    Superseded,
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// What is to be downloaded.
pub(super) struct Target {
    pub(super) offer: Offer,
    /// Whether the user or the catalog named this very content, so that no other will do.
    pub(super) is_exact: bool,
    pub(super) patience: Patience,
}

/// While this exists, the item is listed as downloading.
pub(super) struct ItemDownload<'a> {
    target: Target,
    handle: DownloadHandle,
    lists: watch::Receiver<Lists>,
    catalog: &'a LiveCatalog,
    _listed: ListedDownload<'a>,
}

impl<'a> ItemDownload<'a> {
    pub(super) async fn start(
        target: Target,
        engine: &Engine,
        holdings: &'a Holdings,
        lists: watch::Receiver<Lists>,
    ) -> Result<Self, Error> {
        let offer = &target.offer;
        let holders = holders_of(offer, &lists.borrow());
        let started = engine.download(content_of(offer), offer.size, target.patience, holders);
        let handle = started.await.map_err(|error| explain(error, &target))?;
        let listed = holdings.downloads.add(offer.clone(), handle.progress().clone());
        Ok(Self { target, handle, lists, catalog: &holdings.catalog, _listed: listed })
    }

    /// Fetches the manifest that has the offer's hash. It is not yet checked for what it would write.
    pub(super) async fn manifest(&self) -> Result<Manifest, Halt> {
        self.supervise(self.handle.manifest()).await
    }

    /// Fills the stage, and returns who sent how much.
    pub(super) async fn chunks(
        &self,
        stage: Arc<Stage>,
        missing: Vec<ChunkIndex>,
        guard: WriteGuard,
    ) -> Result<Vec<Source>, Halt> {
        self.supervise(self.handle.chunks(stage, missing, guard)).await
    }

    /// Waits for one step of the download, unless the library finds a reason to end it first.
    async fn supervise<T>(
        &self,
        step: impl Future<Output = Result<T, DownloadError>>,
    ) -> Result<T, Halt> {
        let result = tokio::select! {
            biased;
            result = step => result,
            halt = self.review_until_halt() => return Err(halt),
        };
        match result {
            Ok(value) => Ok(value),
            // With a short wait, the download can give up between two reviews.
            Err(DownloadError::NoSource(_)) if self.is_superseded() => Err(Halt::Superseded),
            Err(error) => Err(explain(error, &self.target).into()),
        }
    }

    /// Keeps the download's holders up to date, until there is a reason to end it.
    async fn review_until_halt(&self) -> Halt {
        let offer = &self.target.offer;
        let mut lists = self.lists.clone();
        lists.mark_changed();
        loop {
            if let Err(error) = self.catalog.get().check(&offer.id, offer.manifest_hash) {
                return error.into();
            }
            // While chunks come, the download goes on: other downloaders may have all of them.
            let is_stalled = self.handle.progress().borrow().is_stalled;
            if is_stalled && self.is_superseded() {
                return Halt::Superseded;
            }
            if lists.has_changed().unwrap_or(false) {
                let holders = holders_of(offer, &lists.borrow_and_update());
                self.handle.set_holders(holders).await;
            }
            sleep(REVIEW_INTERVAL).await;
        }
    }

    /// Whether nobody has all of this content any more, and somebody has one that will do as well.
    fn is_superseded(&self) -> bool {
        let wanted = &self.target.offer;
        let lists = self.lists.borrow();
        let complete = lists.holders(&wanted.id).filter(|holder| holder.is_complete);
        let offers: Vec<Offer> = complete.map(|holder| holder.offer).collect();

        let is_offered = offers.iter().any(|offer| offer.manifest_hash == wanted.manifest_hash);
        let has_successor =
            offers.iter().any(|offer| offer.version.cmp_age(&wanted.version).is_ge());
        !self.target.is_exact && !is_offered && has_successor
    }
}

/// The members that have this very content, or are downloading it.
fn holders_of(offer: &Offer, lists: &Lists) -> Vec<KnownHolder> {
    let mut holders = Vec::new();
    for holder in lists.holders(&offer.id) {
        if holder.offer.manifest_hash == offer.manifest_hash {
            holders
                .push(KnownHolder { addr: holder.addr.clone(), is_complete: holder.is_complete });
        }
    }
    holders
}

fn explain(error: DownloadError, target: &Target) -> Error {
    let id = target.offer.id.clone();
    match error {
        DownloadError::NoSource(gave_up) => {
            Error::NoSource { id, waited: target.patience.wait(), detail: gave_up.detail() }
        }
        DownloadError::AlreadyRunning => Error::Busy { id },
        DownloadError::Disk(error) => error.into(),
    }
}
