//! Fetches a manifest and its chunks from all members that have them, as the [`Scheduler`] says.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use bytes::Bytes;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{sleep, sleep_until},
};

use crate::{
    Error, Get, Offer, Source,
    disk::{Stage, blocking},
    error::Result,
    identity::{PeerId, cbor},
    index::Item,
    library::State,
    lists::Lists,
    manifest::{ChunkIndex, Manifest},
    membership::{Conduct, Outcome},
    schedule::{REST, Scheduler},
    transport::{LinkError, PeerAddr},
    wire::{ManifestBody, Request},
};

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
    lists: watch::Receiver<Lists>,
    request: &'a Get,
    /// When it fails, unless something comes before.
    deadline: Instant,
    last_failure: String,
}

/// The end of a request for chunks: those that were wrong, or why none came.
type Answer = (PeerId, Vec<ChunkIndex>, Result<Vec<ChunkIndex>, String>);

impl<'a> Download<'a> {
    pub(crate) fn start(state: &'a State, offer: &'a Offer, request: &'a Get) -> Self {
        state.downloads.send_modify(|all| _ = all.insert(offer.id.clone(), offer.clone()));
        state.reports.note_change();
        let (lists, deadline) = (state.lists.subscribe(), Instant::now() + request.wait);
        Self { state, offer, lists, request, deadline, last_failure: "its sources are gone".into() }
    }

    /// The manifest that has the offer's hash. It is not yet checked for what it would write.
    pub(crate) async fn manifest(&mut self) -> Result<Arc<Manifest>, Halt> {
        let (id, hash) = (self.offer.id.clone(), self.offer.manifest_hash);
        loop {
            for (peer, addr) in self.sources() {
                let request = Request::Manifest { id: id.clone(), hash };
                let failure = match ask(self.state, self.offer, request, addr).await {
                    Ok(body) => match blocking(move || Ok(decode_manifest(&body))).await? {
                        Some(manifest) if manifest.hash() == hash => return Ok(manifest.into()),
                        _ => "it sent a wrong manifest".into(),
                    },
                    Err(failure) => failure,
                };
                self.last_failure = format!("{}: {failure}", peer.short());
            }
            self.check_deadline()?;
            sleep(REST).await;
        }
    }

    /// Fills the stage, and returns who sent how much.
    pub(crate) async fn chunks(
        &mut self,
        item: &Arc<Item>,
        stage: &Arc<Stage>,
        missing: Vec<ChunkIndex>,
    ) -> Result<Vec<Source>, Halt> {
        let lengths: Vec<_> = stage.manifest.places().iter().map(|at| at.chunk.len()).collect();
        let bytes_in =
            |chunks: &[ChunkIndex]| chunks.iter().map(|c| lengths[*c] as u64).sum::<u64>();
        let mut scheduler = Scheduler::new(lengths.clone(), missing);
        let (mut requests, mut received) = (JoinSet::new(), BTreeMap::new());
        let (membership, mut sources) = (self.state.membership(), self.sources());
        self.deadline = Instant::now() + self.request.wait;
        while !scheduler.is_done() {
            let now = Instant::now();
            scheduler.handle_sources(sources.keys().copied());
            while let Some((peer, chunks)) = scheduler.poll_request(now) {
                requests.spawn(self.request(sources[&peer].clone(), chunks, item, stage));
            }
            // Sources that fail in turn must not keep it going for ever.
            if requests.is_empty() || now > self.deadline + self.state.config.request_timeout {
                self.check_deadline()?;
            }
            let wake = scheduler.poll_timeout(now).unwrap_or(now + REST);
            tokio::select! {
                Some(outcome) = requests.join_next() => match outcome.or(Err(Error::Stopped))?? {
                    (peer, chunks, Ok(wrong)) => {
                        scheduler.handle_answer(peer, &wrong);
                        *received.entry(peer).or_default() += bytes_in(&chunks) - bytes_in(&wrong);
                        self.deadline = Instant::now() + self.request.wait;
                        if wrong.is_empty() {
                            membership.registry().report(peer, Outcome::Success);
                        } else {
                            membership.registry().report(peer, Outcome::Failure);
                            membership.report(peer, Conduct::Invalid);
                            self.last_failure = format!("{} sent wrong bytes", peer.short());
                            tracing::warn!("{} of {}", self.last_failure, self.offer.id);
                        }
                    }
                    (peer, chunks, Err(failure)) => {
                        scheduler.handle_failure(peer, &chunks, Instant::now());
                        self.last_failure = format!("{}: {failure}", peer.short());
                    }
                },
                Ok(()) = self.lists.changed() => sources = self.sources(),
                () = sleep_until(wake.into()) => {}
            }
        }
        received.retain(|_, bytes| *bytes > 0);
        Ok(received.into_iter().map(|(id, bytes)| Source { id, bytes }).collect())
    }

    /// Asks for chunks and stages them. Only a failure on this node is an error.
    fn request(
        &self,
        peer: PeerAddr,
        chunks: Vec<ChunkIndex>,
        item: &Arc<Item>,
        stage: &Arc<Stage>,
    ) -> impl Future<Output = Result<Answer>> + use<> {
        let (id, hash) = (self.offer.id.clone(), self.offer.manifest_hash);
        let request = Request::Chunks { id, hash, chunks: chunks.clone() };
        let answer = ask(self.state, self.offer, request, peer.clone());
        let (item, stage, transport) =
            (item.clone(), stage.clone(), self.state.transport().clone());
        async move {
            let (bytes, id, from) = (answer.await, item.id.clone(), peer.id());
            let answer: Answer = blocking(move || {
                let _held_while_writing = item;
                let wrong = match bytes {
                    Ok(bytes) => Ok(stage.write(&chunks, &bytes)?),
                    Err(failure) => Err(failure),
                };
                Ok((from, chunks, wrong))
            })
            .await?;
            // Its disk may have changed them without its knowing.
            if let Some(chunks) = answer.2.clone().ok().filter(|wrong| !wrong.is_empty()) {
                Request::Wrong { id, hash, chunks }.ask(&transport, &peer, REST).await.ok();
            }
            Ok(answer)
        }
    }

    fn sources(&mut self) -> BTreeMap<PeerId, PeerAddr> {
        let lists = self.lists.borrow_and_update();
        let holders = lists.holders(&self.offer.id);
        let sources = holders.filter(|(_, offer)| offer.manifest_hash == self.offer.manifest_hash);
        sources.map(|(addr, _)| (addr.id(), addr.clone())).collect()
    }

    fn check_deadline(&self) -> Result<(), Halt> {
        let lists = self.lists.borrow();
        let offers = || lists.holders(&self.offer.id).map(|(_, offer)| offer);
        if self.request.manifest.is_none()
            && offers().all(|offer| offer.manifest_hash != self.offer.manifest_hash)
            && offers().any(|offer| offer.version.cmp_age(&self.offer.version).is_ge())
        {
            return Err(Halt::Superseded);
        }
        if Instant::now() < self.deadline {
            return Ok(());
        }
        let detail = format!("{}; what was fetched is kept for the next try", self.last_failure);
        Err(Error::NoSource { id: self.offer.id.clone(), waited: self.request.wait, detail }.into())
    }
}

impl Drop for Download<'_> {
    fn drop(&mut self) {
        self.state.downloads.send_modify(|all| _ = all.remove(&self.offer.id));
        self.state.reports.note_change();
    }
}

/// The body of a source's answer, or why there is none. It gives up once the source is not listed.
fn ask(
    state: &State,
    offer: &Offer,
    request: Request,
    peer: PeerAddr,
) -> impl Future<Output = Result<Bytes, String>> + use<> {
    let (membership, patience) = (state.membership().clone(), state.config.request_timeout);
    let (mut lists, id) = (state.lists.subscribe(), offer.id.clone());
    async move {
        let is_gone = |lists: &Lists| lists.holders(&id).all(|(addr, _)| addr.id() != peer.id());
        let answer = tokio::select! {
            answer = request.ask(membership.transport(), &peer, patience) => answer,
            _ = lists.wait_for(is_gone) => return Err("it is gone".into()),
        };
        match &answer {
            Err(LinkError::TimedOut) => membership.registry().report(peer.id(), Outcome::Timeout),
            Err(_) => membership.registry().report(peer.id(), Outcome::Failure),
            Ok(_) => {}
        }
        answer.map_err(|error| error.to_string())?.ok_or("it no longer has this content".into())
    }
}

fn decode_manifest(body: &[u8]) -> Option<Manifest> {
    cbor::decode(body).ok().map(|body: ManifestBody| Manifest::new(body.entries.into_owned()))
}
