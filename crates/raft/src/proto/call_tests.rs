//! Tests of the [`Call`] state machine.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use proptest::{collection::vec, option, prelude::*, sample::Index, test_runner::RngSeed};

use super::call::{Action, Call};
use crate::{error::Error, identity::PeerId, ids::GroupId, wire::Answer};

const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

fn key(peer: u8) -> PeerId {
    PeerId::from_bytes([peer; 32])
}

fn redirect(leader: Option<u8>, reason: &str) -> Answer {
    Answer::Elsewhere { leader: leader.map(key), reason: reason.into() }
}

/// Stands in for the driver, and notes what the call has it do.
struct Harness {
    call: Call,
    started: Instant,
    now: Instant,
    replicas: BTreeSet<PeerId>,
    rivals: BTreeMap<PeerId, GroupId>,
    /// Every peer that was asked, in order.
    asked: Vec<u8>,
    /// The peers that still owe an answer.
    open: Vec<u8>,
    /// The peer whose answer ended the call, or the error.
    result: Option<Result<PeerId, Error>>,
}

impl Harness {
    /// A call on a node whose discovery has had its time.
    fn new(first_guess: Option<u8>, replicas: &[u8]) -> Self {
        Self::with_discovery_time(first_guess, replicas, Duration::ZERO)
    }

    fn with_discovery_time(first_guess: Option<u8>, replicas: &[u8], time: Duration) -> Self {
        let now = Instant::now();
        let mut harness = Self {
            call: Call::new(first_guess.map(key), TIMEOUT, now + time, now),
            started: now,
            now,
            replicas: replicas.iter().copied().map(key).collect(),
            rivals: BTreeMap::new(),
            asked: Vec::new(),
            open: Vec::new(),
            result: None,
        };
        harness.perform_actions();
        harness
    }

    fn answer(&mut self, peer: u8, answer: Answer) {
        assert!(self.open.contains(&peer), "{peer} was not asked");
        self.open.retain(|open| *open != peer);
        self.call.handle_answer(key(peer), answer);
        self.perform_actions();
    }

    fn wait_for_timeout(&mut self) {
        self.now = self.call.poll_timeout();
        self.call.handle_timeout(&self.replicas, &self.rivals, self.now);
        self.perform_actions();
    }

    fn wait_for_error(&mut self) -> Error {
        while self.result.is_none() {
            self.wait_for_timeout();
            assert!(self.elapsed() <= TIMEOUT, "the call outlives its deadline");
        }
        self.result.clone().unwrap().unwrap_err()
    }

    fn elapsed(&self) -> Duration {
        self.now - self.started
    }

    fn perform_actions(&mut self) {
        while let Some(action) = self.call.poll_action() {
            assert!(self.result.is_none(), "{action:?} follows the end of the call");
            match action {
                Action::Ask(peer) => {
                    let peer = peer.as_bytes()[0];
                    assert!(!self.open.contains(&peer), "{peer} has two open requests");
                    self.open.push(peer);
                    self.asked.push(peer);
                }
                Action::Succeed { peer, .. } => self.result = Some(Ok(peer)),
                Action::Fail(error) => self.result = Some(Err(error)),
            }
        }
    }
}

#[test]
fn a_redirect_is_followed_at_once_and_the_leaders_answer_ends_the_call() {
    let mut harness = Harness::new(Some(2), &[1, 2, 3]);
    harness.answer(2, redirect(Some(1), ""));
    harness.answer(1, Answer::Done(true));

    assert_eq!(harness.asked, [2, 1]);
    assert_eq!(harness.result, Some(Ok(key(1))));
}

#[test]
fn with_no_guess_the_lowest_replica_is_asked_without_delay() {
    let mut harness = Harness::new(None, &[1, 2, 3]);
    harness.wait_for_timeout();

    assert_eq!(harness.asked, [1]);
    assert_eq!(harness.elapsed(), Duration::ZERO);
}

#[test]
fn the_others_are_asked_in_turn_while_a_slow_replica_may_still_answer() {
    let mut harness = Harness::new(Some(2), &[1, 2, 3]);
    for peer in [3, 1, 3] {
        harness.wait_for_timeout();
        harness.answer(peer, redirect(Some(2), ""));
    }
    assert_eq!(harness.asked, [2, 3, 1, 3]);
    assert_eq!(harness.elapsed(), 3 * RETRY_INTERVAL);

    harness.answer(2, Answer::Done(true));
    assert_eq!(harness.result, Some(Ok(key(2))));
}

#[test]
fn two_replicas_that_name_each_other_are_not_asked_in_a_loop() {
    let mut harness = Harness::new(Some(1), &[1, 2]);
    harness.answer(1, redirect(Some(2), ""));
    harness.answer(2, redirect(Some(1), ""));
    assert_eq!(harness.asked, [1, 2]);

    harness.wait_for_timeout();
    harness.answer(2, redirect(Some(1), ""));
    assert_eq!(harness.asked, [1, 2, 2, 1]);
}

#[test]
fn a_refusal_ends_the_call_at_once() {
    let mut harness = Harness::new(Some(1), &[1, 2]);
    harness.answer(1, Answer::Failed(Error::Full));

    assert_eq!(harness.result, Some(Err(Error::Full)));
}

#[test]
fn a_missing_quorum_is_reported_with_the_last_reason_that_was_given() {
    let mut harness = Harness::new(Some(1), &[1, 2]);
    harness.answer(1, redirect(Some(2), "1 of 3 founders are in sight"));
    harness.answer(2, redirect(None, ""));

    let detail = "1 of 3 founders are in sight".into();
    assert_eq!(harness.wait_for_error(), Error::NoQuorum { waited: TIMEOUT, detail });
}

#[test]
fn with_no_replica_the_call_fails_once_discovery_has_had_its_time() {
    for discovery_time in [Duration::ZERO, Duration::from_secs(2), 2 * TIMEOUT] {
        let mut harness = Harness::with_discovery_time(None, &[], discovery_time);

        assert_eq!(harness.wait_for_error(), Error::NoReplica);
        assert_eq!(harness.elapsed(), discovery_time.min(TIMEOUT));
    }
}

#[test]
fn a_leader_that_has_vanished_is_a_missing_quorum_and_not_a_missing_store() {
    let mut harness = Harness::new(Some(1), &[]);
    harness.answer(1, redirect(None, "it cannot be reached"));

    assert!(matches!(harness.wait_for_error(), Error::NoQuorum { .. }));
}

#[derive(Debug, Clone)]
enum Event {
    /// One of the peers that owe an answer sends a redirect.
    Redirect { from: Index, leader: Option<u8> },
    /// The timer fires, and discovery lists these replicas.
    Timeout { replicas: Vec<u8> },
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        3 => (any::<Index>(), option::of(0..6u8))
            .prop_map(|(from, leader)| Event::Redirect { from, leader }),
        1 => vec(0..6u8, 0..6).prop_map(|replicas| Event::Timeout { replicas }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// The harness itself checks that no peer has two open requests.
    #[test]
    fn a_call_that_finds_no_leader_keeps_its_pace_and_ends_at_its_deadline(
        first_guess in 0..6u8,
        rival in 0..6u8,
        events in vec(event(), 0..150),
    ) {
        let mut harness = Harness::new(Some(first_guess), &[]);
        harness.rivals.insert(key(rival), GroupId(7));
        let mut asked_by_last_timeout = harness.asked.len();

        for event in events {
            match event {
                _ if harness.result.is_some() => break,
                Event::Redirect { .. } if harness.open.is_empty() => {}
                Event::Redirect { from, leader } => {
                    harness.answer(*from.get(&harness.open), redirect(leader, ""));
                    prop_assert!(harness.asked.len() <= asked_by_last_timeout + 1);
                }
                Event::Timeout { replicas } => {
                    let asked_before = harness.asked.len();
                    harness.replicas = replicas.iter().copied().map(key).collect();
                    harness.wait_for_timeout();

                    let picked = &harness.asked[asked_before..];
                    prop_assert!(picked.len() <= 1);
                    prop_assert!(picked.iter().all(|peer| replicas.contains(peer)));
                    prop_assert!(!picked.contains(&rival));
                    asked_by_last_timeout = harness.asked.len();
                }
            }
        }

        let is_no_quorum = matches!(harness.wait_for_error(), Error::NoQuorum { .. });
        prop_assert!(is_no_quorum);
        prop_assert_eq!(harness.elapsed(), TIMEOUT);
    }

    #[test]
    fn a_leader_is_found_within_one_turn_whatever_the_others_do(
        first_guess in option::of(0..6u8),
        leader in 0..6u8,
        // Each other replica is silent for `None`, and else names this peer as the leader.
        redirects in vec(option::of(0..6u8), 6),
    ) {
        let mut harness = Harness::new(first_guess, &[0, 1, 2, 3, 4, 5]);

        while harness.result.is_none() {
            let answers = |peer: &u8| *peer == leader || redirects[usize::from(*peer)].is_some();
            match harness.open.iter().copied().find(answers) {
                Some(peer) if peer == leader => harness.answer(peer, Answer::Done(true)),
                Some(peer) => harness.answer(peer, redirect(redirects[usize::from(peer)], "")),
                None => harness.wait_for_timeout(),
            }
            // Each of the six turns has one pick and one redirect at most.
            prop_assert!(harness.asked.len() <= 12);
        }

        prop_assert_eq!(&harness.result, &Some(Ok(key(leader))));
        prop_assert!(harness.elapsed() <= 5 * RETRY_INTERVAL);
    }
}
