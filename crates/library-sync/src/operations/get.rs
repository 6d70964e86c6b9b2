//! The download of an item from start to end: choose a content, stage it, fetch it and commit it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dunlin_transfer::{
    ManifestHash, Source,
    internal::{
        manifest::{ChunkIndex, Manifest},
        net::Engine,
        proto::Patience,
        stage::Stage,
    },
};
use serde::{Deserialize, Serialize};
use tokio::time::timeout_at;

use super::{
    choose::{Choice, LocalCopy, choose},
    download::{Halt, ItemDownload, Target},
    replace::{check_replaceable, replace_content},
    table::{Operation, Operations, Turn},
};
use crate::{
    convention::{Origin, Receipt, staging},
    error::{Error, Result},
    holdings::Holdings,
    index::{LockedItem, Scanned},
    item::{HashPrefix, ItemId, Offer},
    lists::{ListSync, Lists, cluster_listing},
    reports::Reports,
    status::OperationKind,
};

/// What to download.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Get {
    /// The item.
    pub id: ItemId,
    /// Which of its contents. Default: the catalog's pin, or else that of the newest version.
    pub manifest: Option<HashPrefix>,
    /// Whether to replace an item that was made or edited here. `local/` stays in any case.
    pub force: bool,
    /// How long to wait whenever no source supplies anything. Default: 120 s.
    pub wait: Duration,
}

impl Get {
    /// The newest version of `id`.
    pub fn new(id: ItemId) -> Self {
        Self { id, manifest: None, force: false, wait: Duration::from_secs(120) }
    }
}

/// A download that has ended well.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fetched {
    /// The item.
    pub id: ItemId,
    /// The content that it now has.
    pub manifest_hash: ManifestHash,
    /// The bytes in its files.
    pub bytes_total: u64,
    /// How many of them came over the network. The rest were already here.
    pub bytes_fetched: u64,
    /// Who sent them.
    pub sources: Vec<Source>,
    /// Whether the item was written. If not, it was current.
    pub changed: bool,
}

impl Fetched {
    fn unchanged(offer: Offer) -> Self {
        Self {
            id: offer.id,
            manifest_hash: offer.manifest_hash,
            bytes_total: offer.size,
            bytes_fetched: 0,
            sources: Vec::new(),
            changed: false,
        }
    }
}

/// Carries out [`Get`] requests.
#[derive(Debug)]
pub(crate) struct Downloader {
    pub(crate) engine: Engine,
    pub(crate) holdings: Holdings,
    pub(crate) lists: Arc<ListSync>,
    pub(crate) reports: Arc<Reports>,
    pub(crate) request_timeout: Duration,
}

impl Downloader {
    pub(crate) async fn get(&self, operations: &Operations, request: Get) -> Result<Fetched> {
        let id = request.id.clone();
        let work = |operation| self.choose_and_fetch(operation, request);
        operations.run(&id, OperationKind::Get, work).await
    }

    async fn choose_and_fetch(&self, operation: Arc<Operation>, request: Get) -> Result<Fetched> {
        let request = self.apply_catalog(request).await?;
        let patience = Patience::new(request.wait, self.request_timeout);
        let deadline = Instant::now() + patience.wait();
        operation.unless_cancelled(self.lists.refresh(&request.id)).await?;

        // The choice is made anew when a download is superseded, or when the offers change while
        // there is nothing to choose.
        let mut lists = self.lists.watch();
        loop {
            let turn = operation.turn().await?;
            let local = turn.run(move |item| local_copy(item, request.force)).await?;
            let remote = offers(&lists.borrow_and_update(), &request);
            match choose(local, remote.clone(), request.manifest.as_ref()) {
                Choice::Keep(offer) => return Ok(Fetched::unchanged(offer)),
                Choice::Ambiguous(offers) => return Err(self.ambiguous(request.id, &offers)),
                Choice::Fetch(offer) => {
                    let target = Target { offer, is_exact: request.manifest.is_some(), patience };
                    match self.fetch(&operation, turn, target, request.force).await {
                        Ok(fetched) => return Ok(fetched),
                        Err(Halt::Failed(error)) => return Err(error),
                        Err(Halt::Superseded) => continue,
                    }
                }
                // Others may work on the item while this waits.
                Choice::Nothing => drop(turn),
            }

            let changed = lists.wait_for(|lists| offers(lists, &request) != remote);
            if operation.unless_cancelled(timeout_at(deadline.into(), changed)).await?.is_err() {
                let detail = match remote.is_empty() {
                    true => "no item of that id is listed",
                    false => "it is listed, but not with that manifest hash",
                };
                let waited = patience.wait();
                return Err(Error::NoSource { id: request.id, waited, detail: detail.into() });
            }
        }
    }

    /// Fails unless the catalog allows the request, and narrows it to the catalog's pin.
    async fn apply_catalog(&self, mut request: Get) -> Result<Get> {
        let catalog = self.holdings.catalog.reload().await;
        catalog.check_lists(&request.id)?;
        if let Some(pin) = catalog.pin(&request.id) {
            if request.manifest.is_some_and(|wanted| !wanted.matches(pin)) {
                return Err(Error::Pinned { id: request.id, pin });
            }
            request.manifest = Some(pin.into());
        }
        Ok(request)
    }

    /// Downloads one content, and makes it the item's.
    async fn fetch(
        &self,
        operation: &Operation,
        turn: Arc<Turn>,
        target: Target,
        force: bool,
    ) -> Result<Fetched, Halt> {
        let id = target.offer.id.clone();
        let manifest_hash = target.offer.manifest_hash;
        let here = turn.run(move |item| prepare(item, manifest_hash, force)).await?;

        let download =
            ItemDownload::start(target, &self.engine, &self.holdings, self.lists.watch()).await?;
        let manifest = match here.staged_manifest {
            Some(manifest) => manifest,
            None => operation.unless_cancelled(download.manifest()).await??,
        };
        // The size in the offer was only a member's word.
        let bytes_total = manifest.size();

        let old = here.old_manifest;
        let (stage, missing) = turn.run(move |item| open_stage(item, manifest, old)).await?;
        self.reports.counters().bytes_hashed += stage.bytes_hashed();
        let filling = download.chunks(stage.clone(), missing, turn.clone());
        let sources = operation.unless_cancelled(filling).await??;

        // The download lasts through the commit, so that members get the chunks without a pause.
        turn.run(move |item| replace_content(item, &stage, Origin::Download, force)).await?;
        drop(download);

        let bytes_fetched = sources.iter().map(|source| source.bytes).sum();
        Ok(Fetched { id, manifest_hash, bytes_total, bytes_fetched, sources, changed: true })
    }

    /// The error that lists the contents among which the user must choose.
    fn ambiguous(&self, id: ItemId, offers: &[Offer]) -> Error {
        let mut contents = cluster_listing(&self.holdings, &self.lists.watch().borrow());
        contents.retain(|row| {
            row.id == id
                && offers.iter().any(|offer| Some(offer.manifest_hash) == row.manifest_hash)
        });
        Error::Ambiguous { id, contents }
    }
}

/// The contents that members have all of. If none of those would do, it also has those that members
/// are downloading, since they may have all chunks between them.
fn offers(lists: &Lists, request: &Get) -> Vec<Offer> {
    let fits = |offer: &Offer| {
        request.manifest.as_ref().is_none_or(|wanted| wanted.matches(offer.manifest_hash))
    };
    let mut holders: Vec<_> = lists.holders(&request.id).collect();
    if holders.iter().any(|holder| holder.is_complete && fits(&holder.offer)) {
        holders.retain(|holder| holder.is_complete);
    }
    holders.into_iter().map(|holder| holder.offer).collect()
}

/// The content that is here, unless there is none or `force` is to replace it in any case.
fn local_copy(item: &LockedItem, force: bool) -> Result<Option<LocalCopy>> {
    let Some(Scanned { folder, scan }) = item.rescan()? else { return Ok(None) };
    let is_edited = match Receipt::load(&folder) {
        Ok(Some(receipt)) => receipt.manifest_hash != scan.manifest.hash(),
        Ok(None) => false,
        // A forced download writes a damaged receipt anew.
        Err(_) => force,
    };
    if is_edited && force {
        return Ok(None);
    }
    Ok(scan.offer(&item.id).map(|offer| LocalCopy { offer, is_edited }))
}

/// What the item's folder already has that a download can use.
struct AlreadyHere {
    /// The manifest of the content that is to be replaced.
    old_manifest: Option<Arc<Manifest>>,
    /// The new manifest, from an earlier try.
    staged_manifest: Option<Manifest>,
}

/// Fails before anything is fetched if the download could not be committed.
fn prepare(item: &LockedItem, hash: ManifestHash, force: bool) -> Result<AlreadyHere> {
    let old = item.rescan()?;
    if !force && let Some(old) = &old {
        check_replaceable(old, Origin::Download)?;
    }
    Ok(AlreadyHere {
        old_manifest: old.map(|old| old.scan.manifest.clone()),
        staged_manifest: staging::manifest(&item.library()?, &item.id, hash),
    })
}

/// Opens the stage, and copies into it the chunks that the `old` content has. It also returns the
/// chunks that are still missing.
fn open_stage(
    item: &LockedItem,
    manifest: Manifest,
    old: Option<Arc<Manifest>>,
) -> Result<(Arc<Stage>, Vec<ChunkIndex>)> {
    let (stage, mut missing) =
        staging::open(&item.library()?, &item.id, Arc::new(manifest), &item.cancel)?;
    if let Some(old) = old {
        missing = stage.fill_from(stage.parent(), &old, missing, &item.cancel)?;
    }
    Ok((Arc::new(stage), missing))
}
