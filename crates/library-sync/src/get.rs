//! The download of an item from start to end: choose, stage, fetch, commit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use tokio::time::timeout_at;
use tokio_util::sync::CancellationToken;

use crate::{
    Error, HashPrefix, ItemId, ManifestHash, Offer,
    choose::{Choice, choose},
    disk::{Origin, Stage, blocking},
    download::{Download, Halt},
    error::Result,
    identity::PeerId,
    index::{self, Item},
    library::State,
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
    /// Which of its contents. Default: that of the newest version.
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

pub(crate) async fn run(state: &State, mut request: Get) -> Result<Fetched> {
    request.wait = request.wait.min(MAX_WAIT);
    let cancel = state.stop.child_token();
    let _cancel_on_drop = cancel.clone().drop_guard();
    let deadline = Instant::now() + request.wait;
    sync::refresh(state, &request.id).await;
    let mut lists = state.lists.subscribe();
    loop {
        let item = state.index.lock(&request.id).await;
        let local = blocking({
            let (item, cancel) = (item.clone(), cancel.clone());
            move || {
                let local = item.rescan(&cancel)?.and_then(|scan| index::offer(&item.id, &scan));
                Ok((local, item.is_edited()?))
            }
        });
        let (local, is_edited) = local.await?;
        let offers = |lists: &crate::lists::Lists| -> Vec<Offer> {
            lists.holders(&request.id).map(|(_, offer)| offer.clone()).collect()
        };
        let remote = offers(&lists.borrow_and_update());
        match choose(local, is_edited, remote.clone(), request.manifest.as_ref()) {
            Choice::Keep(offer) => return Ok(Fetched::new(&offer, offer.size, Vec::new())),
            Choice::Fetch(offer) => match fetch(state, item, offer, &request, cancel.clone()).await
            {
                Ok(fetched) => return Ok(fetched),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Superseded) => continue,
            },
            Choice::Ambiguous(offers) => {
                let mut contents = state.list();
                contents.retain(|row| {
                    row.id == request.id
                        && offers.iter().any(|o| Some(o.manifest_hash) == row.manifest_hash)
                });
                return Err(Error::Ambiguous { id: request.id, contents });
            }
            Choice::Nothing => drop(item),
        }
        if timeout_at(deadline.into(), lists.wait_for(|now| offers(now) != remote)).await.is_err() {
            let detail = match remote.is_empty() {
                true => "no item of that id is listed",
                false => "it is listed, but not with that manifest hash",
            };
            let (id, waited) = (request.id, request.wait);
            return Err(Error::NoSource { id, waited, detail: detail.into() });
        }
    }
}

async fn fetch(
    state: &State,
    item: Arc<Item>,
    offer: Offer,
    request: &Get,
    cancel: CancellationToken,
) -> Result<Fetched, Halt> {
    let force = request.force;
    if !force {
        let item = item.clone();
        blocking(move || item.check_replaceable(Origin::Download)).await?;
    }
    let mut download = Download::start(state, &offer, request);
    let manifest = download.manifest().await?;
    let size = manifest.size();

    let staging = blocking({
        let (item, cancel) = (item.clone(), cancel.clone());
        move || {
            let (stage, mut missing) =
                Stage::open(&item.index.folder()?, &item.id, manifest, &cancel)?;
            if let Some(old) = item.index.get(&item.id) {
                missing = stage.fill_from(&stage.item, &old.manifest, missing, &cancel)?;
            }
            Ok((Arc::new(stage), missing))
        }
    });
    let (stage, missing) = staging.await?;
    let sources = download.chunks(&item, &stage, missing).await?;
    let committing = item.clone();
    blocking(move || committing.commit(&stage, Origin::Download, force, &cancel)).await?;
    Ok(Fetched::new(&offer, size, sources))
}

impl Fetched {
    fn new(offer: &Offer, bytes_total: u64, sources: Vec<Source>) -> Self {
        let (id, manifest_hash) = (offer.id.clone(), offer.manifest_hash);
        let bytes_fetched = sources.iter().map(|source| source.bytes).sum();
        Self { id, manifest_hash, bytes_total, bytes_fetched, sources }
    }
}
