//! The download of an item from start to end: choose, stage, fetch, commit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use tokio::time::timeout_at;

use crate::{
    Error, HashPrefix, ItemId, ManifestHash, Offer,
    choose::{Choice, choose},
    disk::{Origin, Receipt, Stage, blocking},
    download::{Download, Halt},
    error::Result,
    identity::PeerId,
    index::Item,
    item,
    library::State,
    operation::Operation,
    proto::Lists,
    sync,
};

/// Any longer wait counts as this one, which keeps deadlines within the clock's range.
const MAX_WAIT: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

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

/// One member's part in a download.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Source {
    /// The member.
    pub id: PeerId,
    /// The verified bytes that it sent.
    pub bytes: u64,
}

pub(crate) async fn run(
    state: &State,
    operation: Arc<Operation>,
    mut request: Get,
) -> Result<Fetched> {
    request.wait = request.wait.min(MAX_WAIT);
    if let Some(pin) = state.current_catalog().await.check_lists(&request.id)?
        && request.manifest.replace(pin.into()).is_some_and(|wanted| !wanted.matches(pin))
    {
        return Err(Error::Pinned { id: request.id, pin });
    }
    let deadline = Instant::now() + request.wait;
    operation.unless_cancelled(sync::refresh(state, &request.id)).await?;
    let mut lists = state.lists.subscribe();
    loop {
        let item = operation.lock().await?;
        let (local, is_edited) = on_disk(&item, move |item| local(item, request.force)).await?;
        let local = local.filter(|_| !(is_edited && request.force));
        let offers = |lists: &Lists| offers(lists, &request);
        let remote = offers(&lists.borrow_and_update());
        match choose(local, is_edited, remote.clone(), request.manifest.as_ref()) {
            Choice::Keep(offer) => return Ok(Fetched::new(&offer, offer.size, Vec::new())),
            Choice::Fetch(offer) => match fetch(state, &operation, item, offer, &request).await {
                Ok(fetched) => return Ok(fetched),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Superseded) => continue,
            },
            Choice::Ambiguous(offers) => {
                let mut contents = item::list(state);
                contents.retain(|row| {
                    row.id == request.id
                        && offers.iter().any(|o| Some(o.manifest_hash) == row.manifest_hash)
                });
                return Err(Error::Ambiguous { id: request.id, contents });
            }
            Choice::Nothing => drop(item),
        }
        let changed = timeout_at(deadline.into(), lists.wait_for(|now| offers(now) != remote));
        if operation.unless_cancelled(changed).await?.is_err() {
            let detail = match remote.is_empty() {
                true => "no item of that id is listed",
                false => "it is listed, but not with that manifest hash",
            };
            let (id, waited) = (request.id, request.wait);
            return Err(Error::NoSource { id, waited, detail: detail.into() });
        }
    }
}

/// What members have all of. If none of that would do, also what they are downloading, since they may
/// have all of it between them.
fn offers(lists: &Lists, request: &Get) -> Vec<Offer> {
    let fits =
        |offer: &Offer| request.manifest.as_ref().is_none_or(|m| m.matches(offer.manifest_hash));
    let is_offered =
        lists.holders(&request.id).any(|(_, offer, is_whole)| is_whole && fits(&offer));
    let holders = lists.holders(&request.id).filter(|(.., is_whole)| *is_whole || !is_offered);
    holders.map(|(_, offer, _)| offer).collect()
}

/// What is here, and whether that differs from what the last commit wrote. With `force`, so it does
/// if the receipt cannot be read, which the download then writes anew.
fn local(item: &Item, force: bool) -> Result<(Option<Offer>, bool)> {
    let Some((folder, scan)) = item.rescan()? else { return Ok((None, false)) };
    let differs = |receipt: Receipt| receipt.manifest_hash != scan.manifest.hash();
    Ok((scan.offer(&item.id), Receipt::load(&folder).map_or(force, |r| r.is_some_and(differs))))
}

async fn fetch(
    state: &State,
    operation: &Operation,
    item: Arc<Item>,
    offer: Offer,
    request: &Get,
) -> Result<Fetched, Halt> {
    let (force, hash) = (request.force, offer.manifest_hash);
    let prepare = move |item: &Item| {
        let old = item.rescan()?;
        if let Some((folder, scan)) = old.as_ref().filter(|_| !force) {
            item.check_replaceable(folder, scan, Origin::Download)?;
        }
        let cached = Stage::manifest_of(&item.index.folder()?, &item.id, hash);
        Ok((old.map(|(_, scan)| scan.manifest.clone()), cached))
    };
    let (old, cached) = on_disk(&item, prepare).await?;
    let mut download = Download::start(state, &offer, request);
    let manifest = match cached {
        Some(manifest) => Arc::new(manifest),
        None => operation.unless_cancelled(download.manifest()).await??,
    };
    let size = manifest.size();

    let open = move |item: &Item| {
        let (stage, mut missing) =
            Stage::open(&item.index.folder()?, &item.id, manifest, &item.cancel)?;
        if let Some(old) = old {
            missing = stage.fill_from(&stage.item, &old, missing, &item.cancel)?;
        }
        Ok((Arc::new(stage), missing))
    };
    let (stage, missing) = on_disk(&item, open).await?;
    state.reports.count(|counters| counters.bytes_hashed += stage.bytes_hashed);
    let sources = operation.unless_cancelled(download.chunks(&item, &stage, missing)).await??;
    on_disk(&item, move |item| item.commit(&stage, Origin::Download, force)).await?;
    Ok(Fetched { changed: true, ..Fetched::new(&offer, size, sources) })
}

async fn on_disk<T: Send + 'static>(
    item: &Arc<Item>,
    work: impl FnOnce(&Item) -> Result<T> + Send + 'static,
) -> Result<T> {
    let item = item.clone();
    blocking(move || work(&item)).await
}

impl Fetched {
    fn new(offer: &Offer, bytes_total: u64, sources: Vec<Source>) -> Self {
        let (id, manifest_hash) = (offer.id.clone(), offer.manifest_hash);
        let bytes_fetched = sources.iter().map(|source| source.bytes).sum();
        Self { id, manifest_hash, bytes_total, bytes_fetched, sources, changed: false }
    }
}
