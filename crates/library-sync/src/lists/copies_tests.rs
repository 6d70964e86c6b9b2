//! A ledger and a copy of it, with each message handed over by the test.

use std::time::{Duration, Instant};

use dunlin_transfer::ManifestHash;
use proptest::{prelude::*, test_runner::RngSeed};

use super::{
    copies::{GRACE, Lists},
    ledger::Ledger,
    summary::{Delta, ListedItem, Snapshot, Update},
};
use crate::{
    identity::{PeerId, cbor},
    item::Availability,
    transport::PeerAddr,
};

const LONG: Duration = Duration::from_secs(60);

fn addr(peer: u8) -> PeerAddr {
    PeerId::from_bytes([peer; 32]).into()
}

/// An item for each content that is not 0.
fn snapshot(contents: &[u8]) -> Snapshot {
    let item = |(number, content): (usize, &u8)| ListedItem {
        id: format!("{number:04}").parse().unwrap(),
        name: None,
        version: Default::default(),
        size: 0,
        manifest_hash: Some(ManifestHash::from_bytes([*content; 32])),
        downloaded: true,
        installed: false,
        availability: Availability::Ready,
    };
    Snapshot { items: contents.iter().enumerate().filter(|(_, c)| **c > 0).map(item).collect() }
}

/// Answers the fetch that is due, if one is, and returns with what.
fn answer(lists: &mut Lists, ledger: &Ledger, now: Instant) -> Option<Update> {
    let (peer, known) = lists.poll_fetch(now)?;
    let update = ledger.update_for(known);
    lists.handle_answer(peer.id(), Some((ledger.summary(), update.clone())), now);
    Some(update)
}

fn in_step(contents: &[u8]) -> (Lists, Ledger, Instant) {
    let mut lists = Lists::default();
    let now = Instant::now();
    let ledger = Ledger::new(None, snapshot(contents));
    lists.handle_summary(addr(1), ledger.summary(), now);
    assert!(matches!(answer(&mut lists, &ledger, now), Some(Update::Snapshot(_))));
    (lists, ledger, now)
}

#[test]
fn a_digest_that_is_known_from_any_peer_is_not_fetched() {
    let (mut lists, ledger, now) = in_step(&[1, 1]);
    lists.handle_summary(addr(2), ledger.summary(), now);
    lists.handle_summary(addr(3), snapshot(&[]).summary(7), now);
    assert_eq!((lists.poll_timeout(), lists.items().count()), (None, 4));
    lists.handle_gone(addr(1).id());
    assert_eq!(lists.items().count(), 2);
}

#[test]
fn one_change_in_a_thousand_is_one_small_delta_in_either_order_with_its_announcement() {
    let mut contents = [1; 1000];
    let (mut lists, mut ledger, now) = in_step(&contents);
    assert_eq!(ledger.handle_items(snapshot(&contents)), None);
    for delta_is_first in [true, false] {
        contents[500] += 1;
        let delta = ledger.handle_items(snapshot(&contents)).unwrap();
        assert!(delta.updated.len() == 1 && cbor::encode(&delta).len() < 400);
        for is_delta in [delta_is_first, !delta_is_first] {
            match is_delta {
                true => lists.handle_delta(addr(1).id(), &delta, now),
                false => lists.handle_summary(addr(1), ledger.summary(), now),
            }
            assert_eq!(lists.poll_fetch(now), None);
        }
        assert!(lists.poll_timeout().is_none() && lists.items().eq(&*snapshot(&contents).items));
    }
}

#[test]
fn missed_deltas_come_as_one_and_a_wrong_one_leads_to_a_snapshot() {
    let (mut lists, mut ledger, now) = in_step(&[1, 1, 0, 0]);
    ledger.handle_items(snapshot(&[2, 0, 1, 1]));
    ledger.handle_items(snapshot(&[3, 0, 2, 0]));
    lists.handle_summary(addr(1), ledger.summary(), now);
    let Some(Update::Delta(one)) = answer(&mut lists, &ledger, now + LONG) else { panic!() };
    assert_eq!([one.added.len(), one.updated.len(), one.removed.len()], [1, 1, 1]);

    let mut wrong = ledger.handle_items(snapshot(&[4, 0, 2, 0])).unwrap();
    wrong.updated[0].size += 1;
    lists.handle_delta(addr(1).id(), &wrong, now);
    lists.handle_summary(addr(1), ledger.summary(), now);
    assert!(lists.items().all(|item| item.size == 0));
    assert!(matches!(answer(&mut lists, &ledger, now + LONG), Some(Update::Snapshot(_))));
}

#[test]
fn a_revision_outlasts_a_restart_and_rises_only_with_a_change() {
    let last = snapshot(&[1]).summary(7);
    let revision = |contents| Ledger::new(Some(last), snapshot(contents)).summary().revision;
    assert_eq!([revision(&[1]), revision(&[2])], [7, 8]);
}

#[derive(Debug, Clone)]
enum Step {
    Change([u8; 3]),
    /// Any delta that was ever sent arrives now, perhaps not for the first time.
    Delta(prop::sample::Index),
    Announce,
    /// The owner starts again with the revision of an earlier time, or with none.
    Restore(Option<prop::sample::Index>, [u8; 3]),
    Ask,
    Answer(bool),
    Refresh,
    Hello,
}

fn step() -> impl Strategy<Value = Step> {
    let contents = || prop::array::uniform3(0..3u8);
    prop_oneof![
        3 => contents().prop_map(Step::Change),
        4 => any::<prop::sample::Index>().prop_map(Step::Delta),
        2 => Just(Step::Announce),
        1 => (any::<Option<prop::sample::Index>>(), contents()).prop_map(|(a, b)| Step::Restore(a, b)),
        2 => Just(Step::Ask),
        2 => any::<bool>().prop_map(Step::Answer),
        1 => Just(Step::Refresh),
        1 => Just(Step::Hello),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_list_ends_equal_to_its_owners(steps in prop::collection::vec(step(), 0..40)) {
        let (mut lists, mut ledger, mut now) = in_step(&[1]);
        let peer = addr(1).id();
        let mut owned = snapshot(&[1]);
        let mut deltas = Vec::<Delta>::new();
        let mut under_way = None;
        for step in steps.into_iter().chain([Step::Announce, Step::Answer(true)]) {
            now += GRACE;
            match step {
                Step::Change(contents) => {
                    owned = snapshot(&contents);
                    deltas.extend(ledger.handle_items(owned.clone()));
                }
                Step::Delta(_) if deltas.is_empty() => {}
                Step::Delta(which) => lists.handle_delta(peer, which.get(&deltas), now),
                Step::Announce => lists.handle_summary(addr(1), ledger.summary(), now),
                Step::Restore(which, contents) => {
                    let last = which.filter(|_| !deltas.is_empty()).map(|w| w.get(&deltas).from);
                    owned = snapshot(&contents);
                    ledger = Ledger::new(last, owned.clone());
                }
                Step::Ask => if let Some((_, known)) = lists.poll_fetch(now) {
                    under_way = Some((ledger.summary(), ledger.update_for(known)));
                },
                Step::Answer(arrives) => if let Some(answer) = under_way.take() {
                    lists.handle_answer(peer, arrives.then_some(answer), now);
                },
                Step::Refresh => lists.handle_refresh(addr(1), now),
                Step::Hello => lists.handle_hello(addr(1), ledger.summary(), now),
            }
        }
        answer(&mut lists, &ledger, now + LONG);
        prop_assert!(lists.items().eq(&*owned.items));
        prop_assert_eq!(lists.poll_timeout(), None);
    }
}
