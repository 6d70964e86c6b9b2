//! How replicas come to be one group. A pure state machine.
//!
//! Replicas show each other their [`Card`]s, again and again, so a lost one costs only time. The one
//! with the lowest key proposes a charter, each founder pledges itself to it, and the proposer alone
//! decides. A pledge holds until that decision is seen. A card is on the disk before it is shown.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::{
    GroupId,
    identity::{PeerId, cbor},
};

/// How long the founders have to pledge, and how long a peer that shows no card holds things up.
const PATIENCE: Duration = Duration::from_secs(5);
/// How many members of other groups are taken on hearsay.
const MAX_RIVALS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Card {
    /// Its Raft id. One that has lost its data has another, and so cannot vote as its old self.
    pub(crate) id: u64,
    pub(crate) expect: u8,
    /// How many of its own charters it has withdrawn.
    attempt: u64,
    pub(crate) standing: Standing,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Standing {
    Free,
    Pledged(Charter),
    Founder(Charter),
    Joiner(GroupId),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Charter {
    pub(crate) proposer: PeerId,
    attempt: u64,
    /// Each with its Raft id.
    pub(crate) founders: BTreeMap<PeerId, u64>,
}

impl Charter {
    fn group(&self) -> GroupId {
        let numbers = self.founders.values().chain([&self.attempt]);
        GroupId(first_word(&cbor::encode(&(self.proposer, Vec::from_iter(numbers)))))
    }
}

impl Card {
    /// That of a replica with no data. `birth` is random.
    pub(crate) fn new(key: PeerId, birth: u64, expect: u8) -> Self {
        Self {
            id: first_word(&cbor::encode(&(key, birth))),
            expect,
            attempt: 0,
            standing: Standing::Free,
        }
    }

    pub(crate) fn group(&self) -> Option<GroupId> {
        match &self.standing {
            Standing::Founder(charter) => Some(charter.group()),
            Standing::Joiner(group) => Some(*group),
            Standing::Free | Standing::Pledged(_) => None,
        }
    }
}

pub(crate) fn first_word(bytes: &[u8]) -> u64 {
    let hash = blake3::hash(bytes);
    u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}

#[derive(Debug)]
enum Sighting {
    Silent(Instant),
    /// A peer that keeps no copy has no card.
    Shown(Option<Card>),
}

#[derive(Debug)]
pub(crate) struct Founding {
    me: PeerId,
    card: Card,
    settle_time: Duration,
    sight: BTreeMap<PeerId, Sighting>,
    /// When a peer last came into sight, or this node last proposed.
    since: Instant,
    /// The peers that were last seen in another group.
    rivals: BTreeMap<PeerId, GroupId>,
}

impl Founding {
    pub(crate) fn new(me: PeerId, card: Card, settle_time: Duration, now: Instant) -> Self {
        Self { me, card, settle_time, sight: BTreeMap::new(), since: now, rivals: BTreeMap::new() }
    }

    /// These may be replicas, and are thought to be alive.
    pub(crate) fn handle_peers(&mut self, peers: &BTreeSet<PeerId>, now: Instant) {
        self.sight.retain(|peer, _| peers.contains(peer));
        for peer in peers.iter().filter(|peer| **peer != self.me) {
            self.sight.entry(*peer).or_insert_with(|| {
                self.since = if self.card.standing == Standing::Free { now } else { self.since };
                Sighting::Silent(now)
            });
        }
    }

    pub(crate) fn handle_card(&mut self, peer: PeerId, card: Option<Card>) {
        match (card.as_ref().and_then(Card::group), self.card.group()) {
            (Some(theirs), Some(ours)) if theirs != ours => self.rivals.insert(peer, theirs),
            _ => self.rivals.remove(&peer),
        };
        self.sight.insert(peer, Sighting::Shown(card));
    }

    /// A replica of this group has met that peer in another.
    pub(crate) fn handle_rival(&mut self, peer: PeerId, group: GroupId) {
        if self.card.group().is_some_and(|ours| ours != group) && self.rivals.len() < MAX_RIVALS {
            self.rivals.insert(peer, group);
        }
    }

    /// An operator has chosen this node's group.
    pub(crate) fn handle_kept(&mut self) {
        self.rivals.clear();
    }

    /// Takes the next step, if there is one, and returns whether the card has changed.
    pub(crate) fn poll_card(&mut self, now: Instant) -> bool {
        let next = match &self.card.standing {
            Standing::Free => self.choose(now),
            Standing::Pledged(charter) if charter.proposer == self.me => self.decide(charter, now),
            Standing::Pledged(charter) => self.follow(charter),
            Standing::Founder(_) | Standing::Joiner(_) => None,
        };
        let Some(next) = next else { return false };
        let is_own = matches!(&self.card.standing, Standing::Pledged(c) if c.proposer == self.me);
        self.card.attempt += u64::from(is_own && next == Standing::Free);
        (self.card.standing, self.since) = (next, now);
        true
    }

    pub(crate) fn card(&self) -> &Card {
        &self.card
    }

    pub(crate) fn rivals(&self) -> &BTreeMap<PeerId, GroupId> {
        &self.rivals
    }

    fn cards(&self) -> impl Iterator<Item = (PeerId, &Card)> {
        self.sight.iter().filter_map(|(peer, sighting)| match sighting {
            Sighting::Shown(Some(card)) => Some((*peer, card)),
            _ => None,
        })
    }

    /// What it waits for, while it is in no group.
    pub(crate) fn obstacle(&self) -> String {
        let (alike, expect) = (1 + self.alike().count(), self.card.expect);
        match (&self.card.standing, self.cards().find(|(_, card)| card.expect != expect)) {
            (Standing::Pledged(charter), _) => {
                format!("the founder {} has not yet founded the group", charter.proposer.short())
            }
            (_, Some((peer, card))) => format!(
                "{alike} of {expect} founders are in sight, and {} expects {}",
                peer.short(),
                card.expect
            ),
            _ => format!("{alike} of {expect} founders are in sight"),
        }
    }

    fn alike(&self) -> impl Iterator<Item = (PeerId, &Card)> {
        self.cards().filter(|(_, card)| card.expect == self.card.expect)
    }

    fn choose(&self, now: Instant) -> Option<Standing> {
        if let Some(group) = self.cards().find_map(|(_, card)| card.group()) {
            return Some(Standing::Joiner(group));
        }
        let is_awaited =
            |sighting: &Sighting| matches!(sighting, Sighting::Silent(at) if now < *at + PATIENCE);
        if self.sight.values().any(is_awaited) {
            return None;
        }
        if let Some((lowest, card)) = self.alike().next().filter(|(peer, _)| *peer < self.me) {
            let Standing::Pledged(charter) = &card.standing else { return None };
            let names_me = charter.founders.get(&self.me) == Some(&self.card.id);
            return (charter.proposer == lowest && names_me).then(|| card.standing.clone());
        }
        // A pledge to another may already have made a group.
        let is_quiet = self.cards().all(|(_, card)| card.standing == Standing::Free);
        let all = [(self.me, self.card.id)]
            .into_iter()
            .chain(self.alike().map(|(peer, card)| (peer, card.id)));
        let founders = BTreeMap::from_iter(all.take(self.card.expect.into()));
        let is_ready = is_quiet
            && founders.len() == usize::from(self.card.expect)
            && now >= self.since + self.settle_time;
        is_ready.then_some(Standing::Pledged(Charter {
            proposer: self.me,
            attempt: self.card.attempt,
            founders,
        }))
    }

    fn decide(&self, charter: &Charter, now: Instant) -> Option<Standing> {
        let pledged = self.cards().filter(|(peer, card)| {
            card.standing == self.card.standing && charter.founders.contains_key(peer)
        });
        let is_outranked = self.alike().next().is_some_and(|(peer, _)| peer < self.me);
        if is_outranked || self.cards().any(|(_, card)| card.group().is_some()) {
            Some(Standing::Free)
        } else if 1 + pledged.count() == charter.founders.len() {
            Some(Standing::Founder(charter.clone()))
        } else {
            (now >= self.since + PATIENCE).then_some(Standing::Free)
        }
    }

    fn follow(&self, charter: &Charter) -> Option<Standing> {
        if self.cards().any(|(_, card)| card.group() == Some(charter.group())) {
            return Some(Standing::Founder(charter.clone()));
        }
        let (proposer, card) = self.cards().find(|(peer, _)| *peer == charter.proposer)?;
        let is_withdrawn =
            card.attempt > charter.attempt || charter.founders.get(&proposer) != Some(&card.id);
        is_withdrawn.then_some(Standing::Free)
    }
}
