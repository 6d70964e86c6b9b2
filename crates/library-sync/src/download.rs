//! Fetches one content of an item from the members that hold it: its manifest, and then its chunks.

mod transfer;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::{sync::watch, time::sleep};

use self::transfer::Transfer;
use crate::{
    Error, Get, Offer, Progress, Source,
    disk::{Stage, blocking},
    error::Result,
    identity::{PeerId, cbor},
    index::Item,
    library::State,
    manifest::{ChunkIndex, Manifest},
    membership::Outcome,
    progress::Meter,
    proto::Holder,
    proto::Lists,
    swarms::Content,
    transport::{LinkError, PeerAddr},
    wire::{ManifestBody, Request},
};

/// The pause after every holder has been asked for the manifest in vain.
const MANIFEST_PAUSE: Duration = Duration::from_millis(500);

/// Why a download ended early.
pub(crate) enum Halt {
    Failed(Error),
    /// Its content is no longer offered, and another that is no older is.
    Superseded,
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// While it exists, the item is listed as downloading.
pub(crate) struct Download<'a> {
    state: &'a State,
    offer: &'a Offer,
    content: Content,
    lists: watch::Receiver<Lists>,
    request: &'a Get,
    /// When it fails, unless something comes before.
    deadline: Instant,
    last_failure: String,
}

impl<'a> Download<'a> {
    pub(crate) fn start(state: &'a State, offer: &'a Offer, request: &'a Get) -> Self {
        state
            .downloads
            .send_modify(|all| _ = all.insert(offer.id.clone(), Meter::new(offer.clone())));
        state.reports.note_change();
        Self {
            state,
            offer,
            content: (offer.id.clone(), offer.manifest_hash),
            lists: state.lists.subscribe(),
            request,
            deadline: Instant::now() + request.wait,
            last_failure: "its sources are gone".into(),
        }
    }

    /// The manifest that has the offer's hash. It is not yet checked for what it would write.
    pub(crate) async fn manifest(&mut self) -> Result<Arc<Manifest>, Halt> {
        loop {
            let mut holders = self.holders();
            holders.sort_by_key(|holder| !holder.is_complete);
            for Holder { id: peer, .. } in holders {
                match self.manifest_from(peer).await? {
                    Ok(manifest) => return Ok(manifest.into()),
                    Err(failure) => self.last_failure = format!("{}: {failure}", peer.short()),
                }
            }
            self.check_deadline(true)?;
            sleep(MANIFEST_PAUSE).await;
        }
    }

    /// Fills the stage, and returns who sent how much.
    pub(crate) async fn chunks(
        &mut self,
        item: &Arc<Item>,
        stage: &Arc<Stage>,
        missing: Vec<ChunkIndex>,
    ) -> Result<Vec<Source>, Halt> {
        Transfer::new(self, item, stage).run(missing).await
    }

    async fn manifest_from(&self, peer: PeerId) -> Result<Result<Manifest, String>> {
        let ((id, hash), mut lists) = (self.content.clone(), self.state.lists.subscribe());
        let answer = tokio::select! {
            answer = ask(self.state, Request::Manifest { id, hash }, self.addr(peer)) => answer,
            _ = lists.wait_for(|lists| lists.addr(peer).is_none()) => Err("it is gone".into()),
        };
        let decode = move |body: Bytes| {
            let entries = cbor::decode::<ManifestBody>(&body).ok()?.entries.into_owned();
            drop(body);
            Some(Manifest::new(entries)).filter(|manifest| manifest.hash() == hash)
        };
        blocking(
            move || Ok(answer.and_then(|b| decode(b).ok_or("it sent a wrong manifest".into()))),
        )
        .await
    }

    /// As the registry ranks them, and then those that it does not know.
    fn holders(&mut self) -> Vec<Holder> {
        let mut listed = BTreeMap::new();
        for (addr, offer, is_complete) in self.lists.borrow_and_update().holders(&self.offer.id) {
            if offer.manifest_hash == self.offer.manifest_hash {
                listed.insert(addr.id(), Holder::new(addr.id(), is_complete));
            }
        }
        let registry = self.state.membership().registry();
        let records = registry.best_where(listed.len(), |record| listed.contains_key(&record.id));
        let mut holders = Vec::from_iter(records.into_iter().filter_map(|record| {
            let ping = Duration::from_secs_f64(record.ping_ms.unwrap_or(0.0).min(1e3) / 1e3);
            Some(Holder { ping, ..listed.remove(&record.id)? })
        }));
        holders.extend(listed.into_values());
        holders
    }

    fn addr(&self, peer: PeerId) -> PeerAddr {
        self.lists.borrow().addr(peer).cloned().unwrap_or_else(|| peer.into())
    }

    fn extend_deadline(&mut self) {
        self.deadline = Instant::now() + self.request.wait;
    }

    /// Notes whether it `is_waiting` for a source, and ends it if that has gone on for too long.
    fn check_deadline(&mut self, is_waiting: bool) -> Result<(), Halt> {
        self.state.catalog.borrow().check(&self.offer.id, self.offer.manifest_hash)?;
        // Its requests may stand in line behind those of the other downloads.
        let is_moving = |meter: &Meter| meter.read(Instant::now()).rate > 0;
        if !is_waiting && self.state.downloads.borrow().values().any(is_moving) {
            self.extend_deadline();
        }
        let left = self.deadline.saturating_duration_since(Instant::now());
        let kept = self.note(|progress| {
            progress.gives_up_in = is_waiting.then_some(left.as_secs_f64().ceil() as u64);
            progress.bytes_done
        });
        // Sources that fail in turn must not keep it going for ever.
        if !is_waiting && self.deadline.elapsed() < self.state.config.request_timeout {
            return Ok(());
        }
        let (lists, Offer { id, version, manifest_hash, size }) = (self.lists.borrow(), self.offer);
        let offers =
            || lists.holders(id).filter_map(|(_, offer, is_whole)| is_whole.then_some(offer));
        if self.request.manifest.is_none()
            && !BTreeSet::from_iter(offers().map(|offer| offer.manifest_hash))
                .contains(manifest_hash)
            && offers().any(|offer| offer.version.cmp_age(version).is_ge())
        {
            return Err(Halt::Superseded);
        } else if !left.is_zero() {
            return Ok(());
        }
        let detail =
            format!("{}; {kept} of {size} bytes are kept for the next try", self.last_failure);
        Err(Error::NoSource { id: id.clone(), waited: self.request.wait, detail }.into())
    }

    fn note<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        self.meter(|meter| change(&mut meter.progress))
    }

    fn note_bytes(&mut self, peer: PeerId, bytes: u64, now: Instant) {
        self.meter(|meter| meter.add(peer, bytes, now));
        self.extend_deadline();
    }

    fn meter<T>(&self, change: impl FnOnce(&mut Meter) -> T) -> T {
        let mut result = None;
        self.state.downloads.send_modify(|all| result = all.get_mut(&self.offer.id).map(change));
        result.expect("it is listed while it exists")
    }
}

impl Drop for Download<'_> {
    fn drop(&mut self) {
        self.state.downloads.send_modify(|all| _ = all.remove(&self.offer.id));
        self.state.swarms.with(&self.content, |part| {
            part.swarm.handle_stop();
            part.download = None;
        });
        self.state.reports.note_change();
    }
}

/// The body of a holder's answer, or why there is none.
fn ask(
    state: &State,
    request: Request,
    peer: PeerAddr,
) -> impl Future<Output = Result<Bytes, String>> + use<> {
    let (membership, patience) = (state.membership().clone(), state.config.request_timeout);
    async move {
        let answer = request.ask(membership.transport(), &peer, patience).await;
        match &answer {
            Err(LinkError::TimedOut) => membership.registry().report(peer.id(), Outcome::Timeout),
            Err(_) => membership.registry().report(peer.id(), Outcome::Failure),
            Ok(_) => {}
        }
        answer.map_err(|error| error.to_string())?.ok_or("it no longer has this content".into())
    }
}
