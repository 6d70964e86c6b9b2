//! Connections between peers that have proved to each other that they hold one secret.
//!
//! A [`Transport`] runs on an iroh endpoint that the application owns. It keeps one connection to
//! each peer, which the API calls a *link*. It dials when there is something to send, and closes a
//! link that has been idle for a while. Services share the link: a [`Channel`] carries small ordered
//! messages, and a [`Stream`] carries bulk data at a lower priority.
//!
//! ```
#![doc = include_str!("../examples/greet.rs")]
//! ```

// How the modules work together, where an arrow means "calls":
//
//   channel -> outbox -> dial --+
//                               +-> handshake -> demux -> service_table
//   iroh's router -> accept ----+       |          |
//                                       +----------+----> link_table
//
// `dial` and `accept` make connections, and `handshake` turns them into links. `demux` reads each
// link, and puts what arrives into the queues of `service_table`. `transport` builds these parts.

mod accept;
mod addr;
mod addr_watcher;
mod channel;
mod clusters;
mod config;
mod demux;
mod dial;
mod endpoint;
mod error;
mod events;
mod formats;
mod frame;
mod handshake;
mod hello;
#[doc(hidden)]
pub mod internal;
mod invite;
mod link;
mod link_table;
mod network_mode;
mod outbox;
mod outside_services;
mod refusal_log;
mod rules;
mod service;
mod service_table;
mod start;
mod stream;
mod transport;

pub use addr::PeerAddr;
pub use addr_watcher::AddrWatcher;
pub use channel::{Channel, ChannelEvent};
pub use clusters::Clusters;
pub use config::Config;
pub use dunlin_identity as identity;
pub use endpoint::{BindError, bind, bind_with};
pub use error::{LinkError, Refusal, SendError};
pub use events::Events;
pub use invite::{InvalidInvite, Invite};
pub use iroh;
pub use link::LinkInfo;
pub use link_table::{Admission, Hold};
pub use network_mode::{InvalidNetworkMode, NetworkMode};
pub use outside_services::{DnsZone, Provider, Services, Url};
pub use refusal_log::Refused;
pub use service::{Service, ServiceTaken};
pub use start::{InvalidSetting, StartError};
pub use stream::{Listener, Stream};
pub use transport::Transport;

/// The ALPN under which a [`Transport`] is added to an iroh router.
pub const ALPN: &[u8] = b"/dunlin/1";
