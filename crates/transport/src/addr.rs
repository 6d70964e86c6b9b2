//! Where a peer listens.

use std::{fmt, net::SocketAddr};

use dunlin_identity::PeerId;
use iroh::{EndpointAddr, PublicKey, TransportAddr};
use serde::{Deserialize, Serialize};

// Peers choose their own addresses, and other nodes store and relay them, so the size is limited.
const MAX_SOCKETS: usize = 16;
const MAX_RELAY_URL: usize = 256;

/// A peer's id, with hints on how to reach it: up to 16 sockets, and its relay.
///
/// The id alone decides who answers. Wrong hints can only make a dial fail.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "Unbounded")]
pub struct PeerAddr {
    id: PeerId,
    sockets: Vec<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    relay: Option<String>,
}

/// An address as it was received, before the limits are applied.
#[derive(Deserialize)]
struct Unbounded {
    id: PeerId,
    sockets: Vec<SocketAddr>,
    relay: Option<String>,
}

impl From<Unbounded> for PeerAddr {
    fn from(Unbounded { id, sockets, relay }: Unbounded) -> Self {
        let relay = relay.filter(|url| url.len() <= MAX_RELAY_URL);
        Self { relay, ..Self::new(id, sockets) }
    }
}

impl PeerAddr {
    /// The peer `id`, listening on `sockets`.
    pub fn new(id: PeerId, sockets: impl IntoIterator<Item = SocketAddr>) -> Self {
        let mut sockets: Vec<_> = sockets.into_iter().take(MAX_SOCKETS).collect();
        // A vector from a peer is collected in place, and would keep all of its capacity.
        sockets.shrink_to_fit();
        Self { id, sockets, relay: None }
    }

    /// The peer's id.
    pub fn id(&self) -> PeerId {
        self.id
    }

    /// The UDP sockets that it listens on.
    pub fn sockets(&self) -> &[SocketAddr] {
        &self.sockets
    }

    /// The URL of its relay.
    pub fn relay(&self) -> Option<&str> {
        self.relay.as_deref()
    }

    /// Whether it names neither a socket nor a relay, so that dialling it takes a look-up.
    pub fn is_id_only(&self) -> bool {
        self.sockets.is_empty() && self.relay.is_none()
    }

    /// The same peer and relay, with these sockets instead.
    pub fn with_sockets(&self, sockets: impl IntoIterator<Item = SocketAddr>) -> Self {
        Self { relay: self.relay.clone(), ..Self::new(self.id, sockets) }
    }

    /// The same address in iroh's terms, or `None` if the id is no ed25519 key.
    pub fn to_endpoint_addr(&self) -> Option<EndpointAddr> {
        let key = PublicKey::from_bytes(self.id.as_bytes()).ok()?;

        let mut addrs: Vec<_> = self.sockets.iter().copied().map(TransportAddr::Ip).collect();
        // The relay is only a hint, so one that is no URL is left out.
        if let Some(relay) = &self.relay
            && let Ok(url) = relay.parse()
        {
            addrs.push(TransportAddr::Relay(url));
        }
        Some(EndpointAddr::from_parts(key, addrs))
    }
}

/// An address with no hints, which reaches a peer that is connected or can be looked up.
impl From<PeerId> for PeerAddr {
    fn from(id: PeerId) -> Self {
        Self::new(id, [])
    }
}

impl From<EndpointAddr> for PeerAddr {
    fn from(addr: EndpointAddr) -> Self {
        let relay =
            addr.relay_urls().map(ToString::to_string).find(|url| url.len() <= MAX_RELAY_URL);
        Self { relay, ..Self::new(peer_id(addr.id), addr.ip_addrs().copied()) }
    }
}

/// The short id and the sockets, for logs.
impl fmt::Display for PeerAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.id.short())?;
        for (index, socket) in self.sockets.iter().enumerate() {
            let separator = if index == 0 { '@' } else { ',' };
            write!(f, "{separator}{socket}")?;
        }
        Ok(())
    }
}

/// The id of the peer with this iroh key.
pub(crate) fn peer_id(key: PublicKey) -> PeerId {
    PeerId::from_bytes(*key.as_bytes())
}

#[cfg(test)]
mod tests {
    use dunlin_identity::{NodeKey, cbor};

    use super::*;

    #[test]
    fn a_peer_cannot_make_us_keep_a_huge_address() {
        let huge = PeerAddr {
            id: NodeKey::generate().id(),
            sockets: (0..1000).map(|port| ([127, 0, 0, 1], port).into()).collect(),
            relay: Some("x".repeat(1000)),
        };
        let read: PeerAddr = cbor::decode(&cbor::encode(&huge)).unwrap();
        assert_eq!(read.sockets.len(), MAX_SOCKETS);
        assert_eq!(read.relay, None);
    }

    #[test]
    fn sockets_and_relay_survive_the_trip_through_iroh() {
        let mut addr = PeerAddr::new(NodeKey::generate().id(), [([127, 0, 0, 1], 7).into()]);
        addr.relay = Some("https://relay.example/".into());
        assert_eq!(PeerAddr::from(addr.to_endpoint_addr().unwrap()), addr);
    }
}
