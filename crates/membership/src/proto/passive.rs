//! The passive view: peers in reserve, to replace lost neighbours.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use rand::{Rng, RngExt, seq::IteratorRandom};

use super::Io;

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

    pub(super) fn len(&self) -> usize {
        self.peers.len()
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

    pub(super) fn pick(&self, rng: &mut impl Rng) -> Option<PeerAddr> {
        self.peers.values().choose(rng).map(|candidate| candidate.addr.clone())
    }

    pub(super) fn peers(&self) -> impl Iterator<Item = PeerId> {
        self.peers.keys().copied()
    }

    pub(super) fn contains(&self, peer: PeerId) -> bool {
        self.peers.contains_key(&peer)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    /// Takes out the peer to ask next: the best score, with a bonus for a network where we have no
    /// neighbour, so that the loss of one network cannot take them all. Those that declined or are
    /// clearly bad are asked last, and only by a node that must `insist`.
    pub(super) fn promote(
        &mut self,
        neighbors: &BTreeMap<PeerId, PeerAddr>,
        insist: bool,
        io: &mut Io,
    ) -> Option<PeerAddr> {
        let covered: BTreeSet<_> = neighbors.values().flat_map(prefixes).collect();
        let (scores, bar) = (&io.scores, io.scores.bar(neighbors.keys().copied()));
        let ranked = self.peers.iter().filter_map(|(&id, candidate)| {
            let (score, is_open) =
                (scores.total(id), !candidate.declined && !scores.is_poor(id, bar));
            let is_elsewhere = prefixes(&candidate.addr).all(|prefix| !covered.contains(&prefix));
            let bonus = i32::from(is_elsewhere) * scores.config.new_network_bonus;
            let is_eligible =
                score >= scores.config.floor && (is_open || insist) && io.policy.admits(id);
            is_eligible.then(|| (is_open, score.saturating_add(bonus), io.rng.random::<u32>(), id))
        });
        let (.., choice) = ranked.max()?;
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
    use std::{iter, time::Instant};

    use super::*;
    use crate::Conduct;

    fn host(network: u8, host: u8) -> PeerAddr {
        PeerAddr::new(PeerId::from_bytes([host; 32]), [([10, 0, network, host], 1).into()])
    }

    #[test]
    fn promotion_goes_by_score_then_by_network_and_skips_the_worst() {
        let (mut view, io) = (
            PassiveView::new(30),
            &mut Io::new(host(0, 0).id(), Some(Default::default()), 1, Instant::now()),
        );
        let [best, elsewhere, unknown, poor, worst] =
            [(0, 1), (7, 2), (0, 3), (7, 4), (7, 5)].map(|(n, h)| host(n, h));
        [&best, &elsewhere, &unknown, &poor, &worst].iter().for_each(|addr| view.offer(addr));
        (0..5).for_each(|_| io.scores.record_probe(best.id(), true));
        (0..10).for_each(|_| io.scores.record(poor.id(), Conduct::Invalid));
        (0..11).for_each(|_| io.scores.record(worst.id(), Conduct::Invalid));

        let neighbors = BTreeMap::from([(host(0, 99).id(), host(0, 99))]);
        let mut all =
            |insist| Vec::from_iter(iter::from_fn(|| view.promote(&neighbors, insist, io)));
        assert_eq!(all(false), [best, elsewhere, unknown]);
        assert_eq!(all(true), [poor]);
    }
}
