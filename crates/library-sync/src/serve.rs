//! Answers other members' requests, from the index or from a download's verified chunks.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Instant,
};

use bytes::Bytes;
use tokio::{sync::Semaphore, task::JoinSet, time::timeout};

use crate::{
    ItemId, ManifestHash,
    disk::{Scan, Stage, Tree, blocking},
    identity::{PeerId, cbor},
    index::Index,
    library::State,
    manifest::{Chunk, ChunkIndex, Manifest, Place},
    membership::Conduct,
    proto::{Summary, Update},
    publish,
    transport::{LinkError, Listener, Stream},
    wire::{
        Hello, HelloAck, MAX_BATCH_BYTES, MAX_BATCH_CHUNKS, MAX_MANIFEST, MAX_REQUEST,
        ManifestBody, Reply, Request,
    },
};

/// How many requests are taken in at once. Further ones wait on their connection.
const MAX_STREAMS: usize = 1024;
/// How many lists, and how many manifests, are sent at once. Each is held in memory meanwhile.
const MAX_DOCUMENTS: usize = 4;
/// How many requests of one peer are taken in. A sound one has three under way. Further ones
/// are dropped, and count against it.
const MAX_STREAMS_EACH: usize = 16;

/// The three kinds of request wait their turns apart, so that none holds up another.
struct Turns {
    snapshots: Semaphore,
    manifests: Semaphore,
    uploads: Semaphore,
}

impl Turns {
    fn new(documents: usize, uploads: usize) -> Arc<Self> {
        let [snapshots, manifests, uploads] = [documents, documents, uploads].map(Semaphore::new);
        Arc::new(Self { snapshots, manifests, uploads })
    }

    fn of(&self, request: &Request) -> &Semaphore {
        match request {
            Request::Hello { .. } => &self.snapshots,
            Request::Manifest { .. } => &self.manifests,
            Request::Chunks { .. } | Request::Wrong { .. } => &self.uploads,
        }
    }
}

pub(crate) async fn run(state: Arc<State>, mut listener: Listener) {
    let turns = Turns::new(MAX_DOCUMENTS, state.config.max_uploads.min(Semaphore::MAX_PERMITS));
    // A peer waits among its own requests first, so that one that reads nothing holds few turns.
    let (mut shares, mut answers) = (HashMap::<PeerId, Weak<Turns>>::new(), JoinSet::new());
    loop {
        tokio::select! {
            stream = listener.accept(), if answers.len() < MAX_STREAMS => {
                let Some(stream) = stream else { return };
                let share = shares.get(&stream.peer()).and_then(Weak::upgrade);
                let share = share.unwrap_or_else(|| Turns::new(1, 4));
                shares.insert(stream.peer(), Arc::downgrade(&share));
                if Arc::strong_count(&share) > MAX_STREAMS_EACH {
                    state.membership().report(stream.peer(), Conduct::RateViolation);
                    continue;
                }
                let given_up = timeout(state.config.request_timeout, stream.abandoned());
                let answer = answer(state.clone(), [share, turns.clone()], stream);
                answers.spawn(async {
                    tokio::select! {
                        biased;
                        _ = answer => {}
                        _ = given_up => {}
                    }
                });
            }
            Some(_) = answers.join_next() => shares.retain(|_, share| share.strong_count() > 0),
        }
    }
}

async fn answer(
    state: Arc<State>,
    [own, all]: [Arc<Turns>; 2],
    mut stream: Stream,
) -> Result<(), LinkError> {
    // A request that cannot be read may be of a later release, and is no reason to hang up.
    let Ok(request) = cbor::decode(&stream.recv_bytes(MAX_REQUEST).await?) else {
        return stream.send(&Reply { body: false }).await;
    };
    let _turns = (own.of(&request).acquire().await, all.of(&request).acquire().await);
    let (peer, is_chunks) = (stream.peer(), matches!(request, Request::Chunks { .. }));
    let body = match (request, state.clone()) {
        (Request::Hello { hello, known }, state) => Some(greet(&state, peer, hello, known).await),
        (request, state) => {
            blocking(move || Ok(content(&state, peer, request))).await.ok().flatten()
        }
    };
    if let Some(len) = body.as_ref().map(Vec::len).filter(|_| is_chunks) {
        state.upload_throttle.admit(len).await;
        state.reports.count(|counters| counters.bytes_served += len as u64);
    }
    stream.send(&Reply { body: body.is_some() }).await?;
    match body {
        Some(body) => stream.send_bytes(Bytes::from(body)).await,
        None => Ok(()),
    }
}

async fn greet(state: &State, peer: PeerId, theirs: Hello, known: Option<Summary>) -> Vec<u8> {
    let member = state.membership().member(peer);
    if theirs.addr.id() == peer && member.is_some_and(|member| member.state.is_living()) {
        let Hello { addr, summary, .. } = theirs;
        state.lists.send_modify(|lists| lists.handle_hello(addr, summary, Instant::now()));
    }
    let (summary, update) =
        publish::with_ledger(state, |l| (l.summary(), l.update_for(known))).await;
    let ack = HelloAck { hello: Hello::new(state.transport(), summary), update };
    let bytes = cbor::encode(&ack);
    state.reports.count(|counters| match ack.update {
        Update::Nothing => {}
        Update::Delta(_) => counters.note_delta(bytes.len()),
        Update::Snapshot(_) => counters.snapshots_sent += 1,
    });
    bytes
}

fn content(state: &State, peer: PeerId, request: Request) -> Option<Vec<u8>> {
    let index = state.index();
    let served = |id: &ItemId, hash: ManifestHash| {
        let scan = state.serves(id, hash).then(|| index.scan_to_serve(id))??;
        (scan.manifest.hash() == hash).then_some(scan)
    };
    let staged = |id: &ItemId, hash, chunks: &[ChunkIndex]| {
        state.catalog.borrow().check(id, hash).ok()?;
        state.swarms.stage(&(id.clone(), hash), peer, chunks)
    };
    match request {
        Request::Hello { .. } => None,
        Request::Manifest { id, hash } => {
            let manifest = staged(&id, hash, &[]).map(|stage| stage.manifest.clone());
            let manifest = manifest.or_else(|| Some(served(&id, hash)?.manifest.clone()))?;
            let body = cbor::encode(&ManifestBody { entries: manifest.entries().into() });
            if body.len() > MAX_MANIFEST {
                tracing::warn!("{id} is too large to serve: its manifest is over 128 MiB");
                return None;
            }
            Some(body)
        }
        Request::Chunks { id, hash, chunks } => {
            // A download that is being committed has moved its files from the one to the other.
            staged(&id, hash, &chunks).and_then(|stage| read_staged(&stage, &chunks)).or_else(
                || {
                    let scan = served(&id, hash)?;
                    read(&index, &id, &scan, &places(&scan.manifest, &chunks)?, false)
                },
            )
        }
        // A report is checked first, so that it costs no more than a request and cannot do harm.
        Request::Wrong { id, hash, chunks } => {
            let scan = served(&id, hash)?;
            read(&index, &id, &scan, &places(&scan.manifest, &chunks)?, true).and(None)
        }
    }
}

/// Where the chunks lie, if they all exist and make no more than one batch.
fn places(manifest: &Manifest, chunks: &[ChunkIndex]) -> Option<Vec<Place>> {
    let places = chunks.iter().map(|index| manifest.places().get(*index).copied());
    let places: Vec<_> = places.collect::<Option<_>>()?;
    let bytes: usize = places.iter().map(|place| place.chunk.len()).sum();
    (places.len() <= MAX_BATCH_CHUNKS && bytes <= MAX_BATCH_BYTES).then_some(places)
}

fn read_staged(stage: &Stage, chunks: &[ChunkIndex]) -> Option<Vec<u8>> {
    let (places, mut tree) = (places(&stage.manifest, chunks)?, Tree::new(&stage.tree));
    let mut bytes = Vec::with_capacity(places.iter().map(|place| place.chunk.len()).sum());
    places.into_iter().try_for_each(|place| tree.read(&stage.manifest, place, &mut bytes)).ok()?;
    Some(bytes)
}

/// The bytes at `places`. If a file is not as it was hashed, there are none, and it is hashed again.
fn read(
    index: &Index,
    id: &ItemId,
    scan: &Scan,
    places: &[Place],
    verify: bool,
) -> Option<Vec<u8>> {
    let (folder, manifest) = (index.folder().ok()?.child(id.as_str()).ok()?, &scan.manifest);
    let mut tree = Tree::new(&folder);
    let mut bytes = Vec::with_capacity(places.iter().map(|place| place.chunk.len()).sum());
    for &place in places {
        let start = bytes.len();
        let stamp =
            tree.read(manifest, place, &mut bytes).and_then(|()| tree.stamp(manifest, place));
        if stamp.ok() != scan.stamps[place.entry]
            || verify && Chunk::of(&bytes[start..]) != place.chunk
        {
            index.doubt(id, &manifest.entries()[place.entry].path);
            return None;
        }
    }
    Some(bytes)
}
