//! Nodes that know only the secret, and meet through a DHT.

use dunlin::discovery::dht::Config;
use dunlin_tests::simulator::meeting::Meeting;

use super::*;

fn groups(seed: u64, sizes: &[usize], config: &Config, ahead: Duration) -> Meeting {
    let mut sim = Sim::new(seed, Conditions::default());
    sizes.iter().for_each(|size| sim.add_group(*size));
    sim.run(5 * SECOND);
    Meeting::new(sim, config, ahead)
}

#[test]
fn a_hundred_nodes_started_at_once_become_one_cluster_and_then_join_nobody() {
    let mut meeting = groups(1, &[1; 100], &Config::default(), Duration::ZERO);
    meeting.until_one(30).unwrap();
    meeting.run(20 * SECOND);
    let joins = meeting.joins;
    meeting.run(200 * SECOND);
    assert_eq!((meeting.sim.agreeing(), meeting.joins), (100, joins));
}

#[test]
fn each_merge_check_works_with_the_other_off_and_with_both_off_groups_stay_apart() {
    let merges = |size, few: bool, apart: bool| {
        let mut config = Config::default();
        config.merge_when_few.take_if(|_| !few);
        config.merge_when_apart.take_if(|_| !apart);
        groups(1, &[size; 2], &config, Duration::ZERO).until_one(200).is_some()
    };
    assert!(merges(2, true, false) && merges(2, false, true) && merges(6, false, true));
    assert!(!merges(2, false, false) && !merges(6, true, false));
}

#[test]
fn a_pair_merges_with_a_group_that_keeps_the_slots_full() {
    assert!(groups(1, &[40, 2], &Config::default(), Duration::ZERO).until_one(90).is_some());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        cases: 24,
        max_shrink_iters: 0,
        ..Default::default()
    })]

    #[test]
    fn six_nodes_meet_whichever_write_wins_and_however_their_clocks_differ(seed: u64, first_wins: bool, minutes in 0..=2u32) {
        let mut meeting = groups(seed, &[1; 6], &Config::default(), 60 * SECOND * minutes);
        meeting.first_write_wins = first_wins;
        let most = if minutes < 2 { 30 } else { 240 };
        prop_assert!(meeting.until_one(most).is_some());
    }
}
