//! What the mechanisms that find peers need of a [`Discovery`].

use crate::{Discovery, identity::PeerId, pubsub::swarm::Swarm, transport::PeerAddr};

/// The peers that a node is already together with.
pub trait Group {
    /// Those that it is linked to, with their addresses as far as they are known.
    fn neighbors(&self) -> Vec<PeerAddr>;

    /// Whether this peer is known to be alive in the group.
    fn contains(&self, peer: PeerId) -> bool;
}

impl<S: Swarm> Group for Discovery<S> {
    fn neighbors(&self) -> Vec<PeerAddr> {
        let addr = |id| self.entry(id).map_or(id.into(), |entry| entry.addr);
        self.swarm().neighbors().into_iter().map(addr).collect()
    }

    fn contains(&self, peer: PeerId) -> bool {
        let is_heard = || self.entry(peer).is_some() || self.swarm().neighbors().contains(&peer);
        self.swarm().is_alive(peer).unwrap_or_else(is_heard)
    }
}

/// A group for tests: its neighbours, and its other members.
#[cfg(all(test, any(feature = "dht", feature = "mdns")))]
#[derive(Debug, Default)]
pub(crate) struct Fixed(pub(crate) Vec<PeerAddr>, pub(crate) Vec<PeerId>);

#[cfg(all(test, any(feature = "dht", feature = "mdns")))]
impl Group for Fixed {
    fn neighbors(&self) -> Vec<PeerAddr> {
        self.0.clone()
    }

    fn contains(&self, peer: PeerId) -> bool {
        self.0.iter().any(|addr| addr.id() == peer) || self.1.contains(&peer)
    }
}
