//! The experiments on the broadcast, at a small size.

use std::time::Duration;

use dunlin_tests::simulator::{
    Conditions, Fault,
    broadcast::{self, Senders},
    scenario::SECOND,
};
use proptest::{prelude::*, test_runner::RngSeed};

use crate::{formed, lossy};

#[test]
fn the_trees_stay_cheap_whoever_sends() {
    for (senders, most) in
        [(Senders::One, 0.05), (Senders::Random(1), 0.3), (Senders::Random(5), 0.5)]
    {
        let mut sim = broadcast::settled(1, 60, 0.0, true);
        let rounds = senders.draw(1, 60, 40);
        broadcast::rounds(&mut sim, &rounds[..10]);
        let spread = broadcast::rounds(&mut sim, &rounds[10..]);
        assert!(spread.missed == 0 && spread.redundancy < most, "{senders:?}: {spread:?}");
    }
}

#[test]
fn nodes_that_stay_up_miss_nothing_under_loss_and_churn() {
    let run = broadcast::under_churn(1, 80, 20);
    assert_eq!((run.complete, run.nodes > 50), (run.nodes, true));
}

#[test]
fn bad_relays_cannot_keep_a_message_from_the_good_nodes() {
    let faults = [Fault::Slow(Duration::from_millis(300)), Fault::Mute, Fault::Withholding];
    let run = broadcast::among_bad_peers(1, 60, &faults, true, 30);
    assert_eq!((run.complete, run.nodes), (48, 48));
}

#[test]
fn an_author_that_restarts_with_its_clock_set_back_is_heard_in_order() {
    let mut sim = formed(1, 20, Conditions::default());
    for (hours, text) in [(0, "first"), (1, "second"), (1, "third")] {
        sim.crash(4);
        sim.clocks_behind = hours * 3600 * SECOND;
        sim.restart(4);
        sim.publish(4, text);
        sim.run(20 * SECOND);
    }
    for (_, node) in sim.running().filter(|(number, _)| *number != 4) {
        assert_eq!(node.texts(), ["first", "second", "third"]);
    }
}

#[test]
fn a_node_whose_neighbours_all_pass_nothing_on_is_found_and_misses_nothing() {
    for fault in [Fault::Mute, Fault::Withholding] {
        let mut sim = broadcast::settled(1, 40, 0.0, false);
        let wall = sim.views().remove(&0).unwrap();
        wall.iter().for_each(|number| sim.afflict(*number, fault));
        let author = (1..).find(|number| !wall.contains(number)).unwrap();
        let texts = Vec::from_iter((0..15).map(|number| number.to_string()));
        for text in &texts {
            sim.publish(author, text);
            sim.run(8 * SECOND);
        }
        assert_eq!(sim.running().next().unwrap().1.texts(), texts);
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
    fn gaps_count_exactly_what_a_partition_outlasted(
        seed: u64,
        cut in 1..11usize,
        pauses in prop::collection::vec(0..40u32, 2..12),
    ) {
        let mut sim = formed(seed, 12, lossy());
        sim.partition(0..cut);
        for (number, pause) in pauses.iter().enumerate() {
            sim.publish(0, &number.to_string());
            sim.run(*pause * SECOND);
        }
        sim.partition([]);
        sim.run(200 * SECOND);
        for (_, node) in sim.running() {
            let mut next = 0;
            for number in node.texts().iter().map(|text| text.parse::<i64>().unwrap()) {
                prop_assert!(number < 0 || number == next, "{:?}", node.texts());
                next += (-number).max(1);
            }
            prop_assert_eq!(next, pauses.len() as i64);
        }
    }
}
