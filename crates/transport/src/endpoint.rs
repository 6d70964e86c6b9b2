//! An endpoint for programs that have none of their own.

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use dunlin_identity::NodeKey;
use iroh::{
    Endpoint, SecretKey, Watcher,
    endpoint::{BindOpts, PortmapperConfig, QuicTransportConfig, presets},
};
use tokio::time::timeout;

use crate::{NetworkMode, Services};

/// A connection that stays silent this long is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a silent connection sends a packet, so that it does not time out.
const KEEP_ALIVE: Duration = Duration::from_secs(3);
/// How many bytes a stranger can make this node buffer. The window widens once the secret is proved.
const UNPROVEN_WINDOW: u32 = 64 << 10;
/// How many one-way streams a peer may have open on a connection, and how many two-way streams.
/// Each channel takes one of the first kind, and bulk data up to three of the second.
const MAX_STREAMS: u32 = 32;
/// How long `bind` waits for the interfaces to be listed.
const ADDRESS_WAIT: Duration = Duration::from_secs(1);

/// The endpoint could not be made.
#[derive(Debug, Clone, thiserror::Error)]
#[error("cannot listen on UDP port {port}: {cause}")]
#[non_exhaustive]
pub struct BindError {
    /// The port that was asked for.
    pub port: u16,
    cause: String,
}

impl BindError {
    fn new(port: u16, cause: impl fmt::Display) -> Self {
        Self { port, cause: format!("{cause:#}") }
    }
}

/// Makes an endpoint that listens on UDP `port`, or on a free port for 0.
///
/// In the `Internet` mode it uses the public [`Services`]. In the other modes it sends only to the
/// peers that it is told of. It never asks a router to open a port.
///
/// Each connection starts with a receive window of 64 KiB, which a [`Transport`](crate::Transport)
/// widens once the peer has proved the secret. Another protocol on this endpoint can widen the
/// window of its own connections with `Connection::set_receive_window`.
pub async fn bind(key: &NodeKey, mode: NetworkMode, port: u16) -> Result<Endpoint, BindError> {
    bind_with(key, mode, port, &Services::default()).await
}

/// Makes an endpoint as [`bind`] does, but with the given outside `services`.
pub async fn bind_with(
    key: &NodeKey,
    mode: NetworkMode,
    port: u16,
    services: &Services,
) -> Result<Endpoint, BindError> {
    let ipv4 = match mode {
        NetworkMode::Local => Ipv4Addr::LOCALHOST,
        NetworkMode::Lan | NetworkMode::Internet => Ipv4Addr::UNSPECIFIED,
    };
    let mut builder = Endpoint::builder(presets::Minimal)
        .secret_key(SecretKey::from_bytes(&key.to_bytes()))
        .transport_config(quic_config())
        .portmapper_config(PortmapperConfig::Disabled)
        // Without this, iroh would also listen on its default sockets, on every interface.
        .clear_ip_transports()
        .bind_addr((ipv4, port))
        .map_err(|error| BindError::new(port, error))?;

    if mode != NetworkMode::Local {
        // A machine without IPv6 must still be able to start.
        let optional = BindOpts::default().set_is_required(false);
        builder = builder
            .bind_addr_with_opts((Ipv6Addr::UNSPECIFIED, port), optional)
            .map_err(|error| BindError::new(port, error))?;
    }

    let builder = services.apply(mode, builder);
    let endpoint = builder.bind().await.map_err(|error| BindError::new(port, error))?;

    // iroh lists the interfaces in the background. A machine that has none still gets its endpoint.
    timeout(ADDRESS_WAIT, wait_for_address(&endpoint)).await.ok();
    Ok(endpoint)
}

fn quic_config() -> QuicTransportConfig {
    QuicTransportConfig::builder()
        .max_idle_timeout(IDLE_TIMEOUT.try_into().ok())
        .keep_alive_interval(KEEP_ALIVE)
        .receive_window(UNPROVEN_WINDOW.into())
        .max_concurrent_uni_streams(MAX_STREAMS.into())
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        // Streams of equal priority go out one after the other, and not interleaved. The receiver
        // can check a whole answer and pass it on, which it cannot do with halves of three.
        .send_fairness(false)
        // Dunlin uses no QUIC datagrams, so it accepts none.
        .datagram_receive_buffer_size(None)
        .build()
}

async fn wait_for_address(endpoint: &Endpoint) {
    let mut addr = endpoint.watch_addr();
    while addr.get().is_empty() {
        if addr.updated().await.is_err() {
            return;
        }
    }
}
