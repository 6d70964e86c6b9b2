//! Tests of the [`Host`] state machine.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::host_machine::{Action, Host, JoinOutcome, KeepDecision};
use crate::{
    identity::PeerId,
    ids::{GroupId, RaftId},
    info::{Phase, ReplicaInfo},
};

const SETTLE_TIME: Duration = Duration::from_secs(1);
const SECOND: Duration = Duration::from_secs(1);
const FAST_ROUND: Duration = Duration::from_millis(200);
const OURS: GroupId = GroupId(1);
const THEIRS: GroupId = GroupId(2);

fn key(node: u8) -> PeerId {
    PeerId::from_bytes([node; 32])
}

fn free(node: u8, expect: u8) -> ReplicaInfo {
    ReplicaInfo::new(key(node), 0, expect)
}

fn joiner(node: u8, group: GroupId) -> ReplicaInfo {
    ReplicaInfo { phase: Phase::Joiner(group), ..free(node, 3) }
}

/// Stands in for the driver and the disk, and checks each action against the host's invariants.
struct Harness {
    me: PeerId,
    host: Host,
    now: Instant,
    /// The peers that discovery lists.
    listed: BTreeSet<PeerId>,
    /// The group's membership, as openraft would have it.
    members: BTreeMap<RaftId, PeerId>,
    saved_info: ReplicaInfo,
    saved_admitted: bool,
    is_running: bool,
    is_join_open: bool,
    last_join_failure: Option<Instant>,
}

impl Harness {
    fn new(node: u8, info: ReplicaInfo) -> Self {
        let now = Instant::now();
        Self {
            me: key(node),
            host: Host::new(key(node), info.clone(), false, SETTLE_TIME, now),
            now,
            listed: BTreeSet::new(),
            members: BTreeMap::new(),
            saved_info: info,
            saved_admitted: false,
            is_running: false,
            is_join_open: false,
            last_join_failure: None,
        }
    }

    /// A replica that runs in the group [`OURS`], and has been admitted.
    fn admitted() -> Self {
        let mut harness = Self::new(0, joiner(0, OURS));
        harness.admit();
        harness.step();
        harness
    }

    /// Makes a new host from what is on the disk.
    fn restart(&mut self) {
        let info = self.saved_info.clone();
        self.host = Host::new(self.me, info, self.saved_admitted, SETTLE_TIME, self.now);
        self.is_running = false;
        self.is_join_open = false;
        self.last_join_failure = None;
    }

    fn admit(&mut self) {
        self.members.insert(self.saved_info.id, self.me);
    }

    fn hear(&mut self, peer: u8, info: ReplicaInfo) {
        self.host.handle_info(key(peer), Some(info), self.now);
    }

    fn end_join(&mut self, outcome: JoinOutcome) {
        self.is_join_open = false;
        if outcome == JoinOutcome::Failed {
            self.last_join_failure = Some(self.now);
        }
        self.host.handle_join_ended(outcome, self.now);
    }

    /// One turn of the driver's loop. Returns its actions.
    fn step(&mut self) -> Vec<Action> {
        self.host.handle_peers(self.listed.clone(), self.now);
        let mut actions = self.perform_actions();

        let members = if self.is_running { self.members.clone() } else { BTreeMap::new() };
        self.host.handle_timeout(&members, self.now);
        actions.extend(self.perform_actions());

        let next_round = self.host.poll_timeout();
        assert!(self.now < next_round && next_round <= self.now + SECOND);
        actions
    }

    fn next_round(&mut self) -> Vec<Action> {
        self.now = self.host.poll_timeout();
        self.step()
    }

    fn perform_actions(&mut self) -> Vec<Action> {
        let mut actions = Vec::new();
        while let Some(action) = self.host.poll_action() {
            self.perform(&action);
            actions.push(action);
        }
        actions
    }

    fn perform(&mut self, action: &Action) {
        match action {
            Action::SaveInfo(info) => {
                assert_eq!(self.saved_info.group(), None, "the group was final");
                self.saved_info = info.clone();
            }
            Action::StartReplica { group, info } => {
                assert!(!self.is_running, "openraft is started twice");
                assert_eq!(*info, self.saved_info);
                assert_eq!(Some(*group), self.saved_info.group());
                self.is_running = true;
            }
            Action::Publish { info, obstacle, .. } => {
                assert_eq!(*info, self.saved_info);
                assert_eq!(obstacle.is_none(), self.is_running);
            }
            Action::Greet { info, .. } => assert_eq!(*info, self.saved_info),
            Action::Join { group, id } => {
                assert!(self.is_running);
                assert!(!self.saved_admitted, "a replica that was admitted asks again");
                assert!(!self.is_join_open, "two requests for admission are open");
                assert!(self.last_join_failure.is_none_or(|failed| self.now >= failed + SECOND));
                assert_eq!(Some(*group), self.saved_info.group());
                assert_eq!(*id, self.saved_info.id);
                self.is_join_open = true;
            }
            Action::SaveAdmitted => {
                assert!(self.is_running && self.members.contains_key(&self.saved_info.id));
                assert!(!self.saved_admitted);
                self.saved_admitted = true;
            }
            Action::Maintain | Action::WarnOfRival(_) | Action::ReportRival { .. } => {
                assert!(self.is_running);
            }
        }
    }
}

fn greeted(actions: &[Action]) -> Vec<PeerId> {
    let mut peers = Vec::new();
    for action in actions {
        if let Action::Greet { peer, .. } = action {
            peers.push(*peer);
        }
    }
    peers
}

fn has_join(actions: &[Action]) -> bool {
    actions.iter().any(|action| matches!(action, Action::Join { .. }))
}

#[test]
fn three_hosts_found_one_group_through_their_greetings() {
    let mut nodes = [0, 1, 2].map(|node| Harness::new(node, free(node, 3)));
    for node in &mut nodes {
        node.listed = [0, 1, 2].map(key).into();
        node.listed.remove(&node.me);
    }

    for _ in 0..10 {
        for from in 0..3 {
            for peer in greeted(&nodes[from].next_round()) {
                let to = peer.as_bytes()[0];
                let greeting = nodes[from].saved_info.clone();
                let answer = nodes[usize::from(to)].saved_info.clone();
                nodes[usize::from(to)].hear(from as u8, greeting);
                nodes[from].hear(to, answer);
            }
        }
    }

    for node in &nodes {
        assert!(node.is_running);
        assert!(matches!(node.saved_info.phase, Phase::Founder(_)));
        assert_eq!(node.saved_info.group(), nodes[0].saved_info.group());
    }
}

#[test]
fn a_replica_that_sees_a_group_saves_starts_and_asks_to_join_without_waiting_for_a_round() {
    let mut harness = Harness::new(0, free(0, 3));
    harness.step();
    harness.hear(1, joiner(1, OURS));

    let info = joiner(0, OURS);
    let expected = [
        Action::SaveInfo(info.clone()),
        Action::StartReplica { group: OURS, info: info.clone() },
        Action::Publish { info: info.clone(), rivals: BTreeMap::new(), obstacle: None },
        Action::Greet { peer: key(1), info: info.clone() },
        Action::Maintain,
        Action::Join { group: OURS, id: info.id },
    ];
    assert_eq!(harness.step(), expected);
}

#[test]
fn a_failed_request_for_admission_is_repeated_after_a_second() {
    let mut harness = Harness::new(0, joiner(0, OURS));
    assert!(has_join(&harness.step()));
    assert!(!has_join(&harness.next_round()));

    harness.end_join(JoinOutcome::Failed);
    for _ in 0..4 {
        assert!(!has_join(&harness.next_round()));
    }
    assert!(has_join(&harness.next_round()));
}

#[test]
fn rounds_slow_down_once_the_replica_is_admitted() {
    let mut harness = Harness::new(0, joiner(0, OURS));
    harness.step();
    assert_eq!(harness.host.poll_timeout(), harness.now + FAST_ROUND);

    harness.admit();
    assert!(harness.next_round().contains(&Action::SaveAdmitted));
    harness.next_round();
    assert_eq!(harness.host.poll_timeout(), harness.now + SECOND);
}

#[test]
fn a_removed_replica_stays_out_also_after_a_restart() {
    let mut harness = Harness::admitted();
    harness.members.clear();
    assert!(!has_join(&harness.next_round()));

    harness.restart();
    assert!(!has_join(&harness.step()));
}

#[test]
fn only_peers_outside_the_group_are_greeted() {
    let mut harness = Harness::admitted();
    harness.listed = [key(1), key(2)].into();
    harness.members.insert(11, key(1));

    assert_eq!(greeted(&harness.next_round()), [key(2)]);
}

#[test]
fn a_replica_that_discovery_does_not_list_is_greeted_for_three_seconds_after_it_was_heard() {
    let mut harness = Harness::new(0, free(0, 3));
    let heard = harness.now;
    harness.hear(1, free(1, 3));
    // This peer keeps no copy, so it is not worth another greeting.
    harness.host.handle_info(key(2), None, heard);

    harness.now = heard + 3 * SECOND - FAST_ROUND;
    assert_eq!(greeted(&harness.step()), [key(1)]);
    assert_eq!(greeted(&harness.next_round()), []);
}

#[test]
fn a_rival_is_warned_of_once_and_reported_in_each_round_until_this_group_is_kept() {
    let warning = Action::WarnOfRival(THEIRS);
    let report = Action::ReportRival { peer: key(1), group: THEIRS };
    let mut harness = Harness::admitted();
    harness.hear(1, joiner(1, THEIRS));

    let first = harness.next_round();
    assert!(first.contains(&warning) && first.contains(&report));
    let second = harness.next_round();
    assert!(!second.contains(&warning) && second.contains(&report));

    assert_eq!(harness.host.handle_keep(OURS), KeepDecision::Stay);
    let cleared =
        Action::Publish { info: joiner(0, OURS), rivals: BTreeMap::new(), obstacle: None };
    assert_eq!(harness.perform_actions(), [cleared]);
    assert!(!harness.next_round().contains(&report));
}

#[test]
fn keeping_another_group_sets_aside_a_replica_unless_it_is_free() {
    let mut in_group = Harness::admitted();
    assert_eq!(in_group.host.handle_keep(THEIRS), KeepDecision::SetAside(in_group.saved_info.id));

    let mut founder = Harness::new(0, free(0, 2));
    founder.hear(1, free(1, 2));
    assert_eq!(founder.host.handle_keep(THEIRS), KeepDecision::Stay);

    founder.now += SETTLE_TIME;
    founder.step();
    assert!(matches!(founder.saved_info.phase, Phase::Pledged(_)));
    assert_eq!(founder.host.handle_keep(THEIRS), KeepDecision::SetAside(founder.saved_info.id));
}

#[derive(Debug, Clone)]
enum Event {
    Wait(Duration),
    Listed(Vec<u8>),
    /// The peer says that it is free.
    HearFree(u8),
    /// The peer says that it is in the same phase as the host, which accepts the host's proposal.
    HearAgreement(u8),
    HearGroup(u8, GroupId),
    Rival(u8, GroupId),
    JoinEnded(JoinOutcome),
    Admit,
    Remove,
    /// The node dies after this many actions of its next turn, and starts again.
    Crash(usize),
}

fn event() -> impl Strategy<Value = Event> {
    let peer = || 1..4u8;
    let group = || prop_oneof![Just(OURS), Just(THEIRS)];
    prop_oneof![
        12 => (0..700u64).prop_map(|millis| Event::Wait(Duration::from_millis(millis))),
        1 => vec(peer(), 0..3).prop_map(Event::Listed),
        4 => peer().prop_map(Event::HearFree),
        4 => peer().prop_map(Event::HearAgreement),
        1 => (peer(), group()).prop_map(|(peer, group)| Event::HearGroup(peer, group)),
        1 => (peer(), group()).prop_map(|(peer, group)| Event::Rival(peer, group)),
        2 => Just(Event::JoinEnded(JoinOutcome::Accepted)),
        2 => Just(Event::JoinEnded(JoinOutcome::Failed)),
        1 => Just(Event::Admit),
        1 => Just(Event::Remove),
        1 => (0..3usize).prop_map(Event::Crash),
    ]
}

impl Harness {
    fn apply(&mut self, event: Event) {
        let expect = self.saved_info.expect;
        match event {
            Event::Wait(time) => self.now += time,
            Event::Listed(peers) => self.listed = peers.into_iter().map(key).collect(),
            Event::HearFree(peer) => self.hear(peer, free(peer, expect)),
            Event::HearAgreement(peer) => {
                let phase = self.saved_info.phase.clone();
                self.hear(peer, ReplicaInfo { phase, ..free(peer, expect) });
            }
            Event::HearGroup(peer, group) => self.hear(peer, joiner(peer, group)),
            Event::Rival(peer, group) => self.host.handle_rival(key(peer), group),
            Event::JoinEnded(outcome) if self.is_join_open => self.end_join(outcome),
            Event::JoinEnded(_) => {}
            Event::Admit => self.admit(),
            Event::Remove => self.members.clear(),
            Event::Crash(action_count) => {
                self.now += SETTLE_TIME;
                self.host.handle_peers(self.listed.clone(), self.now);
                for _ in 0..action_count {
                    if let Some(action) = self.host.poll_action() {
                        self.perform(&action);
                    }
                }
                self.restart();
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// The harness checks the invariants with each action.
    #[test]
    fn the_invariants_hold_and_a_replica_is_admitted_in_the_end(
        expect in 1..=3u8,
        events in vec(event(), 0..120),
    ) {
        let mut harness = Harness::new(0, free(0, expect));
        harness.step();
        for event in events {
            harness.apply(event);
            harness.step();
        }

        harness.hear(1, joiner(1, OURS));
        harness.admit();
        harness.next_round();
        prop_assert!(harness.is_running && harness.saved_admitted);
    }
}
