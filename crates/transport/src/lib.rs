//! Connections between peers that have proved to each other that they hold one secret.
//!
//! A [`Transport`] runs on an iroh endpoint that the application owns. It keeps one connection to
//! each peer, dials when there is something to send, and hangs up when there has not been for a
//! while. Services share that connection: a [`Channel`] carries small ordered messages, and a
//! [`Stream`] carries bulk data at a lower priority.
//!
//! ```
#![doc = include_str!("../examples/greet.rs")]
//! ```

mod accept;
mod addr;
mod channel;
mod config;
mod dial;
mod error;
mod events;
mod formats;
mod frame;
mod handshake;
#[doc(hidden)]
pub mod internal;
mod invite;
mod link;
mod network;
mod outbox;
mod service;
mod services;
mod shared;
mod start;
mod stream;
mod transport;

pub use accept::Clusters;
pub use addr::PeerAddr;
pub use channel::{Channel, ChannelEvent, SendError};
pub use config::Config;
pub use dunlin_identity as identity;
pub use error::{LinkError, Refusal};
pub use events::Events;
pub use invite::{InvalidInvite, Invite};
pub use iroh;
pub use link::LinkInfo;
pub use network::{BindError, InvalidNetworkMode, NetworkMode, bind, bind_with};
pub use service::{Service, ServiceTaken};
pub use services::{DnsZone, Provider, Services, Url};
pub use shared::Hold;
pub use start::{InvalidSetting, StartError};
pub use stream::{Listener, Stream};
pub use transport::{AddrWatcher, Admission, Refused, Transport};

/// The ALPN under which a [`Transport`] is added to an iroh router.
pub const ALPN: &[u8] = b"/dunlin/1";
