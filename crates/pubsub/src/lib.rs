//! Signed messages from any member to all, in their author's order.
//!
//! [`PubSub`] runs Plumtree (Leitão, Pereira and Rodrigues, 2007) over the neighbours of a
//! [`Membership`](membership::Membership). A topic is a label: every member relays all of them.
//! What a member missed is fetched from its neighbours, and what they no longer have is reported
//! as a [`Gap`]. Code that should also run on iroh-gossip is written against [`swarm::Swarm`].
//!
//! ```
#![doc = include_str!("../examples/beside.rs")]
//! ```

#[cfg(feature = "iroh-gossip")]
pub mod bridge;
mod config;
mod driver;
mod error;
mod event;
mod handle;
#[doc(hidden)]
pub mod internal;
mod messages;
mod payloads;
mod proto;
mod reserved;
mod shared;
mod subscription;
pub mod swarm;
mod topic;
mod validator;

pub use config::Config;
pub use dunlin_membership::{self as membership, identity, transport};
pub use error::PublishError;
pub use event::{Counters, Event, Gap, Message};
pub use handle::PubSub;
pub use payloads::MAX_PAYLOAD;
pub use reserved::{CheckedPublishError, ReservedTopic};
pub use subscription::Subscription;
pub use topic::{InvalidTopic, Topic};
pub use validator::Verdict;
