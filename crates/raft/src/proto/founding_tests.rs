//! Runs several [`Founding`]s against each other, over a network that loses and reorders messages.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::founding::Founding;
use crate::{
    identity::PeerId,
    ids::GroupId,
    info::{Phase, Proposal, ReplicaInfo},
};

const TICK: Duration = Duration::from_millis(250);
const SETTLE_TIME: Duration = Duration::from_secs(1);
const EXPECT: u8 = 3;
/// The side of the nodes that are not running.
const STOPPED: u8 = 0;

struct Simulation {
    nodes: Vec<Founding>,
    in_flight: Vec<Message>,
    /// Each group that was ever founded.
    founded: BTreeMap<GroupId, Proposal>,
    now: Instant,
    rng: Xoshiro256PlusPlus,
}

struct Message {
    from: usize,
    to: usize,
    info: ReplicaInfo,
}

fn key(node: usize) -> PeerId {
    PeerId::from_bytes([node as u8; 32])
}

impl Simulation {
    fn new(count: usize, seed: u64) -> Self {
        let now = Instant::now();
        let new_node = |node| {
            Founding::new(key(node), ReplicaInfo::new(key(node), 0, EXPECT), SETTLE_TIME, now)
        };
        Self {
            nodes: (0..count).map(new_node).collect(),
            in_flight: Vec::new(),
            founded: BTreeMap::new(),
            now,
            rng: SeedableRng::seed_from_u64(seed),
        }
    }

    /// Makes a node forget all but the info that it has stored.
    fn restart(&mut self, node: usize) {
        let info = self.nodes[node].info().clone();
        self.nodes[node] = Founding::new(key(node), info, SETTLE_TIME, self.now);
    }

    /// `sides` has each node's side of a partition. The nodes of one side see each other.
    fn run(&mut self, sides: &[u8], loss: f64, ticks: usize) {
        for _ in 0..ticks {
            self.now += TICK;
            for node in 0..self.nodes.len() {
                if sides[node] != STOPPED {
                    self.step(node, sides);
                }
            }
            self.deliver(sides, loss);
        }
    }

    fn step(&mut self, me: usize, sides: &[u8]) {
        let in_sight: Vec<usize> =
            (0..sides.len()).filter(|&other| other != me && sides[other] == sides[me]).collect();
        let node = &mut self.nodes[me];
        node.handle_peers(&in_sight.iter().copied().map(key).collect(), self.now);

        let group_before = node.info().group();
        while node.poll_change(self.now).is_some() {}
        if group_before.is_some() {
            assert_eq!(node.info().group(), group_before, "a node has changed its group");
        }

        if let Phase::Founder(proposal) = &node.info().phase {
            self.founded.insert(proposal.group(), proposal.clone());
        }
        for to in in_sight {
            self.in_flight.push(Message { from: me, to, info: node.info().clone() });
        }
    }

    fn deliver(&mut self, sides: &[u8], loss: f64) {
        for message in std::mem::take(&mut self.in_flight) {
            if self.rng.random_bool(loss) {
                // Half of these are only late, so that newer messages overtake them.
                if self.rng.random_bool(0.5) {
                    self.in_flight.push(message);
                }
            } else if sides[message.to] != STOPPED {
                self.nodes[message.to].handle_info(key(message.from), Some(message.info));
            }
        }
    }

    fn all_are_in_a_group(&self) -> bool {
        self.nodes.iter().all(|node| node.info().group().is_some())
    }
}

#[test]
fn too_few_wait_and_say_so() {
    let mut sim = Simulation::new(2, 1);
    sim.run(&[1, 1], 0.0, 100);

    assert!(sim.founded.is_empty());
    assert_eq!(sim.nodes[0].obstacle(), "2 of 3 founders are in sight");
}

#[test]
fn groups_that_formed_apart_know_of_each_other_until_one_is_kept() {
    let apart = [1, 1, 1, 2, 2, 2];
    let mut sim = Simulation::new(6, 1);
    sim.run(&apart, 0.0, 12);
    assert_eq!(sim.founded.len(), 2);
    assert!(sim.nodes.iter().all(|node| node.rivals().is_empty()));

    // The groups meet for one tick, and remember that long after.
    sim.run(&[1; 6], 0.0, 1);
    sim.run(&apart, 0.0, 100);
    assert_eq!(sim.nodes[0].rivals().get(&key(3)).copied(), sim.nodes[3].info().group());

    sim.nodes[0].handle_kept();
    assert!(sim.nodes[0].rivals().is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        cases: 400,
        ..Default::default()
    })]

    #[test]
    fn no_node_is_ever_in_two_groups_and_all_end_in_one(
        count in 3..=7usize,
        periods in vec((vec(0..3u8, 7), 0.0..0.7, 1..12usize), 1..16),
        seed: u64,
    ) {
        let mut sim = Simulation::new(count, seed);
        for (sides, loss, ticks) in periods {
            for node in (0..count).filter(|&node| sides[node] == STOPPED) {
                sim.restart(node);
            }
            sim.run(&sides[..count], loss, ticks);
        }

        sim.run(&[1; 7][..count], 0.1, 80);
        prop_assert!(sim.all_are_in_a_group());
        for (group, proposal) in &sim.founded {
            for node in (0..count).filter(|&node| proposal.founders.contains_key(&key(node))) {
                prop_assert_eq!(sim.nodes[node].info().group(), Some(*group));
            }
        }
    }

    #[test]
    fn six_that_start_in_sight_of_each_other_form_one_group(
        start_ticks in vec(0..12usize, 6),
        loss in 0.0..0.4,
        seed: u64,
    ) {
        let mut sim = Simulation::new(6, seed);
        for tick in 0..100 {
            let side = |start: &usize| if *start <= tick { 1 } else { STOPPED };
            let sides: Vec<u8> = start_ticks.iter().map(side).collect();
            sim.run(&sides, loss, 1);
        }

        prop_assert_eq!(sim.founded.len(), 1);
        prop_assert!(sim.all_are_in_a_group());
    }
}
