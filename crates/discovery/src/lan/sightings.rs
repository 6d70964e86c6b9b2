//! Which of the nodes on the LAN to join, and when, as a pure state machine.
//!
//! # The algorithm
//!
//! On a LAN everybody sees everybody, and one link is enough to enter the overlay. So a node joins
//! one peer at a time, picked at random from those outside its group. A node that is alone starts
//! at once. A node with neighbours first leaves an outsider [`Config::grace`] to join by itself,
//! and adds a random wait, so that a whole room does not dial each newcomer. A peer that stays
//! outside is tried again with exponential backoff.
//!
//! # Contract
//!
//! The inputs are the `handle_*` methods, which follow the records on the network. Call
//! [`Sightings::poll_join`] after each, and at the time of [`Sightings::poll_timeout`].
//!
//! - Two joins are at least [`Config::join_pause`] apart.
//! - Anybody can forge records, so at most [`MAX_SIGHTINGS`] of peers, and as many of strangers,
//!   are kept.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};

use super::lan_config::Config;
use crate::{group::Group, transport::PeerAddr};

/// At this limit, a new peer takes the place of the one that was tried most often in vain.
const MAX_SIGHTINGS: usize = 4096;
/// The time between the first two tries of a peer.
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// That time doubles at most this often, so that it cannot overflow.
const MAX_DOUBLINGS: u32 = 16;
/// How often the node checks that the peers that it has seen are still in its group.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);

/// What mDNS shows now.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Sight {
    /// The other nodes that say they are of this cluster.
    pub peers: Vec<PeerAddr>,
    /// How many nodes are of other clusters or versions.
    pub strangers: usize,
}

/// A peer whose record says that it is of this cluster.
#[derive(Debug)]
struct Sighting {
    addr: PeerAddr,
    /// Since when it is known to be outside the group.
    outside_since: Option<Instant>,
    next_try: Instant,
    /// How often it has been joined since it was last in the group.
    tries: u32,
}

#[derive(Debug)]
pub(super) struct Sightings {
    config: Config,
    /// By the name of the service instance.
    peers: BTreeMap<String, Sighting>,
    /// The names of the instances of other clusters or versions.
    strangers: BTreeSet<String>,
    /// No join is made before this.
    paused_until: Instant,
    next_review: Instant,
    rng: Xoshiro256PlusPlus,
}

impl Sightings {
    pub(super) fn new(config: Config, seed: u64, now: Instant) -> Self {
        Self {
            config,
            peers: BTreeMap::new(),
            strangers: BTreeSet::new(),
            paused_until: now,
            next_review: now,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// Notes that the instance `name` is a peer of this cluster, at `addr`.
    pub(super) fn handle_seen(&mut self, name: String, addr: PeerAddr, now: Instant) {
        // A record that only repeats the address must not reset the peer's backoff.
        if self.peers.get(&name).is_some_and(|known| known.addr == addr) {
            return;
        }
        if self.peers.len() >= MAX_SIGHTINGS
            && let Some((most_tried, _)) = self.peers.iter().max_by_key(|(_, known)| known.tries)
        {
            let most_tried = most_tried.clone();
            self.peers.remove(&most_tried);
        }

        self.strangers.remove(&name);
        self.peers.insert(name, Sighting { addr, outside_since: None, next_try: now, tries: 0 });
        self.next_review = self.paused_until.max(now);
    }

    /// Notes that the instance `name` is of another cluster or version.
    pub(super) fn handle_stranger(&mut self, name: String) {
        self.peers.remove(&name);
        if self.strangers.len() < MAX_SIGHTINGS {
            self.strangers.insert(name);
        }
    }

    pub(super) fn handle_gone(&mut self, name: &str) {
        self.peers.remove(name);
        self.strangers.remove(name);
    }

    pub(super) fn sight(&self) -> Sight {
        Sight {
            peers: self.peers.values().map(|known| known.addr.clone()).collect(),
            strangers: self.strangers.len(),
        }
    }

    /// Returns the peer to join now, if there is one.
    pub(super) fn poll_join(&mut self, group: &impl Group, now: Instant) -> Option<PeerAddr> {
        if now < self.next_review {
            return None;
        }
        let is_alone = group.neighbors().is_empty();
        let grace = if is_alone { Duration::ZERO } else { self.config.grace };

        // Each outsider is listed with the time from which it may be joined. A node that is alone
        // has no link to anybody, whomever its member list still calls alive.
        let mut outsiders = Vec::new();
        for sighting in self.peers.values_mut() {
            if !is_alone && group.contains(sighting.addr.id()) {
                sighting.outside_since = None;
                sighting.tries = 0;
            } else {
                let since = *sighting.outside_since.get_or_insert(now);
                outsiders.push((sighting.next_try.max(since + grace), sighting));
            }
        }

        let first_due =
            outsiders.iter().map(|(due, _)| *due).fold(now + REVIEW_INTERVAL, Instant::min);
        let jitter = grace.mul_f64(self.rng.random());
        let ready = outsiders.into_iter().filter(|(due, _)| *due <= now);
        let Some((_, chosen)) = ready.choose(&mut self.rng) else {
            self.next_review = first_due + jitter;
            return None;
        };

        let backoff = FIRST_RETRY * 2u32.pow(chosen.tries.min(MAX_DOUBLINGS));
        chosen.next_try = now + backoff.min(self.config.max_retry);
        chosen.tries = chosen.tries.saturating_add(1);
        self.paused_until = now + self.config.join_pause.max(grace);
        self.next_review = self.paused_until;
        Some(chosen.addr.clone())
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.next_review
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{group::FixedGroup, identity::PeerId};

    fn peer(n: u8) -> PeerAddr {
        PeerId::from_bytes([n; 32]).into()
    }

    /// Sees peers 1 and 2, and returns when it joins whom within three minutes.
    fn joins(group: &FixedGroup) -> Vec<(Duration, PeerAddr)> {
        let start = Instant::now();
        let mut joins = Vec::new();
        let mut sightings = Sightings::new(Config::default(), 1, start);
        for n in 1..=2 {
            sightings.handle_seen(n.to_string(), peer(n), start);
        }

        while sightings.poll_timeout() < start + Duration::from_secs(180) {
            let now = sightings.poll_timeout();
            if let Some(peer) = sightings.poll_join(group, now) {
                joins.push((now - start, peer));
            }
        }
        joins
    }

    #[test]
    fn a_lone_node_tries_each_peer_at_once_and_then_ever_more_rarely() {
        let joins = joins(&FixedGroup::default());
        let times: Vec<u128> = joins.iter().map(|(at, _)| at.as_millis()).collect();
        assert_eq!(times[..4], [0, 100, 1000, 1100]);
        assert_eq!(times.len(), 16);
    }

    #[test]
    fn a_node_in_a_group_joins_only_outsiders_and_not_at_once() {
        let with_both = FixedGroup { neighbors: vec![peer(1)], others: vec![peer(2).id()] };
        assert_eq!(joins(&with_both), []);

        let joins = joins(&FixedGroup { neighbors: vec![peer(1)], others: vec![] });
        assert!((500..=1000).contains(&joins[0].0.as_millis()), "{joins:?}");
        assert!(joins.iter().all(|(_, joined)| *joined == peer(2)));
    }
}
