//! A whole Dunlin node: every layer on one endpoint, started in order and stopped in reverse.
//!
//! | to get | call |
//! |---|---|
//! | a node that survives a restart, on a data folder | [`Node::open`] |
//! | a node whose key and secret the program keeps | [`Node::spawn`] |
//! | either of them with protocols of your own | [`Builder`] |
//!
//! A program that owns its endpoint, or needs only some layers, takes their crates instead.
//!
//! ```
#![doc = include_str!("../examples/invite.rs")]
//! ```

mod blocking;
mod builder;
#[cfg(feature = "raft")]
pub mod catalog;
mod claim;
mod config;
mod data_dir;
mod error;
#[doc(hidden)]
pub mod internal;
mod node;
mod options;
mod plan;
mod share;
mod state;

pub use builder::Builder;
pub use config::Config;
pub use dunlin_discovery as discovery;
pub use dunlin_identity as identity;
pub use dunlin_library_sync as library;
pub use dunlin_membership as membership;
pub use dunlin_pubsub as pubsub;
#[cfg(feature = "raft")]
pub use dunlin_raft as raft;
pub use dunlin_transfer as transfer;
pub use dunlin_transport as transport;
pub use error::{OpenError, StartError};
pub use node::Node;
pub use options::OpenOptions;
pub use share::ShareError;
