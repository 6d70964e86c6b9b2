//! Who a peer is, which cluster it belongs to, and proof that it said something.
//!
//! A node has one [`NodeKey`], whose public half is its [`PeerId`]. Nodes that hold the same
//! [`ClusterSecret`] are one cluster. Whatever is relayed travels as a [`Signed`] envelope.
//!
//! ```
#![doc = include_str!("../examples/sign.rs")]
//! ```
//!
//! The crate also holds [`cbor`], the encoding that every layer uses between peers.

pub mod cbor;
mod envelope;
mod format;
pub mod hex;
mod hex_codec;
#[doc(hidden)]
pub mod internal;
mod json_file;
mod key;
mod name;
mod passphrase;
mod secret;
pub mod store;
mod text;

pub use envelope::{BadSignature, Signable, Signed};
pub use key::{NodeKey, PeerId};
pub use name::{InvalidName, InvalidRole, PeerName, Role};
pub use passphrase::{EmptyPassphrase, Passphrase};
pub use secret::{ClusterScope, ClusterSecret, DerivedKey};
