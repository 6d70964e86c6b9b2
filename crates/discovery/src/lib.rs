//! Where each member listens and what it has to say for itself, kept current by announcements.
//!
//! [`Discovery`] broadcasts a signed announcement now and then, and keeps those of the others in a
//! directory until they expire. It runs on a Dunlin cluster, or on any other
//! [`Swarm`](pubsub::swarm::Swarm), such as the application's own iroh-gossip.
//!
//! Two features find the first peer for either: `mdns` on the local network, and `dht` anywhere.
//!
//! ```
#![doc = include_str!("../examples/directory.rs")]
//! ```

mod config;
#[cfg(feature = "dht")]
pub mod dht;
mod driver;
mod entry;
mod group;
mod handle;
#[doc(hidden)]
pub mod internal;
#[cfg(feature = "mdns")]
pub mod lan;
mod proto;

pub use config::Config;
pub use dunlin_pubsub::{self as pubsub, identity, membership, transport};
pub use entry::{Counters, DataTooLarge, Entry, Event, MAX_DATA};
pub use handle::{Discovery, Events};

/// The iroh-gossip topic on which those who hold `secret` announce. It reveals nothing about the
/// secret, and knowing it lets nobody announce.
pub fn gossip_topic(secret: &identity::ClusterSecret) -> [u8; 32] {
    let cookie = secret.derive("dunlin 1 cluster cookie").mac(&[]);
    blake3::hash(&cookie).into()
}
