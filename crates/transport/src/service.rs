//! How a service is named and limited, and how a stream says which service it is for.

use serde::{Deserialize, Serialize};

/// The name and the limits of a [`Channel`](crate::Channel).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Service {
    /// The name, with a version: `example/chat/1`. A message goes to the peer's service of the
    /// same name.
    pub name: &'static str,
    /// The largest encoded message, which both ends must agree on. A peer that sends a larger one
    /// is disconnected. Default: 64 KiB.
    pub max_frame: usize,
    /// How many bytes may wait for one peer before `send` fails. At half of it the peer counts as
    /// congested. Default: 1 MiB.
    pub max_backlog: usize,
    /// When a connection is saturated, the channel with the higher priority sends first. Bulk
    /// streams come after every channel. Default: 0.
    pub priority: u8,
}

impl Service {
    /// A service with the default limits.
    pub const fn new(name: &'static str) -> Self {
        Self { name, max_frame: 64 << 10, max_backlog: 1 << 20, priority: 0 }
    }
}

/// The transport already runs a service of this name.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the service {name} already runs on this transport")]
#[non_exhaustive]
pub struct ServiceTaken {
    /// The name of the service.
    pub name: &'static str,
}

/// The first frame of every stream after the handshake.
#[derive(Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) service: String,
}

impl Header {
    /// The largest encoded header.
    pub(crate) const MAX_LEN: usize = 1024;
}
