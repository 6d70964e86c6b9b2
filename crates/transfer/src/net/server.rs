//! The task that answers other members' requests.
//!
//! Each request has a stream and a task of its own. It waits for a permit twice: first among the
//! requests of the same peer, and then among those of all peers. So a peer that asks for much and
//! reads nothing holds only a few of the shared permits.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::{
    sync::{Mutex, Semaphore},
    task::JoinSet,
    time::{sleep_until, timeout},
};

use super::{
    command::{Command, Commands},
    provider::{ContentProvider, ProviderAnswer},
    reader,
    throttle::Throttle,
    wire::{Content, MAX_REQUEST, Reply, Request},
};
use crate::{
    config::Config,
    disk::{DiskError, blocking},
    identity::{PeerId, cbor},
    manifest::ChunkIndex,
    membership::{Conduct, Membership},
    stage::Stage,
    transport::{LinkError, Listener, Stream},
};

/// How many requests are taken in at once. Further ones wait on their connection.
const MAX_STREAMS: usize = 1024;
/// How many requests of one peer are taken in. The transport lets a sound peer open three at a time. Further ones are
/// dropped, and count against the peer.
const MAX_STREAMS_PER_PEER: usize = 16;
/// How many requests for chunks of one peer are answered at once.
const MAX_UPLOADS_PER_PEER: usize = 4;
/// How many manifests are sent at once, and how many of the provider's own answers. Each is held in
/// memory meanwhile. One peer gets one of each at a time.
const MAX_LARGE_ANSWERS: usize = 4;

/// A request that has been read.
enum Job {
    Content(Request),
    Other(ProviderAnswer),
}

/// The kinds of request have permits of their own, so that none holds up another.
struct Permits {
    manifests: Semaphore,
    uploads: Semaphore,
    others: Semaphore,
}

impl Permits {
    fn new(large_answers: usize, uploads: usize) -> Self {
        Self {
            manifests: Semaphore::new(large_answers),
            uploads: Semaphore::new(uploads.min(Semaphore::MAX_PERMITS)),
            others: Semaphore::new(large_answers),
        }
    }

    fn of(&self, job: &Job) -> &Semaphore {
        match job {
            Job::Content(Request::Manifest { .. }) => &self.manifests,
            Job::Content(Request::Chunks { .. } | Request::Wrong { .. }) => &self.uploads,
            Job::Other(_) => &self.others,
        }
    }
}

/// What one peer may have of the server.
struct Quota {
    /// Each request that has been taken in holds one of these.
    streams: Arc<Semaphore>,
    permits: Permits,
}

impl Quota {
    fn new() -> Self {
        Self {
            streams: Arc::new(Semaphore::new(MAX_STREAMS_PER_PEER)),
            permits: Permits::new(1, MAX_UPLOADS_PER_PEER),
        }
    }

    fn is_in_use(&self) -> bool {
        self.streams.available_permits() < MAX_STREAMS_PER_PEER
    }
}

pub(super) struct Server {
    provider: Arc<dyn ContentProvider>,
    driver: Commands,
    request_timeout: Duration,
    permits: Permits,
    /// There is one if uploads are capped. Its lock is fair, so uploads wait for it in line.
    throttle: Option<Mutex<Throttle>>,
    bytes_served: Arc<AtomicU64>,
}

impl Server {
    pub(super) fn new(
        provider: Arc<dyn ContentProvider>,
        driver: Commands,
        bytes_served: Arc<AtomicU64>,
        config: &Config,
    ) -> Self {
        let throttle = |rate| Mutex::new(Throttle::new(Some(rate), Instant::now()));
        Self {
            provider,
            driver,
            request_timeout: config.request_timeout,
            permits: Permits::new(MAX_LARGE_ANSWERS, config.max_uploads),
            throttle: config.upload_limit.map(throttle),
            bytes_served,
        }
    }

    pub(super) async fn run(self, mut listener: Listener, membership: Membership) {
        let server = Arc::new(self);
        let mut quotas: HashMap<PeerId, Arc<Quota>> = HashMap::new();
        let mut answers = JoinSet::new();
        loop {
            let stream = tokio::select! {
                stream = listener.accept(), if answers.len() < MAX_STREAMS => stream,
                Some(_) = answers.join_next() => {
                    quotas.retain(|_, quota| quota.is_in_use());
                    continue;
                }
            };
            let Some(stream) = stream else { return };

            let quota = quotas.entry(stream.peer()).or_insert_with(|| Quota::new().into()).clone();
            let Ok(taken_in) = quota.streams.clone().try_acquire_owned() else {
                membership.report(stream.peer(), Conduct::RateViolation);
                continue;
            };
            let server = server.clone();
            answers.spawn(async move {
                server.answer_in_time(stream, &quota).await;
                drop(taken_in);
            });
        }
    }

    /// Answers a request, unless the peer loses interest or takes too long to read the answer.
    async fn answer_in_time(&self, stream: Stream, quota: &Quota) {
        let given_up = timeout(self.request_timeout, stream.abandoned());
        tokio::select! {
            biased;
            _ = self.answer(stream, quota) => {}
            _ = given_up => {}
        }
    }

    async fn answer(&self, mut stream: Stream, quota: &Quota) -> Result<(), LinkError> {
        let peer = stream.peer();
        let frame = stream.recv_bytes(MAX_REQUEST).await?;
        // A request that nobody here knows may be of a later release, and is no reason to hang up.
        let Some(job) = self.decode(peer, &frame) else {
            return stream.send(&Reply { body: false }).await;
        };

        // The permits are held until the body is sent, because it is in memory until then.
        let _among_the_peers_own = quota.permits.of(&job).acquire().await;
        let _among_all = self.permits.of(&job).acquire().await;
        let body = match job {
            Job::Content(request) => self.content(peer, request).await,
            Job::Other(answer) => Some(answer.await),
        };

        stream.send(&Reply { body: body.is_some() }).await?;
        if let Some(body) = body {
            stream.send_bytes(body.into()).await?;
        }
        Ok(())
    }

    fn decode(&self, peer: PeerId, frame: &[u8]) -> Option<Job> {
        match cbor::decode(frame) {
            Ok(request) => Some(Job::Content(request)),
            Err(_) => self.provider.clone().other_request(peer, frame).map(Job::Other),
        }
    }

    /// The body of the answer to a request about content, if there is one.
    async fn content(&self, peer: PeerId, request: Request) -> Option<Vec<u8>> {
        let provider = self.provider.clone();
        match request {
            Request::Manifest { label, hash } => {
                let content = Content { label, hash };
                let stage = self.find_stage(&content, peer, Vec::new()).await;
                read(move || reader::manifest(&*provider, &content, stage.as_deref())).await
            }
            Request::Chunks { label, hash, chunks } => {
                let content = Content { label, hash };
                let stage = self.find_stage(&content, peer, chunks.clone()).await;
                let work = move || reader::chunks(&*provider, &content, stage.as_deref(), &chunks);
                let bytes = read(work).await?;
                self.pace_upload(bytes.len() as u64).await;
                Some(bytes)
            }
            Request::Wrong { label, hash, chunks } => {
                let check = move || {
                    reader::check_report(&*provider, &Content { label, hash }, &chunks);
                    None
                };
                read(check).await
            }
        }
    }

    /// Tells the content's swarm of a request, and returns the stage of a download that can serve it.
    async fn find_stage(
        &self,
        content: &Content,
        peer: PeerId,
        chunks: Vec<ChunkIndex>,
    ) -> Option<Arc<Stage>> {
        if !self.provider.may_relay(content) {
            return None;
        }
        self.driver.call(content, |reply| Command::Ask { peer, chunks, reply }).await?
    }

    /// Waits until so many bytes may be sent, and counts them.
    async fn pace_upload(&self, bytes: u64) {
        if let Some(throttle) = &self.throttle {
            let mut throttle = throttle.lock().await;
            sleep_until(throttle.ready_at().into()).await;
            throttle.charge(bytes, Instant::now());
        }
        self.bytes_served.fetch_add(bytes, Ordering::Relaxed);
    }
}

/// Reads a body on a thread that may block.
async fn read(work: impl FnOnce() -> Option<Vec<u8>> + Send + 'static) -> Option<Vec<u8>> {
    blocking(move || Ok::<_, DiskError>(work())).await.ok()?
}
