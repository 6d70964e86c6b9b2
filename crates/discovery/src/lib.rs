//! A directory of where each member listens and what data it offers, kept current by announcements.
//!
//! [`Discovery`] broadcasts a signed announcement now and then, and keeps those of the others in a
//! directory until they expire. It runs on a Dunlin cluster, or on any other
//! [`Swarm`](pubsub::swarm::Swarm), such as the application's own iroh-gossip.
//!
//! Two features find a node's first peer, on either kind of swarm: `mdns` on the local network, and
//! `dht` anywhere.
//!
//! ```
#![doc = include_str!("../examples/directory.rs")]
//! ```

mod announcer;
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
