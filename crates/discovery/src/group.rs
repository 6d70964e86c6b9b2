//! What mDNS and the DHT need to know of the peers that a node has already found.

use crate::{Discovery, identity::PeerId, pubsub::swarm::Swarm, transport::PeerAddr};

/// The peers in a node's own overlay. A cluster that has split, or formed in several places, has
/// several groups, and a member of another group is an *outsider*.
pub trait Group {
    /// The peers that the node is linked to, with their addresses as far as they are known.
    fn neighbors(&self) -> Vec<PeerAddr>;

    /// Whether this peer is known to be alive in the group.
    fn contains(&self, peer: PeerId) -> bool;
}

impl<S: Swarm> Group for Discovery<S> {
    fn neighbors(&self) -> Vec<PeerAddr> {
        let addr_of = |id| match self.entry(id) {
            Some(entry) => entry.addr,
            None => PeerAddr::from(id),
        };
        self.swarm().neighbors().into_iter().map(addr_of).collect()
    }

    fn contains(&self, peer: PeerId) -> bool {
        match self.swarm().is_alive(peer) {
            Some(is_alive) => is_alive,
            // Without a member list, a peer is in the group if it is heard or is a neighbour.
            None => self.entry(peer).is_some() || self.swarm().neighbors().contains(&peer),
        }
    }
}

/// A group for tests, which never changes.
#[cfg(all(test, any(feature = "dht", feature = "mdns")))]
#[derive(Debug, Default)]
pub(crate) struct FixedGroup {
    pub(crate) neighbors: Vec<PeerAddr>,
    pub(crate) others: Vec<PeerId>,
}

#[cfg(all(test, any(feature = "dht", feature = "mdns")))]
impl Group for FixedGroup {
    fn neighbors(&self) -> Vec<PeerAddr> {
        self.neighbors.clone()
    }

    fn contains(&self, peer: PeerId) -> bool {
        self.neighbors.iter().any(|addr| addr.id() == peer) || self.others.contains(&peer)
    }
}
