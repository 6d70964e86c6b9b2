//! This node's copies of the other members' lists, as a pure state machine.

use std::{
    collections::BTreeMap,
    mem,
    time::{Duration, Instant},
};

use dunlin_transfer::internal::hash::Digest;

use super::summary::{Delta, ListedItem, Snapshot, Summary, Update};
use crate::{
    identity::PeerId,
    item::{ItemId, Offer},
    transport::PeerAddr,
};

/// How many members are asked at once.
const MAX_FETCHES: usize = 16;
/// The longest list that deltas may build, which is about what fits a snapshot.
const MAX_ITEMS: usize = 100_000;
/// A delta and its announcement travel apart. Whichever comes first waits this long for the other
/// before the owner is asked.
pub(super) const GRACE: Duration = Duration::from_millis(500);
/// The wait doubles with each answer that does not settle the matter, up to this many times.
const MAX_DOUBLINGS: u32 = 6;

/// A member that offers an item, or is downloading it.
#[derive(Debug)]
pub(crate) struct ItemHolder<'a> {
    pub(crate) addr: &'a PeerAddr,
    pub(crate) offer: Offer,
    /// Whether the member has all of that content.
    pub(crate) is_complete: bool,
}

/// A copy of a list.
#[derive(Debug)]
struct ListCopy {
    summary: Summary,
    snapshot: Snapshot,
}

/// What is known of one member's list.
#[derive(Debug)]
struct PeerList {
    addr: PeerAddr,
    /// The digest in the member's last announcement.
    announced: Option<Digest>,
    copy: Option<ListCopy>,
    /// A delta did not give what it promised, so the next answer must be the whole list.
    needs_snapshot: bool,
    /// When the member is to be asked because the copy differs from the announcement.
    mismatch_due: Option<Instant>,
    /// Since when the member is to be asked, whatever it announced.
    refresh_due: Option<Instant>,
    /// How often the member has been asked about the present mismatch.
    tries: u32,
}

impl PeerList {
    fn new(addr: PeerAddr) -> Self {
        Self {
            addr,
            announced: None,
            copy: None,
            needs_snapshot: false,
            mismatch_due: None,
            refresh_due: None,
            tries: 0,
        }
    }

    /// The digest of the copy, unless it has no items. Users see no difference between an empty
    /// list and none.
    fn visible_digest(&self) -> Option<Digest> {
        let ListCopy { summary, .. } = self.copy.as_ref()?;
        (summary.items > 0).then_some(summary.digest)
    }

    /// Restores the invariant, after any change.
    fn schedule(&mut self, now: Instant) {
        let copied = self.copy.as_ref().map(|copy| copy.summary.digest);
        if self.announced.is_none() || self.announced == copied {
            self.mismatch_due = None;
            self.tries = 0;
        } else if self.copy.is_none() && self.tries == 0 {
            // With no copy there is no delta to wait for.
            self.mismatch_due.get_or_insert(now);
        } else {
            self.mismatch_due.get_or_insert(now + GRACE * (1 << self.tries.min(MAX_DOUBLINGS)));
        }
    }

    fn apply_delta(&mut self, delta: &Delta) {
        let Some(copy) = &self.copy else { return };
        // A delta that is old, repeated or early does not fit, and is ignored.
        if copy.summary.digest != delta.from.digest || copy.summary.revision >= delta.to.revision {
            return;
        }
        match copy.snapshot.apply(delta) {
            Some(snapshot) if snapshot.items.len() <= MAX_ITEMS => {
                self.copy = Some(ListCopy { summary: delta.to, snapshot });
            }
            _ => self.needs_snapshot = true,
        }
    }

    fn apply_answer(&mut self, summary: Summary, update: Update) {
        match update {
            Update::Snapshot(snapshot) => {
                if snapshot.is_well_formed() {
                    self.copy = Some(ListCopy { summary, snapshot });
                    self.needs_snapshot = false;
                }
            }
            Update::Delta(delta) => self.apply_delta(&delta),
            // The items are the same, but the revision may not be.
            Update::Nothing => {
                if let Some(copy) = &mut self.copy
                    && copy.summary.digest == summary.digest
                {
                    copy.summary = summary;
                }
            }
        }
    }
}

/// What each other member has, and whom to ask for its list.
///
/// # The algorithm
///
/// One rule makes every copy end right: while a copy differs from its owner's last announcement,
/// the owner is due to be asked. Everything else only saves requests. A broadcast delta is applied
/// if it fits, and a list that equals another member's is taken from that member's copy.
///
/// # Inputs and outputs
///
/// Inputs are the `handle_*` methods, in any order, and the time is an argument. After each input,
/// and at the time of [`poll_timeout`](Self::poll_timeout), call [`poll_fetch`](Self::poll_fetch)
/// until it has nothing. Each fetch must end in one [`handle_answer`](Self::handle_answer).
///
/// # Invariants
///
/// - A copy that differs from the announcement has a time at which its owner is asked.
/// - Each member has at most one fetch under way, so its answers cannot overtake each other.
/// - One member's word never changes the copy of another's list.
#[derive(Debug, Default)]
pub struct Lists {
    lists: BTreeMap<PeerId, PeerList>,
    fetching: Vec<PeerId>,
    has_changed: bool,
}

/// The inputs.
impl Lists {
    /// A peer announced this summary.
    pub fn handle_summary(&mut self, addr: PeerAddr, summary: Summary, now: Instant) {
        let peer = self.add(addr);
        if self.lists[&peer].announced == Some(summary.digest) {
            return;
        }
        let equal = self.find_equal(summary);
        self.change(peer, now, |list| {
            list.announced = Some(summary.digest);
            list.mismatch_due = None;
            list.tries = 0;
            if let Some(snapshot) = equal {
                list.copy = Some(ListCopy { summary, snapshot });
            }
        });
    }

    /// A peer asked for our list, and said that its own is at `summary`.
    pub fn handle_hello(&mut self, addr: PeerAddr, summary: Summary, now: Instant) {
        let peer = self.add(addr);
        let equal = self.find_equal(summary);
        self.change(peer, now, |list| {
            // If a copy were refreshed here, two members could ask each other in turn without end.
            if list.copy.is_some() {
                return;
            }
            match equal {
                Some(snapshot) => list.copy = Some(ListCopy { summary, snapshot }),
                None => list.refresh_due = list.refresh_due.or(Some(now)),
            }
        });
    }

    /// A peer broadcast this change.
    pub fn handle_delta(&mut self, peer: PeerId, delta: &Delta, now: Instant) {
        self.change(peer, now, |list| list.apply_delta(delta));
    }

    /// A peer is to be asked for its list, whatever it announced.
    pub fn handle_refresh(&mut self, addr: PeerAddr, now: Instant) {
        let peer = self.add(addr);
        self.change(peer, now, |list| list.refresh_due = list.refresh_due.or(Some(now)));
    }

    /// A peer left, died or fell silent.
    pub fn handle_gone(&mut self, peer: PeerId) {
        if let Some(PeerList { copy: Some(copy), .. }) = self.lists.remove(&peer) {
            self.has_changed |= !copy.snapshot.items.is_empty();
        }
    }

    /// A fetch has ended, with the peer's summary and the update that leads there, or with no answer.
    pub fn handle_answer(&mut self, peer: PeerId, answer: Option<(Summary, Update)>, now: Instant) {
        self.fetching.retain(|fetching| *fetching != peer);
        self.change(peer, now, |list| {
            if let Some((summary, update)) = answer {
                list.apply_answer(summary, update);
            }
        });
    }

    /// Notes where a peer is, and returns its id.
    fn add(&mut self, addr: PeerAddr) -> PeerId {
        let peer = addr.id();
        let list = self.lists.entry(peer).or_insert_with(|| PeerList::new(addr.clone()));
        list.addr = addr;
        peer
    }

    /// Every change to a peer's list passes here, so that the invariant is restored after it.
    fn change(&mut self, peer: PeerId, now: Instant, change: impl FnOnce(&mut PeerList)) {
        let Some(list) = self.lists.get_mut(&peer) else { return };
        let before = list.visible_digest();
        change(list);
        list.schedule(now);
        self.has_changed |= list.visible_digest() != before;
    }

    /// A list that has this summary, among the copies or as the empty list.
    fn find_equal(&self, summary: Summary) -> Option<Snapshot> {
        let copies = self.lists.values().filter_map(|list| list.copy.as_ref());
        let claimed = copies.filter(|copy| copy.summary.digest == summary.digest);
        let mut candidates = claimed.map(|copy| copy.snapshot.clone()).chain([Snapshot::default()]);
        // The digest is computed anew, since a peer could have sent a list under another's digest.
        candidates.find(|snapshot| snapshot.summary(summary.revision) == summary)
    }
}

/// The outputs.
impl Lists {
    /// Whom to ask next, and the summary of the copy that the answer is to bring up to date.
    pub fn poll_fetch(&mut self, now: Instant) -> Option<(PeerAddr, Option<Summary>)> {
        let (due, peer) = self.next_due()?;
        if now < due {
            return None;
        }
        let list = self.lists.get_mut(&peer)?;
        list.mismatch_due = None;
        list.refresh_due = None;
        list.tries = list.tries.saturating_add(1);
        self.fetching.push(peer);

        let known = match &list.copy {
            Some(copy) if !list.needs_snapshot => Some(copy.summary),
            _ => None,
        };
        Some((list.addr.clone(), known))
    }

    /// When the next fetch is due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.next_due().map(|(due, _)| due)
    }

    /// Whether any list has changed since the last call.
    pub(super) fn poll_changed(&mut self) -> bool {
        mem::take(&mut self.has_changed)
    }

    fn next_due(&self) -> Option<(Instant, PeerId)> {
        if self.fetching.len() >= MAX_FETCHES {
            return None;
        }
        let idle = self.lists.iter().filter(|(peer, _)| !self.fetching.contains(peer));
        idle.filter_map(|(peer, list)| Some((list.refresh_due.or(list.mismatch_due)?, *peer))).min()
    }
}

/// What is known.
impl Lists {
    /// The copy of a peer's list.
    pub fn held(&self, peer: PeerId) -> Option<&Snapshot> {
        Some(&self.lists.get(&peer)?.copy.as_ref()?.snapshot)
    }

    /// Who offers or downloads the item `id`, in the order of their ids.
    pub(crate) fn holders(&self, id: &ItemId) -> impl Iterator<Item = ItemHolder<'_>> {
        self.lists.values().filter_map(|list| {
            let item = list.copy.as_ref()?.snapshot.get(id)?;
            let offer = item.content()?;
            Some(ItemHolder { addr: &list.addr, offer, is_complete: item.is_complete() })
        })
    }

    /// Whether no fetch is under way or due.
    pub(super) fn is_settled(&self, now: Instant) -> bool {
        self.fetching.is_empty() && self.poll_timeout().is_none_or(|due| now < due)
    }

    pub(super) fn peers(&self) -> impl Iterator<Item = PeerId> {
        self.lists.keys().copied()
    }

    /// The items of all members. An item comes once for each member that lists it.
    pub(super) fn items(&self) -> impl Iterator<Item = &ListedItem> {
        let copies = self.lists.values().filter_map(|list| list.copy.as_ref());
        copies.flat_map(|copy| &*copy.snapshot.items)
    }
}
