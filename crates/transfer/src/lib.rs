//! Copies a folder from any member to any other, verified chunk by chunk.
//!
//! [`Transfer::offer`] turns a folder into a manifest, whose hash names the content.
//! [`Transfer::fetch`] turns that hash back into a folder on another member. Members that fetch
//! the same content serve each other, and a fetch that was interrupted goes on where it stopped.
//!
//! ```
#![doc = include_str!("../examples/copy_folder.rs")]
//! ```
//!
//! The program tells the others the hash in its own way, such as by [`pubsub`]. For content with
//! names and versions that every member can list, take the crate `dunlin-library-sync`.

mod config;
mod disk;
mod error;
mod hash;
#[doc(hidden)]
pub mod internal;
mod manifest;
mod net;
mod plain;
mod proto;
mod scan;
mod stage;

pub use config::Config;
pub use dunlin_discovery::{self as discovery, identity, membership, pubsub, transport};
pub use error::Error;
pub use hash::ManifestHash;
pub use plain::{Fetch, Fetched, Offered, Transfer};
pub use proto::Source;
pub use scan::Skipped;
