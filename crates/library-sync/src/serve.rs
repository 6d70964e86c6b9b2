//! Answers other members' requests, from the index alone.

use std::sync::Arc;

use bytes::Bytes;
use tokio::{sync::Semaphore, task::JoinSet, time::timeout};

use crate::{
    ItemId, ManifestHash,
    disk::{Scan, Tree, blocking},
    error::Result,
    identity::cbor,
    library::State,
    manifest::{ChunkIndex, Place},
    transport::{LinkError, Listener, Stream},
    wire::{
        MAX_BATCH_BYTES, MAX_BATCH_CHUNKS, MAX_MANIFEST, MAX_REQUEST, ManifestBody, Reply, Request,
    },
};

/// How many requests are taken in at once. Further ones wait on their connection.
const MAX_STREAMS: usize = 1024;
/// How many lists, and how many manifests, are sent at once. Each is held in memory meanwhile.
const MAX_DOCUMENTS: usize = 4;

/// The three kinds of request wait their turns apart, so that none holds up another.
struct Turns {
    snapshots: Semaphore,
    manifests: Semaphore,
    uploads: Semaphore,
}

pub(crate) async fn run(state: Arc<State>, mut listener: Listener) {
    let turns = Arc::new(Turns {
        snapshots: Semaphore::new(MAX_DOCUMENTS),
        manifests: Semaphore::new(MAX_DOCUMENTS),
        uploads: Semaphore::new(state.config.max_uploads.max(1)),
    });
    let mut answers = JoinSet::new();
    loop {
        tokio::select! {
            stream = listener.accept(), if answers.len() < MAX_STREAMS => {
                let Some(stream) = stream else { return };
                let patience = state.config.request_timeout;
                answers.spawn(timeout(patience, answer(state.clone(), turns.clone(), stream)));
            }
            Some(_) = answers.join_next() => {}
        }
    }
}

async fn answer(state: Arc<State>, turns: Arc<Turns>, mut stream: Stream) -> Result<(), LinkError> {
    // A request that cannot be read may be of a later release, and is no reason to hang up.
    let Ok(request) = cbor::decode(&stream.recv_bytes(MAX_REQUEST).await?) else {
        return stream.send(&Reply { body: false }).await;
    };
    let _turn = match request {
        Request::Snapshot { .. } => turns.snapshots.acquire().await,
        Request::Manifest { .. } => turns.manifests.acquire().await,
        Request::Chunks { .. } => turns.uploads.acquire().await,
    };
    let body = blocking(move || Ok(body(&state, request))).await.ok().flatten();
    stream.send(&Reply { body: body.is_some() }).await?;
    match body {
        Some(body) => stream.send_bytes(Bytes::from(body)).await,
        None => Ok(()),
    }
}

fn body(state: &State, request: Request) -> Option<Vec<u8>> {
    let offered = |id: &ItemId, hash: ManifestHash| {
        state.index.get(id).filter(|scan| scan.version.is_some() && scan.manifest.hash() == hash)
    };
    match request {
        Request::Snapshot { known } => {
            let snapshot = state.index.snapshot();
            (known != Some(snapshot.summary().digest)).then(|| cbor::encode(&snapshot))
        }
        Request::Manifest { id, hash } => {
            let scan = offered(&id, hash)?;
            let body = cbor::encode(&ManifestBody { entries: scan.manifest.entries().into() });
            if body.len() > MAX_MANIFEST {
                tracing::warn!("{id} is too large to serve: its manifest is over 128 MiB");
                return None;
            }
            Some(body)
        }
        Request::Chunks { id, hash, chunks } => {
            let scan = offered(&id, hash)?;
            let bytes = read(state, &id, &scan, &places(&scan, &chunks)?).ok().flatten();
            if bytes.is_none() {
                state.stale.try_send(id).ok();
            }
            bytes
        }
    }
}

/// Where the chunks lie, if they all exist and make no more than one batch.
fn places(scan: &Scan, chunks: &[ChunkIndex]) -> Option<Vec<Place>> {
    let places = chunks.iter().map(|index| scan.manifest.places().get(*index).copied());
    let places: Vec<_> = places.collect::<Option<_>>()?;
    let bytes: usize = places.iter().map(|place| place.chunk.len()).sum();
    (places.len() <= MAX_BATCH_CHUNKS && bytes <= MAX_BATCH_BYTES).then_some(places)
}

/// The bytes at `places`, or `None` if a file has changed since it was hashed.
fn read(state: &State, id: &ItemId, scan: &Scan, places: &[Place]) -> Result<Option<Vec<u8>>> {
    let folder = state.index.folder()?.child(id.as_str())?;
    let mut tree = Tree::new(&folder);
    let mut bytes = Vec::with_capacity(places.iter().map(|place| place.chunk.len()).sum());
    for &place in places {
        tree.read(&scan.manifest, place, &mut bytes)?;
        if Some(tree.stamp(&scan.manifest, place)?) != scan.stamps[place.entry] {
            return Ok(None);
        }
    }
    Ok(Some(bytes))
}
