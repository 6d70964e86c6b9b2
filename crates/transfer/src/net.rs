//! The tasks that carry content between members.
//!
//! An [`Engine`] is two tasks:
//!
//! - The *driver* owns the state machine of every swarm that this node is in. It carries their
//!   messages on a channel, and makes the requests of this node's downloads.
//! - The *server* answers the requests of other members, each on a stream of its own.
//!
//! Nothing else touches a state machine. A [`DownloadHandle`] and the server send the driver
//! commands, and the driver never waits for a peer or for the disk.
//!
//! The engine does not know where content is kept, or who else holds it. The layer above says the
//! first as a [`ContentProvider`], and the second through each download's handle.

mod client;
mod command;
mod download_handle;
mod download_io;
mod driver;
mod engine;
mod provider;
mod reader;
mod server;
mod throttle;
mod wire;

pub use self::{
    client::exchange,
    command::{DownloadError, KnownHolder, WriteGuard},
    download_handle::{DownloadHandle, ProgressReader},
    engine::{Engine, EngineServices},
    provider::{ContentProvider, ProviderAnswer},
    wire::{Content, ManifestBody, Reply, Request as ContentRequest, SwarmFrame},
};
