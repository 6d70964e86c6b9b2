//! IHAVE and GRAFT: what does not come by itself is asked of the best neighbour that has it.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use super::{
    Protocol,
    batch::{BatchId, TreeId},
    gossip::AGE_SLACK,
    link::Link,
    missing::{Source, Verdict},
    wire::{Advert, MAX_IDS},
};
use crate::{Config, identity::PeerId, membership::Conduct};

impl Protocol {
    /// How long an advertised batch may take to come by itself. A path along the tree can be longer
    /// than the advertisement's by several links, so this grows with their round trips.
    pub(super) fn graft_timeout(&self) -> Duration {
        let mut trips = Vec::from_iter(self.links.values().filter_map(Link::round_trip));
        trips.sort_unstable();
        let median = trips.get(trips.len() / 2).copied().unwrap_or_default();
        stretch(self.config.graft_timeout, median * self.config.graft_round_trips, &self.config)
    }

    pub(super) fn on_ihave(&mut self, from: PeerId, adverts: &[Advert], now: Instant) {
        let (uptime, deadline) = (now - self.started, now + self.graft_timeout());
        let mut is_fair = adverts.len() <= MAX_IDS;
        for &Advert(id, round, age) in adverts.iter().take(MAX_IDS) {
            let is_settled = |tip| self.order.is_settled(tip);
            if self.cache.has_seen(id) || self.cache.tips.get(id).is_some_and(is_settled) {
                self.links.entry(from).and_modify(|link| link.withdraw(id));
            } else if age.get() <= uptime + AGE_SLACK {
                let source = Source { peer: from, round, time: now, was_asked: false };
                let is_neighbor = |peer| self.links.contains_key(&peer);
                is_fair &= self.missing.add(id, source, deadline, is_neighbor);
            }
        }
        if !is_fair {
            self.report(from, Conduct::RateViolation);
        }
    }

    pub(super) fn on_graft(
        &mut self,
        from: PeerId,
        trees: &[TreeId],
        ids: &[BatchId],
        now: Instant,
    ) {
        trees.iter().take(MAX_IDS).for_each(|tree| self.start_feeding(from, *tree, now));
        let Some(link) = self.links.get_mut(&from) else { return };
        for batch in ids.iter().filter_map(|id| self.cache.get(*id)) {
            if !link.may_ask() {
                return self.report(from, Conduct::RateViolation);
            }
            link.push(batch, &self.cache, &self.config, now);
        }
    }

    pub(super) fn ask_for_the_missing(&mut self, now: Instant) {
        if self.missing.poll_timeout().is_none_or(|deadline| now < deadline) {
            return;
        }
        let (timeout, mut requests) = (self.graft_timeout(), BTreeMap::<_, Vec<_>>::new());
        let Self { links, trees, missing, config, .. } = self;
        missing.review(now, |id, sources| {
            let is_recent = |time| now < time + timeout;
            let is_answering = |source: &Source| {
                let link = links.get(&source.peer).filter(|_| source.was_asked);
                link.and_then(|link| link.last_answer).is_some_and(is_recent)
            };
            if trees.is_under_way(id, is_recent) || sources.iter().any(is_answering) {
                return Verdict::Wait(timeout);
            }
            // One that is no neighbour comes last, but it may be about to be reported as one.
            let score = |peer| links.get(&peer).map(|link| link.score.total);
            let untried = sources.iter_mut().filter(|source| !source.was_asked);
            let Some(best) = untried.min_by_key(|source| Reverse(score(source.peer))) else {
                return Verdict::GiveUp;
            };
            best.was_asked = true;
            requests.entry(best.peer).or_default().push(id);
            let round_trip = links.get(&best.peer).and_then(Link::round_trip).unwrap_or_default();
            Verdict::Wait(stretch(config.graft_retry, 2 * round_trip, config))
        });
        for (peer, ids) in requests {
            self.links.entry(peer).and_modify(|link| link.note_question(ids[0], now));
            for ids in ids.chunks(MAX_IDS) {
                let trees = BTreeSet::from_iter(ids.iter().map(|id| id.tree()));
                self.graft(peer, Vec::from_iter(trees), ids.to_vec(), now);
            }
        }
    }
}

/// Lengthens a wait to what was `measured`, but leaves time for a repair before the gap. A peer's
/// only round trip may have lasted a whole freeze or partition.
fn stretch(wait: Duration, measured: Duration, config: &Config) -> Duration {
    wait.max(measured.min(config.gap_timeout * 2 / 5))
}
