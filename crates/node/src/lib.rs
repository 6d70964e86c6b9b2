//! A whole Dunlin node: every layer on one endpoint, started in order and stopped in reverse.
//!
//! A program that owns its endpoint, or needs only some layers, takes their crates instead.
//!
//! ```
#![doc = include_str!("../examples/invite.rs")]
//! ```

mod config;
mod node;

pub use config::Config;
pub use dunlin_discovery as discovery;
pub use dunlin_identity as identity;
pub use dunlin_library_sync as library;
pub use dunlin_membership as membership;
pub use dunlin_pubsub as pubsub;
#[cfg(feature = "raft")]
pub use dunlin_raft as raft;
pub use dunlin_transport as transport;
pub use node::{Node, StartError};
