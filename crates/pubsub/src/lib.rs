//! Signed messages from any member to all, in their author's order.
//!
//! [`PubSub`] runs Plumtree (Leitão, Pereira and Rodrigues, 2007) over the neighbours of a
//! [`Membership`](membership::Membership). A topic is a label: every member relays all of them.
//! What a member missed is fetched from its neighbours, and what they no longer have is reported
//! as a [`Gap`]. Code that should also run on iroh-gossip is written against [`swarm::Swarm`].
//!
//! ```
//! use dunlin_pubsub::{
//!     Config, Event, PubSub, Topic,
//!     identity::{ClusterSecret, NodeKey},
//!     membership::Membership,
//!     transport::{self, ALPN, NetworkMode, Transport, iroh::protocol::Router},
//! };
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let secret = ClusterSecret::generate();
//! let start = async || {
//!     let endpoint = transport::bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
//!     let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default());
//!     let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
//!     let pubsub = PubSub::spawn(&membership, Config::default())?;
//!     let router = Router::builder(endpoint).accept(ALPN, transport).spawn();
//!     Ok::<_, Box<dyn std::error::Error>>((router, pubsub))
//! };
//! let (_router, author) = start().await?;
//! let (_router, reader) = start().await?;
//! reader.membership().join([author.membership().transport().addr()]);
//!
//! let topic: Topic = "news".parse()?;
//! let mut news = reader.subscribe(&topic);
//! author.publish(&topic, "hello").await?;
//! let Some(Event::Message(message)) = news.next().await else { panic!("lost") };
//! assert_eq!(message.payload, "hello");
//! # Ok(())
//! # }
//! ```

mod config;
mod driver;
mod event;
mod handle;
mod payloads;
pub mod proto;
mod subscription;
pub mod swarm;
mod topic;
mod validator;

pub use config::Config;
pub use dunlin_membership::{self as membership, identity, transport};
pub use event::{Counters, Event, Gap, Message};
pub use handle::{PubSub, PublishError};
pub use subscription::Subscription;
pub use topic::{InvalidTopic, Topic};
pub use validator::Verdict;

/// The largest payload: 1 MiB.
pub const MAX_PAYLOAD: usize = 1 << 20;
