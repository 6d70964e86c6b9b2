//! A whole Dunlin node: every layer on one endpoint, started in order and stopped in reverse.
//!
//! A program that owns its endpoint, or needs only some layers, takes their crates instead.
//!
//! ```
//! use dunlin::{
//!     Config, Node,
//!     identity::{ClusterSecret, NodeKey},
//!     pubsub::Event,
//!     transport::NetworkMode,
//! };
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut config = Config::default();
//! config.network = NetworkMode::Local;
//! let first = Node::spawn(&NodeKey::generate(), ClusterSecret::generate(), config.clone()).await?;
//!
//! let invite = first.invite();
//! let second = Node::spawn(&NodeKey::generate(), invite.secret().clone(), config).await?;
//! second.membership().join(invite.members().to_vec());
//!
//! let topic = "news".parse()?;
//! let mut news = second.pubsub().subscribe(&topic);
//! first.pubsub().publish(&topic, "hello").await?;
//! assert!(matches!(news.next().await, Some(Event::Message(m)) if m.payload == "hello"));
//!
//! second.shutdown().await;
//! first.shutdown().await;
//! # Ok(())
//! # }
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
