//! A few nodes whose messages are delivered in an order that the test chooses.

use std::{collections::BTreeMap, time::Duration};

use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

use super::{
    wire::{Accusation, Claim, Record, RosterMessage},
    *,
};
use crate::{
    AdmissionMode, MemberState,
    identity::{ClusterSecret, Signed, cbor},
};

struct Net {
    nodes: BTreeMap<PeerId, Protocol>,
    links: BTreeMap<(PeerId, PeerId), VecDeque<Message>>,
    refusals: Vec<(PeerId, Refusal)>,
    timeouts: usize,
    config: Config,
    now: Instant,
}

fn local(n: u8) -> Local {
    let key = NodeKey::from_bytes(&[n; 32]);
    let addr = PeerAddr::new(key.id(), [([10, 0, 0, n], 1).into()]);
    Local::new(key, ClusterSecret::from_bytes([0; 32]).scope(), addr)
}

fn id(n: u8) -> PeerId {
    local(n).addr.id()
}

impl Net {
    fn new(config: Config) -> Self {
        let (nodes, links, refusals) = Default::default();
        Self { nodes, links, refusals, timeouts: 0, config, now: Instant::now() }
    }

    /// Nodes `0..size`, joined through the first.
    fn formed(size: u8, config: Config) -> Self {
        let mut net = Self::new(config);
        (0..size).for_each(|n| net.start(local(n), 0));
        net.run(1);
        net
    }

    fn start(&mut self, node: Local, contact: u8) {
        let id = node.addr.id();
        self.nodes.insert(id, Protocol::new(node, self.config.clone(), 1, self.now));
        self.input(id, |node, now| node.handle_join(local(contact).addr, now));
    }

    fn input(&mut self, id: PeerId, input: impl FnOnce(&mut Protocol, Instant)) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        input(node, self.now);
        while let Some(output) = node.poll_output() {
            match output {
                Output::Send(to, message) => {
                    self.links.entry((id, to.id())).or_default().push_back(message);
                }
                Output::Refuse(peer, why) => self.refusals.push((peer, why)),
                Output::Outcome(_, Outcome::Timeout) => self.timeouts += 1,
                _ => {}
            }
        }
    }

    /// Delivers the next message of the link that `choose` picks, if any is under way.
    fn deliver(&mut self, choose: impl FnOnce(usize) -> usize) -> bool {
        self.links.retain(|_, queue| !queue.is_empty());
        let count = self.links.len();
        let Some((&(from, to), queue)) = self.links.iter_mut().nth(choose(count.max(1))) else {
            return false;
        };
        let message = queue.pop_front().unwrap();
        self.input(to, |node, now| node.handle_message(from, message, now));
        true
    }

    fn run(&mut self, seconds: u32) {
        (0..seconds * 10).for_each(|_| self.tick());
    }

    fn tick(&mut self) {
        while self.deliver(|_| 0) {}
        self.now += Duration::from_millis(100);
        for id in self.nodes.keys().copied().collect::<Vec<_>>() {
            self.input(id, Protocol::handle_timeout);
        }
    }

    fn state(&self, seen_by: u8, of: u8) -> Option<MemberState> {
        self.nodes[&id(seen_by)].member(id(of)).map(|member| member.state)
    }

    fn claim(&mut self, from: u8, to: u8, record: Signed<Record>, suspect: bool) {
        let message = Message(
            RosterMessage::Claims(vec![Claim { record, suspect, accusations: Vec::new() }]).into(),
        );
        let message = cbor::decode(&cbor::encode(&message)).unwrap();
        self.input(id(to), |node, now| node.handle_message(id(from), message, now));
    }
}

fn record(of: u8, incarnation: u64, left: bool) -> Signed<Record> {
    let Local { key, cluster, addr, profile, .. } = local(of);
    Signed::new(Record { incarnation, addr, profile, left }, &key, &cluster)
}

#[test]
fn a_goodbye_is_left_at_once_and_a_silence_is_suspect_then_dead_then_forgotten() {
    let mut config = Config::default();
    config.roster.as_mut().unwrap().forget_dead_after = Duration::from_secs(20);
    let mut net = Net::formed(4, config);
    net.input(id(3), Protocol::handle_leave);
    net.nodes.remove(&id(2));
    net.run(2);
    assert_eq!([3, 2].map(|n| net.state(0, n).unwrap()), [MemberState::Left, MemberState::Suspect]);
    net.run(5);
    assert_eq!(net.state(0, 2), Some(MemberState::Dead));
    net.run(40);
    assert_eq!([0, 1].map(|n| net.state(n, 2)), [None, None]);
}

#[test]
fn a_flood_of_new_keys_is_cut_off_and_costs_score_and_others_still_join() {
    let mut net = Net::formed(3, Config::default());
    let minted = (0..6000u32).map(|number| {
        let key = NodeKey::from_bytes(&std::array::from_fn(|at| {
            (number >> (at % 2 * 8)) as u8 ^ at as u8
        }));
        let record = Record {
            incarnation: 0,
            addr: key.id().into(),
            profile: Profile::default(),
            left: false,
        };
        Claim {
            record: Signed::new(record, &key, &local(0).cluster),
            suspect: false,
            accusations: Vec::new(),
        }
    });
    let flood = Message(RosterMessage::Claims(minted.collect()).into());
    net.input(id(0), |node, now| node.handle_message(id(1), flood, now));
    assert_eq!(net.nodes[&id(0)].members().count(), 3 + 4096);
    assert_eq!(net.nodes[&id(0)].score(id(1)).unwrap().compliance, -95);
    net.claim(2, 0, record(9, 0, false), false);
    assert_eq!(net.state(0, 9), Some(MemberState::Alive));
}

#[test]
fn a_living_suspect_refutes() {
    let mut net = Net::formed(3, Config::default());
    net.claim(1, 0, record(2, 0, false), true);
    assert_eq!(net.state(0, 2), Some(MemberState::Suspect));
    net.run(1);
    assert_eq!(net.state(0, 2), Some(MemberState::Alive));
}

#[test]
fn a_node_whose_clock_went_back_is_alive_again_at_once() {
    let mut net = Net::formed(2, Config::default());
    net.start(Local { incarnation: 1000, ..local(2) }, 0);
    net.run(1);
    net.input(id(2), Protocol::handle_leave);
    net.run(1);
    assert_eq!(net.state(1, 2), Some(MemberState::Left));
    net.start(local(2), 0);
    net.run(1);
    assert_eq!(net.state(1, 2), Some(MemberState::Alive));
}

#[test]
fn nobody_can_say_goodbye_for_another() {
    let mut net = Net::formed(3, Config::default());
    let Local { key, addr, profile, .. } = local(2);
    let elsewhere = ClusterSecret::generate().scope();
    let goodbye = Record { incarnation: 9, addr, profile, left: true };
    net.claim(1, 0, Signed::new(goodbye.clone(), &key, &elsewhere), false);
    net.claim(1, 0, Signed::new(goodbye, &local(1).key, &local(1).cluster), false);
    assert_eq!(net.refusals, [(id(1), Refusal::Forged), (id(1), Refusal::Malformed)]);
    assert_eq!(net.state(0, 2), Some(MemberState::Alive));
}

#[test]
fn a_full_list_drops_the_departed_and_then_stops_growing() {
    let mut config = Config::default();
    config.roster.as_mut().unwrap().max_members = 3;
    let mut net = Net::formed(2, config);
    for (n, incarnation, left) in [(5, 0, false), (5, 1, true), (6, 0, false), (7, 0, false)] {
        net.claim(1, 0, record(n, incarnation, left), false);
    }
    assert_eq!([5, 6, 7].map(|n| net.state(0, n)), [None, Some(MemberState::Alive), None]);
}

#[test]
fn a_contact_that_starts_late_is_reached_even_if_others_came_first() {
    let mut net = Net::new(Config::default());
    net.start(local(1), 0);
    net.start(local(2), 1);
    net.run(60);
    net.start(local(0), 0);
    net.run(30);
    assert_eq!(net.state(2, 0), Some(MemberState::Alive));
}

#[test]
fn independent_accusers_shorten_the_time_to_refute_and_a_repeated_one_does_not() {
    let seconds_to_death = |accusers: &[u8]| {
        let mut net = Net::formed(4, Config::default());
        net.claim(1, 0, record(9, 0, false), false);
        let accuse = |n: &u8| {
            Signed::new(Accusation::of(&record(9, 0, false)), &local(*n).key, &local(*n).cluster)
        };
        let claim = Claim {
            record: record(9, 0, false),
            suspect: true,
            accusations: accusers.iter().map(accuse).collect(),
        };
        let message = Message(RosterMessage::Claims(vec![claim]).into());
        net.input(id(0), |node, now| node.handle_message(id(1), message, now));
        (1..10).find(|_| {
            net.run(1);
            net.state(0, 9) == Some(MemberState::Dead)
        })
    };
    assert_eq!([&[1, 2, 3][..], &[1, 2], &[1, 1, 1]].map(seconds_to_death), [2, 3, 6].map(Some));
}

#[test]
fn a_suspicion_that_began_under_load_shortens_once_the_round_trips_do() {
    let mut net = Net::formed(4, Config::default());
    net.claim(1, 0, record(9, 0, false), false);
    net.input(id(0), |node, _| node.io.usual_trip = Duration::from_secs(5));
    net.claim(1, 0, record(9, 0, false), true);
    net.run(7);
    assert_eq!(net.state(0, 9), Some(MemberState::Suspect));
    net.run(30);
    assert_eq!(net.state(0, 9), Some(MemberState::Dead));
}

#[test]
fn a_node_that_was_held_up_reads_its_mail_before_it_accuses() {
    let mut net = Net::formed(2, Config::default());
    net.nodes.remove(&id(1));
    // Up to the last stage of a probe, and then nothing for a minute.
    while net.timeouts == 0 {
        net.tick();
    }
    net.now += Duration::from_secs(60);
    net.input(id(0), Protocol::handle_timeout);
    assert_eq!(net.state(0, 1), Some(MemberState::Alive));

    net.run(1);
    assert_eq!(net.state(0, 1), Some(MemberState::Suspect));
}

#[test]
fn the_first_remembered_peer_tried_is_mostly_the_best_and_sometimes_any() {
    let first_choice = |seed| {
        let now = Instant::now();
        let mut node = Protocol::new(local(0), Config::default(), seed, now);
        node.handle_timeout(now);
        for (n, role) in [(1, Role::Controller), (2, Role::Dual), (3, Role::Controller)] {
            node.handle_remembered(local(n).addr, role, now);
        }
        node.handle_conduct(id(1), Conduct::DuplicateFlood, now);
        node.handle_conduct(id(3), Conduct::Invalid, now);
        node.handle_timeout(now);
        let Some(Output::Send(to, _)) = node.poll_output() else { panic!("nobody is tried") };
        to.id()
    };
    let choices = Vec::from_iter((0..300).map(first_choice));
    let [best, second, third] =
        [1, 2, 3].map(|n| choices.iter().filter(|to| **to == id(n)).count());
    assert!((265..295).contains(&best) && second > 0 && third > 0, "{best}, {second}, {third}");
}

#[test]
fn a_revoked_member_is_dropped_and_unlisted_but_not_accused() {
    let mut net = Net::formed(3, Config::default());
    let policy = Policy { revoked: [id(2)].into(), ..Policy::default() };
    net.input(id(0), |node, now| node.handle_policy(policy.into(), now));
    for _ in 0..30 {
        net.run(1);
        assert_eq!(Vec::from_iter(net.nodes[&id(0)].neighbors().map(PeerAddr::id)), [id(1)]);
        assert_eq!([net.state(0, 2), net.state(1, 2)], [None, Some(MemberState::Alive)]);
    }
    net.input(id(0), |node, now| node.handle_policy(Arc::default(), now));
    assert_eq!(net.state(0, 2), Some(MemberState::Alive));
}

#[test]
fn more_spokes_than_fit_in_the_hubs_view_all_stay_its_neighbours() {
    let mut net = Net::formed(1, Config::default());
    for spoke in 1..=12 {
        net.start(local(spoke), 0);
        let policy =
            Policy { mode: AdmissionMode::Allowlist, allowed: [id(0)].into(), ..Policy::default() };
        net.input(id(spoke), |node, now| node.handle_policy(policy.into(), now));
    }
    net.run(20);
    for _ in 0..60 {
        net.run(1);
        assert_eq!(net.nodes[&id(0)].neighbors().count(), 12);
    }
}

#[test]
fn a_contact_that_was_forgotten_is_not_tried_again() {
    let mut net = Net::new(Config::default());
    net.start(local(1), 0);
    net.run(1);
    net.input(id(1), |node, _| node.handle_forget(id(0)));
    net.start(local(0), 0);
    net.run(60);
    assert_eq!(net.state(0, 1), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn views_end_symmetric_and_bounded_however_messages_cross(
        contacts in vec(0..10u8, 10),
        order in vec(any::<Index>(), 400),
    ) {
        let mut config = Config { roster: None, ..Config::default() };
        (config.overlay.active_view, config.overlay.max_dependents) = (3, 0);
        let mut net = Net::new(config);
        (0..).zip(contacts).for_each(|(n, contact)| net.start(local(n), contact));
        let mut order = order.iter().cycle().take(20_000);
        while net.deliver(|links| order.next().expect("the overlay never settles").index(links)) {}

        for (id, node) in &net.nodes {
            prop_assert!(node.neighbors().count() <= 3);
            for neighbor in node.neighbors() {
                prop_assert!(net.nodes[&neighbor.id()].neighbors().any(|back| back.id() == *id));
            }
        }
    }
}
