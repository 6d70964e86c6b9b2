//! Why a node did not start.

use std::{io, path::PathBuf};

use crate::{
    identity::store::StoreError,
    transport::{self, BindError},
};

/// A node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The endpoint cannot listen.
    #[error(transparent)]
    Bind(#[from] BindError),
    /// A layer's settings cannot work.
    #[error(transparent)]
    Layer(#[from] transport::StartError),
    /// The DHT cannot be used with these settings or this secret.
    #[cfg(feature = "dht")]
    #[error(transparent)]
    Dht(#[from] crate::discovery::dht::StartError),
    /// The Raft store cannot be opened, or its settings cannot work.
    #[cfg(feature = "raft")]
    #[error(transparent)]
    Raft(#[from] crate::raft::StartError),
}

/// [`Node::open`](crate::Node::open) or a [`Builder`](crate::Builder) did not start a node.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another node has the data folder, in this process or in another.
    #[error("a node is already running on {}", path.display())]
    #[non_exhaustive]
    InUse {
        /// The data folder.
        path: PathBuf,
    },
    /// The file system refused something that the start needs.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was tried, in words that name the file or folder.
        action: String,
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A file in the data folder cannot be read or written. A damaged file is left as it is.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// [`Builder::accept`](crate::Builder::accept) was given [Dunlin's ALPN](transport::ALPN).
    #[error("a protocol was given Dunlin's own ALPN; choose another")]
    #[non_exhaustive]
    ReservedAlpn,
    /// The endpoint or a layer did not start.
    #[error(transparent)]
    Start(#[from] StartError),
}
