//! Agreement among the members of a cluster, through openraft.
//!
//! [`Raft`] is a linearizable key-value store whose group forms by itself. For a state machine of
//! your own, [`Network`] is an openraft network that needs no addresses, and [`LogStore`] a durable
//! log. The example `counter` puts those two together.
//!
//! ```
#![doc = include_str!("../examples/store.rs")]
//! ```

mod call;
mod config;
mod error;
mod founding;
mod handle;
mod host;
#[doc(hidden)]
pub mod internal;
mod kv;
mod network;
mod replica;
mod reserved;
mod rpc;
mod serve;
mod status;
mod store;
mod watch;
mod wire;

pub use bytes::Bytes;
pub use config::{Config, Replica};
pub use dunlin_discovery::{self as discovery, identity, membership, pubsub, transport};
pub use error::{Error, StartError};
pub use handle::Raft;
pub use kv::{Change, MAX_KEY, MAX_STORE, MAX_VALUE, Write};
pub use network::{Connection, IdTaken, Naming, Network};
pub use openraft;
pub use reserved::CheckedWriteError;
pub use status::{GroupId, Status};
pub use store::{DiskError, LogStore};
pub use watch::{Watch, WatchEvent};
