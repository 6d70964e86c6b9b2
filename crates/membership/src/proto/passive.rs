//! The passive view: peers in reserve, to replace lost neighbours.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use rand::{Rng, seq::IteratorRandom};

use crate::{identity::PeerId, transport::PeerAddr};

#[derive(Debug)]
pub(super) struct PassiveView {
    capacity: usize,
    peers: BTreeMap<PeerId, Candidate>,
    /// What our last shuffle gave away, which is the first to make room.
    given_away: Vec<PeerId>,
}

#[derive(Debug)]
struct Candidate {
    addr: PeerAddr,
    /// It had no room for us in this round.
    declined: bool,
}

impl PassiveView {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, peers: BTreeMap::new(), given_away: Vec::new() }
    }

    /// Adds a peer that another has told us of. Hearsay does not replace an address that we have.
    pub(super) fn insert(&mut self, addr: PeerAddr, rng: &mut impl Rng) {
        if self.peers.contains_key(&addr.id()) {
            return;
        }
        while self.peers.len() >= self.capacity {
            let victim = self.given_away.pop().or_else(|| self.peers.keys().copied().choose(rng));
            let Some(victim) = victim else { return };
            self.peers.remove(&victim);
        }
        self.peers.insert(addr.id(), Candidate { addr, declined: false });
    }

    /// Takes a peer's own word for its address, and adds it only if there is room.
    pub(super) fn offer(&mut self, addr: &PeerAddr) {
        if let Some(known) = self.peers.get_mut(&addr.id()) {
            known.addr = addr.clone();
        } else if self.peers.len() < self.capacity {
            self.peers.insert(addr.id(), Candidate { addr: addr.clone(), declined: false });
        }
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.peers.remove(&peer);
    }

    pub(super) fn mark_declined(&mut self, peer: PeerId) {
        self.peers.entry(peer).and_modify(|candidate| candidate.declined = true);
    }

    pub(super) fn start_round(&mut self) {
        self.peers.values_mut().for_each(|candidate| candidate.declined = false);
    }

    /// Picks peers for a shuffle.
    pub(super) fn give_away(&mut self, count: usize, rng: &mut impl Rng) -> Vec<PeerAddr> {
        let sample = self.peers.values().map(|c| c.addr.clone()).sample(rng, count);
        self.given_away = sample.iter().map(PeerAddr::id).collect();
        sample
    }

    /// Takes out the peer to ask next. One on a network where we have no neighbour goes first, so
    /// that the loss of one network cannot take them all.
    pub(super) fn promote<'a>(
        &mut self,
        neighbors: impl Iterator<Item = &'a PeerAddr>,
        even_declined: bool,
        rng: &mut impl Rng,
    ) -> Option<PeerAddr> {
        let covered: BTreeSet<_> = neighbors.flat_map(prefixes).collect();
        let open = || self.peers.values().filter(|c| !c.declined).map(|c| &c.addr);
        let elsewhere = open().filter(|addr| prefixes(addr).all(|p| !covered.contains(&p)));
        let choice = elsewhere.choose(rng).or_else(|| open().choose(rng)).map(PeerAddr::id);
        let choice =
            choice.or_else(|| self.peers.keys().copied().choose(rng).filter(|_| even_declined))?;
        self.peers.remove(&choice).map(|candidate| candidate.addr)
    }
}

/// The /24 or /48 of each socket.
fn prefixes(addr: &PeerAddr) -> impl Iterator<Item = IpAddr> {
    addr.sockets().iter().map(|socket| match socket.ip() {
        IpAddr::V4(ip) => IpAddr::V4((ip.to_bits() & !0 << 8).into()),
        IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() & !0 << 80).into()),
    })
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;

    fn host(network: u8, host: u8) -> PeerAddr {
        PeerAddr::new(PeerId::from_bytes([host; 32]), [([10, 0, network, host], 1).into()])
    }

    #[test]
    fn a_new_network_goes_first_and_the_same_one_still_serves() {
        let (mut view, rng) = (PassiveView::new(30), &mut StdRng::seed_from_u64(1));
        (1..30).for_each(|n| view.insert(host(0, n), rng));
        view.insert(host(7, 30), rng);
        let neighbors = [host(0, 99)];
        assert_eq!(view.promote(neighbors.iter(), false, rng), Some(host(7, 30)));
        assert!(view.promote(neighbors.iter(), false, rng).is_some());
    }
}
