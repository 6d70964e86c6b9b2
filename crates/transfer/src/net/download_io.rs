//! The I/O of one download: the requests and the disk writes that its state machine asks for.
//!
//! Each request and each checkpoint is a task. The driver hands the task's result back to the state
//! machine, so nothing here decides anything.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use tokio::{sync::watch, task::JoinSet};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    client::{Client, Failure},
    command::{DownloadError, KnownHolder, NewDownload, ReplyTo, WriteGuard},
    throttle::Throttle,
};
use crate::{
    disk::{DiskError, blocking},
    identity::PeerId,
    manifest::{ChunkIndex, ChunkSet, Manifest},
    membership::Conduct,
    proto::{Action, ChunkRequest, Download, Holder, Progress, RequestId, Source, Swarm},
    stage::Stage,
    transport::PeerAddr,
};

/// A longer round trip counts as this one when requests are sized.
const MAX_PING: Duration = Duration::from_secs(1);

/// How one of a download's tasks has ended.
#[derive(Debug)]
pub(super) enum Finished {
    Manifest {
        peer: PeerId,
        result: Result<Manifest, Failure>,
    },
    /// All chunks of the request but the `wrong` ones are staged.
    Answered {
        id: RequestId,
        peer: PeerId,
        wrong: Vec<ChunkIndex>,
    },
    Failed {
        id: RequestId,
        failure: Failure,
    },
    Checkpoint,
    Cancelled,
}

/// What the download's handle is waiting for.
#[derive(Debug)]
enum Awaited {
    Nothing,
    Manifest(ReplyTo<Manifest>),
    Chunks { guard: WriteGuard, reply: ReplyTo<Vec<Source>> },
}

#[derive(Debug)]
pub(super) struct DownloadIo {
    client: Client,
    holders: BTreeMap<PeerId, KnownHolder>,
    progress: watch::Sender<Progress>,
    abandoned: CancellationToken,
    awaited: Awaited,
    /// There is a stage from the time that chunks are fetched.
    stage: Option<Arc<Stage>>,
    /// Only a failure on this node is an error here.
    tasks: JoinSet<Result<Finished, DiskError>>,
    /// Dropping one of these guards cancels its request.
    requests: HashMap<RequestId, DropGuard>,
    manifest_request: Option<DropGuard>,
}

/// The commands of the download's handle.
impl DownloadIo {
    pub(super) fn start(client: Client, new: NewDownload, swarm: &mut Swarm, now: Instant) -> Self {
        swarm.handle_start(new.progress.borrow().bytes_total, new.patience, now);
        let mut download = Self {
            client,
            holders: BTreeMap::new(),
            progress: new.progress,
            abandoned: new.abandoned,
            awaited: Awaited::Nothing,
            stage: None,
            tasks: JoinSet::new(),
            requests: HashMap::new(),
            manifest_request: None,
        };
        download.set_holders(new.holders, swarm, now);
        download
    }

    pub(super) fn set_holders(&mut self, known: Vec<KnownHolder>, swarm: &mut Swarm, now: Instant) {
        self.holders = known.into_iter().map(|holder| (holder.addr.id(), holder)).collect();
        swarm.handle_holders(self.ranked_holders(), now);
    }

    pub(super) fn fetch_manifest(
        &mut self,
        reply: ReplyTo<Manifest>,
        swarm: &mut Swarm,
        now: Instant,
    ) {
        self.awaited = Awaited::Manifest(reply);
        machine(swarm).handle_find_manifest();
        swarm.handle_holders(self.ranked_holders(), now);
    }

    pub(super) fn fetch_chunks(
        &mut self,
        stage: Arc<Stage>,
        missing: &[ChunkIndex],
        guard: WriteGuard,
        reply: ReplyTo<Vec<Source>>,
        swarm: &mut Swarm,
        now: Instant,
    ) {
        let lengths = stage.manifest().places().iter().map(|place| place.chunk.len()).collect();
        swarm.handle_stage(lengths, missing, rand::random(), now);
        swarm.handle_holders(self.ranked_holders(), now);
        self.stage = Some(stage);
        self.awaited = Awaited::Chunks { guard, reply };
    }

    /// The holders as the registry ranks them, and then those that it does not know.
    fn ranked_holders(&self) -> Vec<Holder> {
        let mut unranked: BTreeMap<PeerId, Holder> = BTreeMap::new();
        for (&id, known) in &self.holders {
            unranked.insert(id, Holder::new(id, known.is_complete));
        }
        let registry = self.client.membership.registry();
        let records = registry.best_where(unranked.len(), |peer| unranked.contains_key(&peer.id));

        let mut ranked = Vec::new();
        for record in records {
            let Some(holder) = unranked.remove(&record.id) else { continue };
            let ping_seconds = record.ping_ms.unwrap_or(0.0) / 1000.0;
            let ping = Duration::from_secs_f64(ping_seconds.min(MAX_PING.as_secs_f64()));
            ranked.push(Holder { ping, ..holder });
        }
        ranked.extend(unranked.into_values());
        ranked
    }
}

/// Carrying out what the state machine asks for, in the order of its contract.
impl DownloadIo {
    /// Does what is due before the requests for chunks.
    pub(super) fn before_requests(&mut self, swarm: &mut Swarm, now: Instant) {
        if swarm.poll_timeout().is_some_and(|due| due <= now) {
            swarm.handle_timeout(now);
        }
        while let Some(action) = swarm.poll_action() {
            match action {
                Action::Cancel(id) => {
                    self.requests.remove(&id);
                }
                Action::Report(peer, outcome) => {
                    self.client.membership.registry().report(peer, outcome);
                }
            }
        }
        if let Some(peer) = machine(swarm).poll_manifest_request(now) {
            self.spawn_manifest_request(peer);
        }
    }

    /// Makes one request for chunks if the state machine has one, and returns whether it had.
    pub(super) fn request_chunks(
        &mut self,
        swarm: &mut Swarm,
        throttle: &mut Throttle,
        now: Instant,
    ) -> bool {
        let Some((stage, guard)) = self.writable_stage() else { return false };
        let Some(request) = swarm.poll_request(throttle.burst(), now) else { return false };
        throttle.charge(stage.manifest().bytes_in(&request.chunks), now);
        self.spawn_chunk_request(request, stage, guard);
        true
    }

    /// Does what is due after the requests. `has_traffic` is whether any download is receiving.
    pub(super) fn after_requests(
        &mut self,
        swarm: &mut Swarm,
        has_traffic: bool,
        now: Instant,
    ) -> Result<(), DownloadError> {
        let machine = machine(swarm);
        if has_traffic {
            machine.handle_traffic(now);
        }
        if let Some(chunks) = machine.poll_checkpoint(now) {
            self.spawn_checkpoint(chunks);
        }
        self.progress.send_replace(machine.progress(now));
        if let Some(gave_up) = machine.poll_failure(now) {
            return Err(DownloadError::NoSource(gave_up));
        }

        if machine.is_done() {
            self.requests.clear();
            // A request that was overtaken may still be writing, and the caller will move the files.
            if self.tasks.is_empty()
                && let Awaited::Chunks { guard, reply } = self.take_awaited()
            {
                drop(guard);
                reply.send(Ok(machine.sources())).ok();
            }
        }
        Ok(())
    }

    /// Tells the caller that the download has failed, and stops its tasks.
    pub(super) fn fail(mut self, error: DownloadError) {
        match self.take_awaited() {
            Awaited::Nothing => {}
            Awaited::Manifest(reply) => {
                reply.send(Err(error)).ok();
            }
            Awaited::Chunks { guard, reply } => {
                drop(guard);
                drop(self);
                reply.send(Err(error)).ok();
            }
        }
    }

    fn spawn_manifest_request(&mut self, peer: PeerId) {
        let client = self.client.clone();
        let addr = self.addr(peer);
        let cancel = CancellationToken::new();
        self.manifest_request = Some(cancel.clone().drop_guard());
        self.tasks.spawn(async move {
            match cancel.run_until_cancelled(client.manifest(&addr)).await {
                Some(result) => Ok(Finished::Manifest { peer, result }),
                None => Ok(Finished::Cancelled),
            }
        });
    }

    fn spawn_chunk_request(&mut self, request: ChunkRequest, stage: Arc<Stage>, guard: WriteGuard) {
        let ChunkRequest { id, peer, chunks } = request;
        let client = self.client.clone();
        let addr = self.addr(peer);
        let cancel = CancellationToken::new();
        self.requests.insert(id, cancel.clone().drop_guard());

        // The task holds the guard only while it writes. A task that is aborted is dropped a moment
        // later, and must not keep the caller's lock until then.
        let guard = Arc::downgrade(&guard);
        self.tasks.spawn(async move {
            let answer = client.chunks(&addr, chunks.clone());
            let bytes = match cancel.run_until_cancelled(answer).await {
                Some(Ok(bytes)) => bytes,
                Some(Err(failure)) => return Ok(Finished::Failed { id, failure }),
                None => return Ok(Finished::Cancelled),
            };
            let Some(guard) = guard.upgrade() else { return Ok(Finished::Cancelled) };
            let write = move || {
                let _held_while_writing = guard;
                stage.write(&chunks, &bytes)
            };
            let wrong = blocking(write).await?;
            if !wrong.is_empty() {
                client.report_wrong(&addr, wrong.clone()).await;
            }
            Ok(Finished::Answered { id, peer, wrong })
        });
    }

    fn spawn_checkpoint(&mut self, chunks: ChunkSet) {
        let Some((stage, guard)) = self.writable_stage() else { return };
        self.tasks.spawn_blocking(move || {
            let _held_while_writing = guard;
            stage.checkpoint(chunks)?;
            Ok(Finished::Checkpoint)
        });
    }

    /// The stage, for as long as the caller waits for it to be filled.
    fn writable_stage(&self) -> Option<(Arc<Stage>, WriteGuard)> {
        let Awaited::Chunks { guard, .. } = &self.awaited else { return None };
        Some((self.stage.clone()?, guard.clone()))
    }

    fn take_awaited(&mut self) -> Awaited {
        mem::replace(&mut self.awaited, Awaited::Nothing)
    }

    fn addr(&self, peer: PeerId) -> PeerAddr {
        self.holder_addr(peer).unwrap_or_else(|| peer.into())
    }
}

/// Taking in the results of the tasks.
impl DownloadIo {
    /// The result of a task that has ended. While there are no tasks, it is pending.
    pub(super) fn poll_finished(&mut self, cx: &mut Context) -> Poll<Result<Finished, DiskError>> {
        match ready!(self.tasks.poll_join_next(cx)) {
            Some(Ok(result)) => Poll::Ready(result),
            Some(Err(_)) => Poll::Ready(Err(DiskError::Stopped)),
            None => Poll::Pending,
        }
    }

    pub(super) fn handle_finished(&mut self, finished: Finished, swarm: &mut Swarm, now: Instant) {
        match finished {
            Finished::Manifest { result: Ok(manifest), .. } => self.deliver(manifest, swarm),
            Finished::Manifest { peer, result: Err(failure) } => {
                machine(swarm).handle_manifest_failure(peer, &failure);
            }
            Finished::Answered { id, peer, wrong } => {
                self.requests.remove(&id);
                swarm.handle_answer(id, &wrong, now);
                if wrong.is_empty() {
                    self.client.membership.report(peer, Conduct::Valid);
                } else {
                    self.client.membership.report(peer, Conduct::Invalid);
                    tracing::warn!("{} sent wrong bytes of {}", peer.short(), self.client.content);
                }
            }
            Finished::Failed { id, failure } => {
                self.requests.remove(&id);
                swarm.handle_failure(id, &failure, now);
            }
            Finished::Checkpoint => machine(swarm).handle_checkpoint(now),
            Finished::Cancelled => {}
        }
    }

    fn deliver(&mut self, manifest: Manifest, swarm: &mut Swarm) {
        match self.take_awaited() {
            Awaited::Manifest(reply) => {
                self.manifest_request = None;
                machine(swarm).handle_manifest();
                reply.send(Ok(manifest)).ok();
            }
            // A holder that was given up on has answered after all, and another was quicker.
            other => self.awaited = other,
        }
    }
}

/// What the driver asks.
impl DownloadIo {
    /// Whether the download's handle has been dropped.
    pub(super) fn is_abandoned(&self) -> bool {
        self.abandoned.is_cancelled()
    }

    /// Whether bytes have come in the last seconds.
    pub(super) fn is_receiving(&self) -> bool {
        self.progress.borrow().rate > 0
    }

    pub(super) fn stage(&self) -> Option<&Arc<Stage>> {
        self.stage.as_ref()
    }

    pub(super) fn holder_addr(&self, peer: PeerId) -> Option<PeerAddr> {
        Some(self.holders.get(&peer)?.addr.clone())
    }
}

/// The downloader's side of the state machine.
fn machine(swarm: &mut Swarm) -> &mut Download {
    swarm.download().expect("a download's state machine is stopped only when its I/O is dropped")
}
