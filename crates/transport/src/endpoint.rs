//! An endpoint for programs that have none of their own.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    str::FromStr,
    time::Duration,
};

use dunlin_identity::NodeKey;
use iroh::{
    Endpoint, SecretKey, Watcher,
    endpoint::{BindOpts, PortmapperConfig, QuicTransportConfig, presets},
};
use serde::{Deserialize, Serialize};

use crate::Services;

/// A connection that stays silent this long is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const KEEP_ALIVE: Duration = Duration::from_secs(3);
/// What a stranger can make us buffer. The window widens once the secret is proved.
const UNPROVEN_WINDOW: u32 = 64 << 10;
/// Streams of each kind on one connection. A service takes one, and bulk data three.
const MAX_STREAMS: u32 = 32;
/// How long `bind` waits for the interfaces to be listed.
const ADDRESS_WAIT: Duration = Duration::from_secs(1);

/// How far a node reaches. The modes are ordered from the least open to the most.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NetworkMode {
    /// Listens on loopback only.
    Local,
    /// Listens on every interface, and contacts no outside service.
    #[default]
    Lan,
    /// Listens on every interface, and may use outside services to find peers.
    Internet,
}

/// The text is no [`NetworkMode`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a network mode is local, lan or internet")]
#[non_exhaustive]
pub struct InvalidNetworkMode;

impl FromStr for NetworkMode {
    type Err = InvalidNetworkMode;

    fn from_str(text: &str) -> Result<Self, InvalidNetworkMode> {
        let modes = [Self::Local, Self::Lan, Self::Internet];
        modes.into_iter().find(|mode| mode.to_string() == text).ok_or(InvalidNetworkMode)
    }
}

impl fmt::Display for NetworkMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Local => "local",
            Self::Lan => "lan",
            Self::Internet => "internet",
        })
    }
}

/// The endpoint could not be made.
#[derive(Debug, Clone, thiserror::Error)]
#[error("cannot listen on UDP port {port}: {cause}")]
#[non_exhaustive]
pub struct BindError {
    /// The port that was asked for.
    pub port: u16,
    cause: String,
}

/// Makes an endpoint that listens on UDP `port`, or on a free one for 0. In the `Internet` mode it
/// uses the public [`Services`], and in the others it sends only to the peers that it is told of. It
/// never asks a router to open a port.
///
/// A connection can receive 64 KiB in a round trip until a [`Transport`](crate::Transport) has
/// checked the secret on it. Another protocol on this endpoint widens that with
/// `Connection::set_receive_window`.
pub async fn bind(key: &NodeKey, mode: NetworkMode, port: u16) -> Result<Endpoint, BindError> {
    bind_with(key, mode, port, &Services::default()).await
}

/// The same with these services.
pub async fn bind_with(
    key: &NodeKey,
    mode: NetworkMode,
    port: u16,
    services: &Services,
) -> Result<Endpoint, BindError> {
    let failed = |cause: &dyn fmt::Display| BindError { port, cause: format!("{cause:#}") };
    let (v4, v6): (IpAddr, Option<IpAddr>) = match mode {
        NetworkMode::Local => (Ipv4Addr::LOCALHOST.into(), None),
        _ => (Ipv4Addr::UNSPECIFIED.into(), Some(Ipv6Addr::UNSPECIFIED.into())),
    };
    let quic = QuicTransportConfig::builder()
        .max_idle_timeout(IDLE_TIMEOUT.try_into().ok())
        .keep_alive_interval(KEEP_ALIVE)
        .receive_window(UNPROVEN_WINDOW.into())
        .max_concurrent_uni_streams(MAX_STREAMS.into())
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        // One answer that is whole can be checked and passed on, and three halves cannot.
        .send_fairness(false)
        .datagram_receive_buffer_size(None);
    let mut builder = Endpoint::builder(presets::Minimal)
        .secret_key(SecretKey::from_bytes(&key.to_bytes()))
        .transport_config(quic.build())
        .portmapper_config(PortmapperConfig::Disabled)
        .clear_ip_transports()
        .bind_addr((v4, port))
        .map_err(|error| failed(&error))?;
    if let Some(v6) = v6 {
        let optional = BindOpts::default().set_is_required(false);
        builder = builder.bind_addr_with_opts((v6, port), optional).map_err(|e| failed(&e))?;
    }
    let endpoint = services.apply(mode, builder).bind().await.map_err(|error| failed(&error))?;
    let mut addr = endpoint.watch_addr();
    let listed = async { while addr.get().is_empty() && addr.updated().await.is_ok() {} };
    tokio::time::timeout(ADDRESS_WAIT, listed).await.ok();
    Ok(endpoint)
}
