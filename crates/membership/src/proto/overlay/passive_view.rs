//! HyParView's passive view: the peers in reserve, from which lost neighbours are replaced.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use rand::{Rng, RngExt, seq::IteratorRandom};

use crate::{identity::PeerId, proto::context::Context, transport::PeerAddr};

/// The masks of a /24 and of a /48. Peers that share such a prefix count as on one network.
const IPV4_NETWORK_MASK: u32 = u32::MAX << (32 - 24);
const IPV6_NETWORK_MASK: u128 = u128::MAX << (128 - 48);

/// Which peers a promotion may pick. Neither kind picks a peer whose score is under the floor.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Promotion {
    /// Only peers that have not declined in this refill round, and are not clearly bad.
    Normal,
    /// The others too, for a node that is short of neighbours.
    LastResort,
}

#[derive(Debug)]
pub(super) struct PassiveView {
    capacity: usize,
    peers: BTreeMap<PeerId, PassivePeer>,
    /// The peers that this node sent in its last shuffle. As in the paper, they are the first to
    /// make room, since another node has them in its view.
    last_shuffled: Vec<PeerId>,
}

#[derive(Debug)]
struct PassivePeer {
    addr: PeerAddr,
    /// Whether the peer rejected this node, or a link to it was ended, in this refill round.
    declined: bool,
}

/// The order of promotion. The fields are compared from the top, and the greatest rank wins.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_preferred: bool,
    score: i32,
    tie_break: u32,
    peer: PeerId,
}

impl PassiveView {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, peers: BTreeMap::new(), last_shuffled: Vec::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.peers.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    pub(super) fn contains(&self, peer: PeerId) -> bool {
        self.peers.contains_key(&peer)
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = PeerId> {
        self.peers.keys().copied()
    }

    pub(super) fn choose(&self, rng: &mut impl Rng) -> Option<PeerAddr> {
        self.peers.values().choose(rng).map(|peer| peer.addr.clone())
    }

    /// Adds a peer, and makes room for it if need be. A known peer keeps its address, because the
    /// new one may come from a third node and is not signed.
    pub(super) fn insert(&mut self, addr: PeerAddr, rng: &mut impl Rng) {
        if self.contains(addr.id()) {
            return;
        }

        // This is a loop because a peer of the last shuffle may have left the view already.
        while self.peers.len() >= self.capacity {
            let evicted = match self.last_shuffled.pop() {
                Some(peer) => Some(peer),
                None => self.peers.keys().copied().choose(rng),
            };
            // Only a view with a capacity of 0 has nobody to evict.
            let Some(evicted) = evicted else { return };
            self.peers.remove(&evicted);
        }
        self.peers.insert(addr.id(), PassivePeer { addr, declined: false });
    }

    /// Takes an address that the peer signed itself. An unknown peer is added only if there is
    /// room.
    pub(super) fn update_or_add_if_room(&mut self, addr: &PeerAddr) {
        if let Some(known) = self.peers.get_mut(&addr.id()) {
            known.addr = addr.clone();
        } else if self.peers.len() < self.capacity {
            self.peers.insert(addr.id(), PassivePeer { addr: addr.clone(), declined: false });
        }
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.peers.remove(&peer);
    }

    pub(super) fn mark_declined(&mut self, peer: PeerId) {
        if let Some(peer) = self.peers.get_mut(&peer) {
            peer.declined = true;
        }
    }

    pub(super) fn clear_declined(&mut self) {
        for peer in self.peers.values_mut() {
            peer.declined = false;
        }
    }

    /// Picks peers to send in a shuffle or its reply, and notes them as the first to make room.
    pub(super) fn sample_for_shuffle(&mut self, count: usize, rng: &mut impl Rng) -> Vec<PeerAddr> {
        let sample = self.peers.values().map(|peer| peer.addr.clone()).sample(rng, count);
        self.last_shuffled = sample.iter().map(PeerAddr::id).collect();
        sample
    }

    /// Takes out the peer to ask next, which is the one with the best score.
    pub(super) fn promote(
        &mut self,
        neighbors: &BTreeMap<PeerId, PeerAddr>,
        promotion: Promotion,
        cx: &mut Context,
    ) -> Option<PeerAddr> {
        let scores = &cx.scores;
        let threshold = scores.quality_threshold(neighbors.keys().copied());
        let covered: BTreeSet<IpAddr> = neighbors.values().flat_map(networks).collect();

        let mut best = None;
        for (&id, peer) in &self.peers {
            if scores.is_below_floor(id) || !cx.policy.admits(id) {
                continue;
            }
            let is_preferred = !peer.declined && !scores.is_clearly_bad(id, threshold);
            if !is_preferred && promotion == Promotion::Normal {
                continue;
            }

            // The bonus spreads the neighbours over networks, so that the loss of one network
            // cannot take them all.
            let is_on_new_network = networks(&peer.addr).all(|network| !covered.contains(&network));
            let bonus = if is_on_new_network { scores.config().new_network_bonus } else { 0 };

            // Among equal scores the choice is random, as every choice is in the paper.
            let score = scores.total(id).saturating_add(bonus);
            let rank = Rank { is_preferred, score, tie_break: cx.rng.random(), peer: id };
            best = best.max(Some(rank));
        }

        let promoted = self.peers.remove(&best?.peer)?;
        Some(promoted.addr)
    }
}

/// The network of each of the peer's sockets.
fn networks(addr: &PeerAddr) -> impl Iterator<Item = IpAddr> {
    addr.sockets().iter().map(|socket| match socket.ip() {
        IpAddr::V4(ip) => IpAddr::V4((ip.to_bits() & IPV4_NETWORK_MASK).into()),
        IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() & IPV6_NETWORK_MASK).into()),
    })
}

#[cfg(test)]
mod tests {
    use std::{iter, time::Instant};

    use super::*;
    use crate::{Conduct, ScoreConfig};

    fn host(network: u8, host: u8) -> PeerAddr {
        PeerAddr::new(PeerId::from_bytes([host; 32]), [([10, 0, network, host], 1).into()])
    }

    #[test]
    fn promotion_goes_by_score_then_by_network_and_skips_the_worst() {
        let neighbor = host(0, 99);
        let best = host(0, 1);
        let elsewhere = host(7, 2);
        let unknown = host(0, 3);
        let at_floor = host(7, 4);
        let below_floor = host(7, 5);

        let mut view = PassiveView::new(30);
        for peer in [&best, &elsewhere, &unknown, &at_floor, &below_floor] {
            view.update_or_add_if_room(peer);
        }

        let mut cx = Context::new(Some(ScoreConfig::default()), 1, Instant::now());
        for _ in 0..5 {
            cx.scores.record_probe(best.id(), true);
        }
        for _ in 0..10 {
            cx.scores.record(at_floor.id(), Conduct::Invalid);
        }
        for _ in 0..11 {
            cx.scores.record(below_floor.id(), Conduct::Invalid);
        }

        let neighbors = BTreeMap::from([(neighbor.id(), neighbor)]);
        let mut promote_all = |promotion| -> Vec<PeerAddr> {
            iter::from_fn(|| view.promote(&neighbors, promotion, &mut cx)).collect()
        };
        assert_eq!(promote_all(Promotion::Normal), [best, elsewhere, unknown]);
        assert_eq!(promote_all(Promotion::LastResort), [at_floor]);
    }
}
