//! Agreement among the members of a cluster, through openraft.
//!
//! [`Raft`] is a linearizable key-value store whose group forms by itself. For a state machine of
//! your own, [`Network`] is an openraft network that needs no addresses, and [`LogStore`] a durable
//! log. The example `counter` puts those two together.
//!
//! ```
#![doc = include_str!("../examples/store.rs")]
//! ```
//!
//! # Tasks and threads
//!
//! The crate starts no thread of its own. A call runs in the task that awaits it, and all work on
//! the disk runs on tokio's blocking threads. Every node has one task that carries requests and
//! answers. A replica also has the host's task, which owns its file and starts and stops openraft.
//! The section "Architecture" of `docs/raft.md` in the repository lists every task and its owner.

mod client;
mod config;
mod error;
mod handle;
mod host;
mod ids;
mod info;
#[doc(hidden)]
pub mod internal;
mod kv;
mod limits;
mod mailbox;
mod network;
mod proto;
mod replica;
mod reserved;
mod rpc;
mod server;
mod status;
mod storage;
mod wire;

pub use bytes::Bytes;
pub use client::watch::{Watch, WatchEvent};
pub use config::{Config, Replica};
pub use dunlin_discovery::{self as discovery, identity, membership, pubsub, transport};
pub use error::{Error, StartError};
pub use handle::Raft;
pub use ids::GroupId;
pub use kv::{Change, Write};
pub use limits::{MAX_KEY, MAX_STORE, MAX_VALUE};
pub use network::{Connection, IdTaken, Naming, Network};
pub use openraft;
pub use reserved::CheckedWriteError;
pub use status::Status;
pub use storage::{DiskError, LogStore};
