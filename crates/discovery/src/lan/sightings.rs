//! Which of the nodes on the LAN to join, and when. A pure state machine.
//!
//! Everybody sees everybody, and one link is enough. So a node joins one at a time, in an order of
//! its own, and only those that its group lacks.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};

use super::{Config, Sight};
use crate::{group::Group, transport::PeerAddr};

/// Past this, a new one takes the place of the one that was tried most in vain.
const MAX_SIGHTINGS: usize = 4096;
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// How often it checks that those it has seen are still in its group.
const REVIEW: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Sighting {
    addr: PeerAddr,
    /// Since when it is known to be outside the group.
    outside_since: Option<Instant>,
    next_try: Instant,
    tries: u32,
}

#[derive(Debug)]
pub(super) struct Sightings {
    config: Config,
    /// By the name of the service.
    seen: BTreeMap<String, Sighting>,
    strangers: BTreeSet<String>,
    /// No join is made before this.
    paused_until: Instant,
    next_look: Instant,
    rng: Xoshiro256PlusPlus,
}

impl Sightings {
    pub(super) fn new(config: Config, seed: u64, now: Instant) -> Self {
        let rng = SeedableRng::seed_from_u64(seed);
        Self {
            config,
            seen: BTreeMap::new(),
            strangers: BTreeSet::new(),
            paused_until: now,
            next_look: now,
            rng,
        }
    }

    pub(super) fn handle_seen(&mut self, name: String, addr: PeerAddr, now: Instant) {
        if self.seen.get(&name).is_some_and(|known| known.addr == addr) {
            return;
        }
        if self.seen.len() >= MAX_SIGHTINGS
            && let Some((worst, _)) = self.seen.iter().max_by_key(|(_, known)| known.tries)
        {
            self.seen.remove(&worst.clone());
        }
        self.strangers.remove(&name);
        self.seen.insert(name, Sighting { addr, outside_since: None, next_try: now, tries: 0 });
        self.next_look = self.paused_until.max(now);
    }

    pub(super) fn handle_gone(&mut self, name: &str) {
        self.seen.remove(name);
        self.strangers.remove(name);
    }

    /// This one is of another cluster or version.
    pub(super) fn handle_stranger(&mut self, name: String) {
        self.seen.remove(&name);
        if self.strangers.len() < MAX_SIGHTINGS {
            self.strangers.insert(name);
        }
    }

    pub(super) fn sight(&self) -> Sight {
        Sight {
            peers: self.seen.values().map(|known| known.addr.clone()).collect(),
            strangers: self.strangers.len(),
        }
    }

    /// Whom to join now.
    pub(super) fn poll_join(&mut self, group: &impl Group, now: Instant) -> Option<PeerAddr> {
        if now < self.next_look {
            return None;
        }
        let is_alone = group.neighbors().is_empty();
        let (grace, mut outside) =
            (if is_alone { Duration::ZERO } else { self.config.grace }, Vec::new());
        for sighting in self.seen.values_mut() {
            if !is_alone && group.contains(sighting.addr.id()) {
                (sighting.outside_since, sighting.tries) = (None, 0);
            } else {
                let since = *sighting.outside_since.get_or_insert(now);
                outside.push((sighting.next_try.max(since + grace), sighting));
            }
        }
        let first = outside.iter().map(|(due, _)| *due).fold(now + REVIEW, Instant::min);
        let jitter = grace.mul_f64(self.rng.random());
        let due = outside.into_iter().filter(|(due, _)| *due <= now);
        let Some((_, chosen)) = due.choose(&mut self.rng) else {
            self.next_look = first + jitter;
            return None;
        };
        chosen.next_try =
            now + self.config.max_retry.min(FIRST_RETRY * (1 << chosen.tries.min(16)));
        chosen.tries = chosen.tries.saturating_add(1);
        self.paused_until = now + self.config.join_pause.max(grace);
        self.next_look = self.paused_until;
        Some(chosen.addr.clone())
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.next_look
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{group::Fixed, identity::PeerId};

    fn peer(n: u8) -> PeerAddr {
        PeerId::from_bytes([n; 32]).into()
    }

    /// Sees peers 1 and 2, and returns when it joins whom within three minutes.
    fn joins(group: &Fixed) -> Vec<(Duration, PeerAddr)> {
        let (start, mut joins) = (Instant::now(), Vec::new());
        let mut sightings = Sightings::new(Config::default(), 1, start);
        (1..=2).for_each(|n| sightings.handle_seen(n.to_string(), peer(n), start));
        while sightings.poll_timeout() < start + Duration::from_secs(180) {
            let now = sightings.poll_timeout();
            joins.extend(sightings.poll_join(group, now).map(|peer| (now - start, peer)));
        }
        joins
    }

    #[test]
    fn alone_it_tries_each_at_once_and_then_ever_more_rarely() {
        let times = Vec::from_iter(joins(&Fixed::default()).iter().map(|(at, _)| at.as_millis()));
        assert_eq!((&times[..4], times.len()), (&[0, 100, 1000, 1100][..], 16));
    }

    #[test]
    fn in_a_group_it_joins_only_outsiders_and_not_at_once() {
        assert_eq!(joins(&Fixed(vec![peer(1)], vec![peer(2).id()])), []);
        let joins = joins(&Fixed(vec![peer(1)], vec![]));
        assert!((500..=1000).contains(&joins[0].0.as_millis()), "{joins:?}");
        assert!(joins.iter().all(|(_, joined)| *joined == peer(2)));
    }
}
