//! How libraries ask each other for their lists, and where they tell of changes.

use serde::{Deserialize, Serialize};

use super::summary::{Summary, Update};
use crate::{
    pubsub::Topic,
    transport::{PeerAddr, Transport},
};

/// The service that takes a library's requests, for its list and for content.
pub(crate) const SERVICE: &str = "dunlin/library/1";
/// The key of the [`Summary`] in announcements.
pub(super) const SUMMARY_KEY: &str = "dunlin/library/1";

/// The most bytes in an encoded list. That is room for about 100,000 items.
pub(super) const MAX_SNAPSHOT: usize = 24 << 20;
/// The largest delta that is broadcast.
pub(super) const MAX_DELTA: usize = 64 << 10;

/// Where deltas are broadcast.
pub(super) fn delta_topic() -> Topic {
    SERVICE.parse().expect("the constant is a topic")
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ListRequest {
    /// Asks for a [`HelloAck`] that brings the asker's copy of the list, which is `known`, up to date.
    Hello { hello: Hello, known: Option<Summary> },
}

/// What each side says of itself.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    /// Its id, and where it listens.
    pub(super) addr: PeerAddr,
    protocol: u32,
    /// How its own list stands.
    pub(super) summary: Summary,
    /// What it can do beyond the first release of that protocol.
    features: Vec<String>,
}

impl Hello {
    pub(super) fn new(transport: &Transport, summary: Summary) -> Self {
        Self { addr: transport.addr(), protocol: 1, summary, features: Vec::new() }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HelloAck {
    pub(super) hello: Hello,
    pub(super) update: Update,
}
