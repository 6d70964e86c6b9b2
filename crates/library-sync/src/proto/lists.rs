//! What each other member has, and whom to ask for its list. A pure state machine.
//!
//! Deltas only save work. What makes every copy end right is one rule: while a copy differs from its
//! owner's last announcement, the owner is due to be asked.

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Delta, ItemSummary, Snapshot, Summary, Update};
use crate::{ItemId, Offer, hash::Digest, identity::PeerId, transport::PeerAddr};

const MAX_FETCHES: usize = 16;
/// The longest list that deltas may build, which is about what fits a snapshot.
const MAX_ITEMS: usize = 100_000;
/// How long a delta and its announcement wait for each other. The wait doubles with each answer that
/// does not settle the matter,
const GRACE: Duration = Duration::from_millis(500);
/// up to this many times.
const MAX_DOUBLINGS: u32 = 6;

#[derive(Debug)]
struct List {
    addr: PeerAddr,
    announced: Option<Digest>,
    held: Option<(Summary, Snapshot)>,
    /// A delta did not give what it promised, so only a snapshot will do.
    is_unsound: bool,
    /// When it is to be asked because the copy differs from the announcement.
    due: Option<Instant>,
    /// Since when it is to be asked in any case.
    wanted: Option<Instant>,
    tries: u32,
}

impl List {
    fn digest(&self) -> Option<Digest> {
        self.held.as_ref().map(|(summary, _)| summary.digest)
    }

    fn review(&mut self, now: Instant) {
        if self.announced.is_none_or(|announced| Some(announced) == self.digest()) {
            (self.due, self.tries) = (None, 0);
        } else if self.held.is_none() && self.tries == 0 {
            self.due.get_or_insert(now);
        } else {
            self.due.get_or_insert(now + GRACE * (1 << self.tries.min(MAX_DOUBLINGS)));
        }
    }

    /// One that is old, repeated or early does not fit, and is ignored.
    fn apply(&mut self, delta: &Delta) {
        let Some((summary, held)) = &self.held else { return };
        if summary.digest == delta.from.digest && summary.revision < delta.to.revision {
            match held.apply(delta).filter(|next| next.items.len() <= MAX_ITEMS) {
                Some(next) => self.held = Some((delta.to, next)),
                None => self.is_unsound = true,
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct Lists {
    lists: BTreeMap<PeerId, List>,
    /// One fetch at a time for each peer, so that answers cannot overtake each other.
    fetching: Vec<PeerId>,
    has_changed: bool,
}

impl Lists {
    /// A peer announced this summary.
    pub fn handle_summary(&mut self, addr: PeerAddr, summary: Summary, now: Instant) {
        let peer = self.add(addr);
        if self.lists[&peer].announced == Some(summary.digest) {
            return;
        }
        let known = self.known(summary);
        self.change(peer, now, |list| {
            (list.announced, list.tries, list.due) = (Some(summary.digest), 0, None);
            list.held = known.map(|known| (summary, known)).or(list.held.take());
        });
    }

    /// A peer asked for our list, and said that its own is at `summary`.
    pub fn handle_hello(&mut self, addr: PeerAddr, summary: Summary, now: Instant) {
        let (peer, known) = (self.add(addr), self.known(summary));
        self.change(peer, now, |list| match known {
            _ if list.held.is_some() => {}
            Some(known) => list.held = Some((summary, known)),
            None => _ = list.wanted.get_or_insert(now),
        });
    }

    /// A peer broadcast this change.
    pub fn handle_delta(&mut self, peer: PeerId, delta: &Delta, now: Instant) {
        self.change(peer, now, |list| list.apply(delta));
    }

    /// Asks a peer for its list, whatever it announced.
    pub fn handle_refresh(&mut self, addr: PeerAddr, now: Instant) {
        let peer = self.add(addr);
        self.change(peer, now, |list| _ = list.wanted.get_or_insert(now));
    }

    /// A peer left, died or fell silent.
    pub fn handle_gone(&mut self, peer: PeerId) {
        let held = self.lists.remove(&peer).and_then(|list| list.held);
        self.has_changed |= held.is_some_and(|(_, held)| !held.items.is_empty());
    }

    /// A fetch has ended, with the peer's summary and what leads there, or with no answer.
    pub fn handle_answer(&mut self, peer: PeerId, answer: Option<(Summary, Update)>, now: Instant) {
        self.fetching.retain(|fetching| *fetching != peer);
        self.change(peer, now, |list| match (answer, &mut list.held) {
            (Some((summary, Update::Snapshot(new))), held) if new.is_well_formed() => {
                (*held, list.is_unsound) = (Some((summary, new)), false);
            }
            (Some((_, Update::Delta(delta))), _) => list.apply(&delta),
            (Some((summary, Update::Nothing)), Some((held, _)))
                if held.digest == summary.digest =>
            {
                *held = summary;
            }
            _ => {}
        });
    }

    /// Whom to ask next, and the summary of what we hold for it.
    pub fn poll_fetch(&mut self, now: Instant) -> Option<(PeerAddr, Option<Summary>)> {
        let (_, peer) = self.next_due().filter(|(due, _)| *due <= now)?;
        let list = self.lists.get_mut(&peer)?;
        (list.due, list.wanted, list.tries) = (None, None, list.tries.saturating_add(1));
        self.fetching.push(peer);
        let known = list.held.as_ref().map(|(summary, _)| *summary);
        Some((list.addr.clone(), known.filter(|_| !list.is_unsound)))
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.next_due().map(|(due, _)| due)
    }

    /// Whether any list has changed since the last call.
    pub(crate) fn poll_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Whether no fetch is under way or due.
    pub(crate) fn is_settled(&self, now: Instant) -> bool {
        self.fetching.is_empty() && self.poll_timeout().is_none_or(|due| now < due)
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = PeerId> {
        self.lists.keys().copied()
    }

    pub(crate) fn items(&self) -> impl Iterator<Item = &ItemSummary> {
        self.lists.values().flat_map(|list| &list.held).flat_map(|(_, held)| &*held.items)
    }

    /// What is held of a peer's list.
    pub fn held(&self, peer: PeerId) -> Option<&Snapshot> {
        Some(&self.lists.get(&peer)?.held.as_ref()?.1)
    }

    pub(crate) fn addr(&self, peer: PeerId) -> Option<&PeerAddr> {
        self.lists.get(&peer).map(|list| &list.addr)
    }

    /// Who offers or downloads `id`, with which content, and whether it has all of that.
    pub(crate) fn holders(&self, id: &ItemId) -> impl Iterator<Item = (&PeerAddr, Offer, bool)> {
        self.lists.values().filter_map(|list| {
            let (offer, is_complete) = list.held.as_ref()?.1.get(id)?.holding()?;
            Some((&list.addr, offer, is_complete))
        })
    }

    /// The list with this digest, if any peer has it. A peer's word for its digest is not enough.
    fn known(&self, summary: Summary) -> Option<Snapshot> {
        let held = self.lists.values().filter_map(|list| list.held.as_ref());
        let same = held.filter(|(held, _)| held.digest == summary.digest).map(|(_, s)| s.clone());
        same.chain([Snapshot::default()]).find(|known| known.summary(summary.revision) == summary)
    }

    fn next_due(&self) -> Option<(Instant, PeerId)> {
        let idle = self.lists.iter().filter(|(peer, _)| !self.fetching.contains(peer));
        let next = idle.filter_map(|(peer, list)| Some((list.wanted.or(list.due)?, *peer))).min();
        next.filter(|_| self.fetching.len() < MAX_FETCHES)
    }

    fn add(&mut self, addr: PeerAddr) -> PeerId {
        let (announced, held, due, wanted) = Default::default();
        let new =
            List { addr: addr.clone(), announced, held, is_unsound: false, due, wanted, tries: 0 };
        self.lists.entry(addr.id()).or_insert(new).addr = addr.clone();
        addr.id()
    }

    fn change(&mut self, peer: PeerId, now: Instant, change: impl FnOnce(&mut List)) {
        let Some(list) = self.lists.get_mut(&peer) else { return };
        let content =
            |list: &List| list.held.as_ref().filter(|(s, _)| s.items > 0).map(|h| h.0.digest);
        let before = content(list);
        change(list);
        list.review(now);
        self.has_changed |= content(list) != before;
    }
}
