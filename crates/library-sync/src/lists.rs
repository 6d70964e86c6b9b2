//! What each other member offers, and whom to ask for its list. A pure state machine.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{
    ItemId, Offer,
    hash::Digest,
    identity::PeerId,
    transport::PeerAddr,
    wire::{Snapshot, Summary},
};

const MAX_FETCHES: usize = 16;
const RETRY: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct List {
    addr: PeerAddr,
    announced: Option<Summary>,
    held: Option<(Digest, Snapshot)>,
    /// From when it is to be asked for its list.
    due: Option<Instant>,
}

impl List {
    fn digest(&self) -> Option<Digest> {
        self.held.as_ref().map(|(digest, _)| *digest)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Lists {
    lists: BTreeMap<PeerId, List>,
    /// One fetch at a time for each peer, so that answers cannot overtake each other.
    fetching: Vec<PeerId>,
}

impl Lists {
    /// A peer announced this summary.
    pub(crate) fn handle_summary(&mut self, addr: PeerAddr, summary: Summary, now: Instant) {
        let (peer, list) = (addr.id(), self.list(addr));
        if list.announced.replace(summary) == Some(summary) {
            return;
        }
        let mut held = self.lists.values().filter_map(|list| list.held.as_ref());
        let known = match summary.items {
            0 => Some((summary.digest, Snapshot::default())),
            _ => held.find(|(digest, _)| *digest == summary.digest).cloned(),
        };
        let Some(list) = self.lists.get_mut(&peer) else { return };
        match known.filter(|(digest, snapshot)| *digest == snapshot.summary().digest) {
            Some(known) if !self.fetching.contains(&peer) => list.held = Some(known),
            _ => list.due = Some(now),
        }
    }

    /// Asks a peer for its list, whatever it announced.
    pub(crate) fn handle_refresh(&mut self, addr: PeerAddr, now: Instant) {
        self.list(addr).due = Some(now);
    }

    /// A peer left, died or fell silent.
    pub(crate) fn handle_gone(&mut self, peer: PeerId) {
        self.lists.remove(&peer);
    }

    /// A fetch brought this snapshot, or word that ours is current.
    pub(crate) fn handle_fetched(&mut self, peer: PeerId, snapshot: Option<Snapshot>) {
        self.fetching.retain(|fetching| *fetching != peer);
        if let Some((list, snapshot)) = self.lists.get_mut(&peer).zip(snapshot) {
            list.held = Some((snapshot.summary().digest, snapshot));
        }
    }

    pub(crate) fn handle_failed(&mut self, peer: PeerId, now: Instant) {
        self.fetching.retain(|fetching| *fetching != peer);
        if let Some(list) = self.lists.get_mut(&peer) {
            // One that never announced a library may not run any.
            list.due = list.announced.map(|_| now + RETRY);
        }
    }

    /// Whom to ask next, and the digest that we hold for it.
    pub(crate) fn poll_fetch(&mut self, now: Instant) -> Option<(PeerAddr, Option<Digest>)> {
        let (_, peer) = self.next_due().filter(|(due, _)| *due <= now)?;
        let list = self.lists.get_mut(&peer)?;
        list.due = None;
        self.fetching.push(peer);
        Some((list.addr.clone(), list.digest()))
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.next_due().map(|(due, _)| due)
    }

    /// Whether no fetch is under way or due.
    pub(crate) fn is_settled(&self, now: Instant) -> bool {
        self.fetching.is_empty() && self.poll_timeout().is_none_or(|due| now < due)
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = PeerId> {
        self.lists.keys().copied()
    }

    pub(crate) fn offers(&self) -> impl Iterator<Item = &Offer> {
        self.lists.values().flat_map(|list| &list.held).flat_map(|(_, held)| &*held.offers)
    }

    /// Who offers `id`, and with which content.
    pub(crate) fn holders(&self, id: &ItemId) -> impl Iterator<Item = (&PeerAddr, &Offer)> {
        self.lists.values().filter_map(|list| Some((&list.addr, list.held.as_ref()?.1.get(id)?)))
    }

    fn next_due(&self) -> Option<(Instant, PeerId)> {
        let idle = self.lists.iter().filter(|(peer, _)| !self.fetching.contains(peer));
        let next = idle.filter_map(|(peer, list)| Some((list.due?, *peer))).min();
        next.filter(|_| self.fetching.len() < MAX_FETCHES)
    }

    fn list(&mut self, addr: PeerAddr) -> &mut List {
        let new = || List { addr: addr.clone(), announced: None, held: None, due: None };
        let list = self.lists.entry(addr.id()).or_insert_with(new);
        list.addr = addr;
        list
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::ManifestHash;

    fn addr(peer: u8) -> PeerAddr {
        PeerId::from_bytes([peer; 32]).into()
    }

    fn snapshot(items: u8) -> Snapshot {
        let offer = |item: u8| Offer {
            id: item.to_string().parse().unwrap(),
            version: Default::default(),
            size: 0,
            manifest_hash: ManifestHash(Digest([item; 32])),
        };
        Snapshot { offers: (0..items).map(offer).collect() }
    }

    #[test]
    fn a_digest_that_is_known_from_any_peer_is_not_fetched() {
        let (mut lists, now) = (Lists::default(), Instant::now());
        lists.handle_summary(addr(1), snapshot(2).summary(), now);
        assert_eq!(lists.poll_fetch(now), Some((addr(1), None)));
        lists.handle_fetched(addr(1).id(), Some(snapshot(2)));
        lists.handle_summary(addr(2), snapshot(2).summary(), now);
        lists.handle_summary(addr(3), snapshot(0).summary(), now);
        assert_eq!((lists.poll_fetch(now), lists.offers().count()), (None, 4));
        lists.handle_gone(addr(1).id());
        assert_eq!(lists.offers().count(), 2);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// Step 0 changes the library, 1 starts a fetch, 2 ends it, 3 fails it and 4 refreshes.
        #[test]
        fn a_list_ends_equal_to_its_owners(
            steps in prop::collection::vec((0..5u8, 0..3u8), 0..30),
        ) {
            let (mut lists, mut now, peer) = (Lists::default(), Instant::now(), addr(1).id());
            let (mut owned, mut answer) = (snapshot(0), None);
            lists.handle_summary(addr(1), owned.summary(), now);
            for (step, items) in steps.into_iter().chain([(2, 0), (1, 0), (2, 0)]) {
                now += RETRY;
                match step {
                    0 => {
                        owned = snapshot(items);
                        lists.handle_summary(addr(1), owned.summary(), now);
                    }
                    1 => if let Some((_, known)) = lists.poll_fetch(now) {
                        let changed = known != Some(owned.summary().digest);
                        answer = Some(changed.then(|| owned.clone()));
                    },
                    2 => answer.take().into_iter().for_each(|got| lists.handle_fetched(peer, got)),
                    3 => answer.take().iter().for_each(|_| lists.handle_failed(peer, now)),
                    _ => lists.handle_refresh(addr(1), now),
                }
            }
            prop_assert!(lists.offers().eq(&*owned.offers));
        }
    }
}
