//! The requests between libraries. Each has a stream of its own.
//!
//! No request holds a path. Chunks are asked for by their number in the holder's own manifest.

use std::{borrow::Cow, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    ItemId, ManifestHash,
    identity::{
        cbor,
        internal::format::{Format, Rewritten},
    },
    manifest::{ChunkIndex, Entry, FileSystem, Manifest},
    proto::{Delta, Summary, Update},
    pubsub::Topic,
    swarms::Envelope,
    transport::{LinkError, PeerAddr, Transport},
};

pub(crate) const SERVICE: &str = "dunlin/library/1";
pub(crate) const SWARM_SERVICE: &str = "dunlin/swarm/1";
/// The key of the [`Summary`] in announcements.
pub(crate) const SUMMARY_KEY: &str = "dunlin/library/1";

pub(crate) const MAX_REQUEST: usize = 16 << 10;
pub(crate) const MAX_BATCH_CHUNKS: usize = 512;
pub(crate) const MAX_BATCH_BYTES: usize = 2 << 20;
/// Room for about 100,000 items.
pub(crate) const MAX_SNAPSHOT: usize = 24 << 20;
/// The largest delta that is broadcast.
pub(crate) const MAX_DELTA: usize = 64 << 10;
/// Room for about a million files, or 800 GB.
pub(crate) const MAX_MANIFEST: usize = 128 << 20;

/// What this layer reads from peers.
pub const FORMATS: &[Format] = &[
    Format::cbor::<Request>(SERVICE),
    Format::cbor::<Reply>("reply"),
    Format::cbor::<HelloAck>("list"),
    Format { name: "manifest", rewrite: rewrite_manifest },
    Format::cbor::<Summary>("summary"),
    Format::cbor::<Delta>("delta"),
    Format::cbor::<Envelope>(SWARM_SERVICE),
];

fn rewrite_manifest(bytes: &[u8]) -> Rewritten {
    let manifest = Manifest::new(cbor::decode::<ManifestBody>(bytes)?.entries.into_owned());
    manifest.check(FileSystem { folds_names: true, windows: true }).map_err(|flaw| flaw.reason)?;
    Ok(cbor::encode(&ManifestBody { entries: manifest.entries().into() }))
}

/// Where deltas are broadcast.
pub(crate) fn delta_topic() -> Topic {
    SERVICE.parse().expect("the constant is a topic")
}

/// What each side says of itself first.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    /// Its id, and where it listens.
    pub(crate) addr: PeerAddr,
    pub(crate) protocol: u32,
    pub(crate) summary: Summary,
    /// What it can do beyond the first release of that protocol.
    pub(crate) features: Vec<String>,
}

impl Hello {
    pub(crate) fn new(transport: &Transport, summary: Summary) -> Self {
        Self { addr: transport.addr(), protocol: 1, summary, features: Vec::new() }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HelloAck {
    pub(crate) hello: Hello,
    pub(crate) update: Update,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// For a [`HelloAck`] that brings the asker's copy of the list, which is `known`, up to date.
    Hello { hello: Hello, known: Option<Summary> },
    /// For a [`ManifestBody`].
    Manifest { id: ItemId, hash: ManifestHash },
    /// For the bytes of these chunks, one after the other.
    Chunks { id: ItemId, hash: ManifestHash, chunks: Vec<ChunkIndex> },
    /// For nothing. It says that these chunks came with wrong bytes.
    Wrong { id: ItemId, hash: ManifestHash, chunks: Vec<ChunkIndex> },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ManifestBody<'a> {
    pub(crate) entries: Cow<'a, [Entry]>,
}

/// The first frame of an answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reply {
    /// Whether a frame with the body follows.
    pub(crate) body: bool,
}

impl Request {
    /// Returns the body of the answer, or `None` if the peer has none to give.
    pub(crate) async fn ask(
        &self,
        transport: &Transport,
        peer: &PeerAddr,
        patience: Duration,
    ) -> Result<Option<Bytes>, LinkError> {
        let limit = match self {
            Self::Hello { .. } => MAX_SNAPSHOT,
            Self::Manifest { .. } => MAX_MANIFEST,
            Self::Chunks { .. } | Self::Wrong { .. } => MAX_BATCH_BYTES,
        };
        // The wait for a turn is for this node's other requests, and no fault of the peer's.
        let mut stream = transport.open(peer, SERVICE).await?;
        let exchange = async {
            stream.send(self).await?;
            match stream.recv(MAX_REQUEST).await? {
                Reply { body: true } => stream.recv_bytes(limit).await.map(Some),
                Reply { body: false } => Ok(None),
            }
        };
        tokio::time::timeout(patience, exchange).await.unwrap_or(Err(LinkError::TimedOut))
    }
}
