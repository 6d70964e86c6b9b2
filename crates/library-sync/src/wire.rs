//! The requests between libraries. Each has a stream of its own.
//!
//! No request holds a path. Chunks are asked for by their number in the holder's own manifest.

use std::{borrow::Cow, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    ItemId, ManifestHash, Offer,
    hash::{Digest, Fields},
    manifest::{ChunkIndex, Entry},
    transport::{LinkError, PeerAddr, Transport},
};

pub(crate) const SERVICE: &str = "dunlin/library/1";
/// The key of the [`Summary`] in announcements.
pub(crate) const SUMMARY_KEY: &str = "dunlin/library/1";

pub(crate) const MAX_REQUEST: usize = 16 << 10;
pub(crate) const MAX_BATCH_CHUNKS: usize = 512;
pub(crate) const MAX_BATCH_BYTES: usize = 2 << 20;
/// Room for about 100,000 items.
pub(crate) const MAX_SNAPSHOT: usize = 16 << 20;
/// Room for about a million files, or 800 GB.
pub(crate) const MAX_MANIFEST: usize = 128 << 20;

/// A library's offers in a few bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) digest: Digest,
    pub(crate) items: usize,
}

/// All of a library's offers, in the order of ids.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) offers: Arc<[Offer]>,
}

impl Snapshot {
    pub(crate) fn summary(&self) -> Summary {
        let mut fields = Fields::new("dunlin 1 library");
        for Offer { id, version, size, manifest_hash } in &*self.offers {
            fields
                .bytes(id.as_str())
                .bytes(version.as_str())
                .number(*size)
                .bytes(manifest_hash.0.0);
        }
        Summary { digest: fields.finish(), items: self.offers.len() }
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        self.offers.is_sorted_by(|a, b| a.id < b.id)
    }

    pub(crate) fn get(&self, id: &ItemId) -> Option<&Offer> {
        Some(&self.offers[self.offers.binary_search_by(|offer| offer.id.cmp(id)).ok()?])
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// For the [`Snapshot`], unless its digest is `known`.
    Snapshot { known: Option<Digest> },
    /// For a [`ManifestBody`].
    Manifest { id: ItemId, hash: ManifestHash },
    /// For the bytes of these chunks, one after the other.
    Chunks { id: ItemId, hash: ManifestHash, chunks: Vec<ChunkIndex> },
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
            Self::Snapshot { .. } => MAX_SNAPSHOT,
            Self::Manifest { .. } => MAX_MANIFEST,
            Self::Chunks { .. } => MAX_BATCH_BYTES,
        };
        let exchange = async {
            let mut stream = transport.open(peer, SERVICE).await?;
            stream.send(self).await?;
            match stream.recv(MAX_REQUEST).await? {
                Reply { body: true } => stream.recv_bytes(limit).await.map(Some),
                Reply { body: false } => Ok(None),
            }
        };
        tokio::time::timeout(patience, exchange).await.unwrap_or(Err(LinkError::TimedOut))
    }
}
