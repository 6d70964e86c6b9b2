//! Who a peer is, which cluster it belongs to, and proof that it said something.
//!
//! A node has one [`NodeKey`], whose public half is its [`PeerId`]. Nodes that hold the same
//! [`ClusterSecret`] are one cluster. Whatever is relayed travels as a [`Signed`] envelope.
//!
//! ```
//! use dunlin_identity::{ClusterSecret, NodeKey, Signable, Signed, cbor};
//!
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Greeting(String);
//!
//! impl Signable for Greeting {
//!     const KIND: &str = "example/greeting/1";
//! }
//!
//! let (key, cluster) = (NodeKey::generate(), ClusterSecret::generate().scope());
//! let bytes = cbor::encode(&Signed::new(Greeting("hello".into()), &key, &cluster));
//!
//! let received: Signed<Greeting> = cbor::decode(&bytes)?;
//! assert_eq!(received.verify(&cluster)?.0, "hello");
//! assert_eq!(received.author(), key.id());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The crate also holds the encodings that every layer shares: [`cbor`] between peers, [`store`]
//! on disk, and [`text`] for files that people write.

pub mod cbor;
mod envelope;
pub mod hex;
mod key;
mod name;
mod passphrase;
mod secret;
pub mod store;
pub mod text;

pub use envelope::{BadSignature, Signable, Signed};
pub use key::{NodeKey, PeerId};
pub use name::{InvalidName, InvalidRole, PeerName, Role};
pub use passphrase::{EmptyPassphrase, Passphrase};
pub use secret::{ClusterScope, ClusterSecret, DerivedKey};
