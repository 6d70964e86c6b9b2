//! Fills a stage as its [`Swarm`] says, and offers the chunks to others.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::Notify,
    task::JoinSet,
    time::{sleep_until, timeout},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Download, Halt, ask};
use crate::{
    Error, Source,
    disk::{Stage, blocking},
    error::Result,
    identity::PeerId,
    index::Item,
    manifest::ChunkIndex,
    membership::Conduct,
    proto::{self, RequestId, Swarm, Verdict},
    wire::Request,
};

/// What has come is synced and noted in the journal after this time,
const CHECKPOINT_TIME: Duration = Duration::from_secs(1);
/// or this many bytes. The disk then works while the network does, and little is left for the end.
const CHECKPOINT_BYTES: u64 = 32 << 20;
/// The least time between two rankings of the holders, and the most between two looks at the lists.
const RANKING_TIME: Duration = Duration::from_millis(100);
/// How long a sender has to take the news that its chunks were wrong.
const COMPLAINT_TIME: Duration = Duration::from_secs(1);

enum Ended {
    /// With the chunks that were wrong, or why none came.
    Request(RequestId, PeerId, Result<Vec<ChunkIndex>, String>),
    /// With the bytes that the journal vouches for.
    Checkpoint(u64),
    Cancelled,
}

pub(super) struct Transfer<'a, 'd> {
    download: &'a mut Download<'d>,
    item: &'a Arc<Item>,
    stage: &'a Arc<Stage>,
    tasks: JoinSet<Result<Ended>>,
    requests: HashMap<RequestId, DropGuard>,
    received: BTreeMap<PeerId, u64>,
    /// When the last checkpoint ended, unless one is under way.
    checkpoint: Option<Instant>,
}

impl<'a, 'd> Transfer<'a, 'd> {
    pub(super) fn new(
        download: &'a mut Download<'d>,
        item: &'a Arc<Item>,
        stage: &'a Arc<Stage>,
    ) -> Self {
        let (tasks, requests, received) = Default::default();
        Self { download, item, stage, tasks, requests, received, checkpoint: Some(Instant::now()) }
    }

    /// Returns who sent how much.
    pub(super) async fn run(mut self, missing: Vec<ChunkIndex>) -> Result<Vec<Source>, Halt> {
        let (state, wake) = (self.download.state, Arc::new(Notify::new()));
        let lengths = Vec::from_iter(self.stage.manifest.places().iter().map(|at| at.chunk.len()));
        let (total, lacking) = (self.stage.manifest.size(), self.bytes_in(&missing) as u64);
        self.download.note(|now| (now.bytes_total, now.bytes_done) = (total, total - lacking));
        state.swarms.with(&self.download.content, |part| {
            part.swarm.handle_start(lengths, &missing, rand::random());
            part.download = Some((self.stage.clone(), wake.clone()));
        });
        self.download.extend_deadline();
        self.download.lists.mark_changed();

        let mut next_ranking = Instant::now();
        while !self.swarm(|swarm| swarm.is_done()) {
            let now = Instant::now();
            if now >= next_ranking && self.download.lists.has_changed().unwrap_or(false) {
                let holders = self.download.holders();
                self.swarm(|swarm| swarm.handle_holders(holders, now));
                next_ranking = now + RANKING_TIME;
            }
            let until = self.advance(now)?;
            tokio::select! {
                Some(ended) = self.tasks.join_next() => self.end(ended.or(Err(Error::Stopped))??),
                () = wake.notified() => {}
                () = sleep_until(until.into()) => {}
            }
        }
        // A request that was overtaken may still be writing.
        self.judge();
        self.requests.clear();
        while let Some(ended) = self.tasks.join_next().await {
            ended.or(Err(Error::Stopped))??;
        }
        let sources = self.received.into_iter().map(|(id, bytes)| Source { id, bytes });
        Ok(sources.filter(|source| source.bytes > 0).collect())
    }

    /// Begins all that is due, and returns when to look again.
    fn advance(&mut self, now: Instant) -> Result<Instant, Halt> {
        if self.swarm(|swarm| swarm.poll_timeout()).is_some_and(|due| due <= now) {
            self.swarm(|swarm| swarm.handle_timeout(now));
        }
        self.judge();
        let throttle = &self.download.state.download_throttle;
        while throttle.ready_at() <= now
            && let Some(request) = self.swarm(|swarm| swarm.poll_request(throttle.burst(), now))
        {
            throttle.charge(self.bytes_in(&request.chunks), now);
            self.request(request);
        }
        self.save_if_due(now);
        self.download.check_deadline(self.swarm(|swarm| swarm.is_waiting()))?;
        let times = [self.swarm(|swarm| swarm.poll_timeout()), Some(throttle.ready_at())];
        Ok(times
            .into_iter()
            .flatten()
            .filter(|at| *at > now)
            .fold(now + RANKING_TIME, Instant::min))
    }

    fn judge(&mut self) {
        while let Some(verdict) = self.swarm(Swarm::poll_verdict) {
            match verdict {
                Verdict::Cancel(id) => _ = self.requests.remove(&id),
                Verdict::Judge(peer, outcome) => {
                    self.download.state.membership().registry().report(peer, outcome);
                }
            }
        }
    }

    /// Asks for chunks and stages them. Only a failure on this node is an error.
    fn request(&mut self, proto::Request { id: number, peer, chunks }: proto::Request) {
        let (state, (id, hash)) = (self.download.state, self.download.content.clone());
        let (addr, transport) = (self.download.addr(peer), state.transport().clone());
        let request = Request::Chunks { id: id.clone(), hash, chunks: chunks.clone() };
        let (answer, cancel) = (ask(state, request, addr.clone()), CancellationToken::new());
        self.requests.insert(number, cancel.clone().drop_guard());
        let (item, stage) = (self.item.clone(), self.stage.clone());
        self.tasks.spawn(async move {
            let bytes = match cancel.run_until_cancelled(answer).await {
                Some(Ok(bytes)) => bytes,
                Some(Err(failure)) => return Ok(Ended::Request(number, peer, Err(failure))),
                None => return Ok(Ended::Cancelled),
            };
            let wrong = blocking(move || {
                let _held_while_writing = item;
                stage.write(&chunks, &bytes)
            });
            let wrong = wrong.await?;
            // Its disk may have changed them without its knowing.
            if !wrong.is_empty() {
                let complaint = Request::Wrong { id, hash, chunks: wrong.clone() };
                timeout(COMPLAINT_TIME, complaint.ask(&transport, &addr, COMPLAINT_TIME))
                    .await
                    .ok();
            }
            Ok(Ended::Request(number, peer, Ok(wrong)))
        });
    }

    fn save_if_due(&mut self, now: Instant) {
        let (done, saved) = self.download.note(|now| (now.bytes_done, now.bytes_saved));
        let is_due =
            |last: &mut Instant| done - saved >= CHECKPOINT_BYTES || now >= *last + CHECKPOINT_TIME;
        if done > saved && self.checkpoint.take_if(is_due).is_some() {
            let has = self.swarm(|swarm| swarm.has().cloned()).unwrap_or_default();
            let (item, stage) = (self.item.clone(), self.stage.clone());
            self.tasks.spawn_blocking(move || {
                let _held_while_writing = item;
                stage.checkpoint(has).map(|()| Ended::Checkpoint(done))
            });
        }
    }

    fn end(&mut self, ended: Ended) {
        let now = Instant::now();
        match ended {
            Ended::Request(id, peer, Ok(wrong)) => {
                self.requests.remove(&id);
                let bytes = self.swarm(|swarm| swarm.handle_answer(id, &wrong, now));
                *self.received.entry(peer).or_default() += bytes;
                self.download.note_bytes(peer, bytes, now);
                let conduct = if wrong.is_empty() { Conduct::Valid } else { Conduct::Invalid };
                self.download.state.membership().report(peer, conduct);
                if !wrong.is_empty() {
                    self.download.last_failure = format!("{} sent wrong bytes", peer.short());
                    tracing::warn!("{} of {}", self.download.last_failure, self.item.id);
                }
            }
            Ended::Request(id, peer, Err(failure)) => {
                self.requests.remove(&id);
                self.swarm(|swarm| swarm.handle_failure(id, now));
                self.download.last_failure = format!("{}: {failure}", peer.short());
            }
            Ended::Checkpoint(bytes) => {
                self.download.note(|now| now.bytes_saved = bytes);
                self.checkpoint = Some(now);
            }
            Ended::Cancelled => {}
        }
    }

    fn swarm<T>(&self, work: impl FnOnce(&mut Swarm) -> T) -> T {
        self.download.state.swarms.with(&self.download.content, |part| work(&mut part.swarm))
    }

    fn bytes_in(&self, chunks: &[ChunkIndex]) -> usize {
        chunks.iter().map(|chunk| self.stage.manifest.places()[*chunk].chunk.len()).sum()
    }
}
