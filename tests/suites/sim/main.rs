//! Whole clusters in the simulator.

mod broadcast;
mod meeting;
mod membership;
mod swarm;

use std::time::Duration;

use dunlin::membership::MemberState;
use dunlin_tests::simulator::{Conditions, Sim, scenario::SECOND};
use proptest::{prelude::*, test_runner::RngSeed};

const JOIN_PAUSE: Duration = Duration::from_millis(10);

fn lossy() -> Conditions {
    Conditions { loss: 0.05, ..Conditions::default() }
}

fn formed(seed: u64, size: usize, conditions: Conditions) -> Sim {
    let mut sim = Sim::new(seed, conditions);
    sim.grow(size, JOIN_PAUSE);
    sim.run(10 * SECOND);
    sim
}

fn assert_all_received(sim: &Sim, texts: &[&str]) {
    for (number, node) in sim.running() {
        assert_eq!(node.texts(), texts, "node {number}");
    }
}

/// Checks how many members each node lists in `state`.
fn assert_all_list(sim: &Sim, state: MemberState, count: usize) {
    for (number, node) in sim.running() {
        let listed = node.membership.members().filter(|member| member.state == state).count();
        assert_eq!(listed, count, "{state} at node {number}");
    }
}

#[test]
fn a_thousand_nodes_form_one_overlay_and_a_broadcast_reaches_each_exactly_once() {
    let mut sim = Sim::new(1, Conditions::default());
    // A million entries in member lists would be all that this test spent its time on.
    sim.membership.roster = None;
    sim.grow(1000, JOIN_PAUSE);
    sim.run(5 * SECOND);
    sim.check_overlay().unwrap();
    assert_eq!(sim.running().count(), 1000);

    sim.publish(0, "floods");
    sim.run(2 * SECOND);
    let flood = std::mem::take(&mut sim.tally.payloads);
    sim.publish(0, "follows the tree");
    sim.run(2 * SECOND);
    assert_all_received(&sim, &["floods", "follows the tree"]);
    println!("copies sent: {flood} of the first message, {} of the second", sim.tally.payloads);
    assert!(sim.tally.payloads < 1100, "the tree takes {} copies", sim.tally.payloads);
}

#[test]
fn a_cluster_is_whole_again_after_any_mix_of_faults() {
    (0..20).try_for_each(dunlin_tests::simulator::chaos::run).unwrap();
}

/// In this mix a node that is alone suspects another, and its notice is lost.
#[test]
fn a_suspicion_that_reached_nobody_is_refuted_once_the_lists_are_compared() {
    dunlin_tests::simulator::chaos::run(2816).unwrap();
}

/// In this mix a swap cuts the only link to three nodes that have a bad name.
#[test]
fn a_link_that_merged_two_overlays_is_not_swapped() {
    dunlin_tests::simulator::chaos::run(311).unwrap();
}

#[test]
fn one_seed_gives_one_trace() {
    let trace = |seed| {
        let mut sim = formed(seed, 20, lossy());
        sim.crash(3);
        sim.partition(0..7);
        sim.publish(5, "hi");
        sim.run(30 * SECOND);
        sim.trace()
    };
    assert_eq!(trace(1), trace(1));
    assert_ne!(trace(1), trace(2));
}

#[test]
fn a_hundred_nodes_all_list_each_other_and_outlive_a_third_of_them() {
    let mut sim = formed(1, 100, lossy());
    assert_all_list(&sim, MemberState::Alive, 100);

    (0..33).for_each(|number| sim.crash(number));
    sim.publish(50, "during");
    sim.run(70 * SECOND);
    sim.check_overlay().unwrap();
    assert_all_received(&sim, &["during"]);
    assert_all_list(&sim, MemberState::Dead, 33);
}

#[test]
fn a_crashed_author_comes_back_and_is_heard_in_order() {
    let mut sim = formed(1, 10, Conditions::default());
    sim.publish(4, "before");
    sim.run(3 * SECOND);
    sim.crash(4);
    sim.restart(4);
    sim.publish(4, "after");
    sim.run(20 * SECOND);
    sim.check_overlay().unwrap();
    assert_all_list(&sim, MemberState::Alive, 10);
    for (number, node) in sim.running() {
        assert_eq!(node.texts(), ["before", "after"][usize::from(number == 4)..]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        cases: 8,
        max_shrink_iters: 0,
        ..Default::default()
    })]

    #[test]
    fn a_partition_heals_and_nothing_published_in_it_is_lost(seed: u64, cut in 1..11usize) {
        let mut sim = formed(seed, 12, lossy());
        sim.partition(0..cut);
        sim.publish(0, "1");
        sim.run(30 * SECOND);
        sim.publish(0, "2");
        sim.run(SECOND);
        prop_assert!(sim.check_overlay().is_err());

        sim.partition([]);
        sim.publish(0, "3");
        sim.run(60 * SECOND);
        sim.check_overlay().unwrap();
        assert_all_list(&sim, MemberState::Alive, 12);
        assert_all_received(&sim, &["1", "2", "3"]);
    }
}
