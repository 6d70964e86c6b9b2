//! What members send each other about content.
//!
//! No request holds a path. Chunks are asked for by their numbers in the holder's own manifest, so
//! a peer can read nothing that was not offered.

use std::{borrow::Cow, fmt};

use serde::{Deserialize, Deserializer, Serialize, de::Error};

use crate::{
    hash::ManifestHash,
    manifest::{ChunkIndex, Entry},
    proto::Message,
};

/// The most bytes in a request, and in the first frame of its answer.
pub(super) const MAX_REQUEST: usize = 16 << 10;
/// The most bytes in an encoded manifest. That is room for about a million files, or 800 GB.
pub(super) const MAX_MANIFEST: usize = 128 << 20;
/// The most bytes in a label.
const MAX_LABEL: usize = 255;

/// Names one content between members. Each has a swarm of its own.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Content {
    /// Text of the layer above, by which a holder finds the content. This crate only passes it on,
    /// and it has from 0 to 255 bytes.
    pub label: String,
    /// The hash of the content's manifest.
    pub hash: ManifestHash,
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.label.is_empty() { self.hash.fmt(f) } else { self.label.fmt(f) }
    }
}

/// The first frame on a stream.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the label and the hash are those of a `Content`")]
pub enum Request {
    /// Asks for a [`ManifestBody`].
    Manifest {
        #[serde(rename = "id")]
        label: String,
        hash: ManifestHash,
    },
    /// Asks for the bytes of these chunks, one after the other.
    Chunks {
        #[serde(rename = "id")]
        label: String,
        hash: ManifestHash,
        chunks: Vec<ChunkIndex>,
    },
    /// Says that these chunks came with wrong bytes. Its answer has no body.
    Wrong {
        #[serde(rename = "id")]
        label: String,
        hash: ManifestHash,
        chunks: Vec<ChunkIndex>,
    },
}

/// The first frame of an answer.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reply {
    /// Whether a frame with the body follows.
    pub(super) body: bool,
}

/// The body of the answer to [`Request::Manifest`].
#[derive(Debug, Serialize, Deserialize)]
pub struct ManifestBody<'a> {
    /// The manifest's entries. The sender borrows them, since they can take tens of megabytes.
    pub entries: Cow<'a, [Entry]>,
}

/// A swarm's message, with the content that it is about.
#[derive(Debug, Serialize, Deserialize)]
pub struct SwarmFrame {
    #[serde(rename = "id", deserialize_with = "short_label")]
    label: String,
    hash: ManifestHash,
    message: Message,
}

impl SwarmFrame {
    pub(super) fn new(Content { label, hash }: Content, message: Message) -> Self {
        Self { label, hash, message }
    }

    pub(super) fn open(self) -> (Content, Message) {
        (Content { label: self.label, hash: self.hash }, self.message)
    }
}

/// A refusal repeats the label of the join, so a peer must not be able to make that large.
fn short_label<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let label = String::deserialize(deserializer)?;
    if label.len() > MAX_LABEL {
        return Err(D::Error::invalid_length(label.len(), &"a label of at most 255 bytes"));
    }
    Ok(label)
}
