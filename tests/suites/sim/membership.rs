//! Failure detection, recovery and scoring.

use std::time::Duration;

use dunlin::membership::{DownReason, MemberState};
use dunlin_tests::simulator::{
    Conditions, Fault, Sim,
    scenario::{self, SECOND},
};

use crate::{JOIN_PAUSE, assert_all_list, formed, lossy};

fn lan() -> Conditions {
    Conditions {
        latency: Duration::from_micros(100)..=Duration::from_millis(1),
        ..Conditions::default()
    }
}

fn deaths(sim: &Sim) -> usize {
    sim.running().map(|(_, node)| node.deaths_seen).sum()
}

fn neighbors_lost(sim: &Sim) -> Vec<DownReason> {
    sim.running().flat_map(|(_, node)| node.neighbors_lost.clone()).collect()
}

#[test]
fn on_a_lan_all_know_of_a_crash_within_three_and_a_half_seconds() {
    for seed in 0..8 {
        let mut sim = formed(seed, 8, lan());
        sim.crash(seed as usize);
        sim.run(SECOND * 7 / 2);
        assert_all_list(&sim, MemberState::Dead, 1);
    }
}

#[test]
fn neither_loss_nor_slow_links_get_anybody_called_dead() {
    let slow = Duration::from_millis(300)..=Duration::from_millis(700);
    for conditions in [lan(), Conditions::default(), Conditions { latency: slow, ..lan() }] {
        let mut sim = formed(1, 8, Conditions { loss: 0.1, ..conditions });
        sim.run(300 * SECOND);
        assert_eq!((deaths(&sim), sim.agreeing()), (0, 8));
        sim.crash(0);
        sim.run(120 * SECOND);
        assert_all_list(&sim, MemberState::Dead, 1);
    }
}

#[test]
fn a_member_whose_neighbours_all_died_with_it_is_found_dead() {
    let mut sim = Sim::new(1, Conditions::default());
    // Without a reserve or a survey, nobody would come across it by chance.
    sim.membership.overlay.passive_view = 0;
    sim.membership.probe.survey_burst = 0;
    sim.membership.probe.survey_interval = 3600 * SECOND;
    sim.grow(40, SECOND / 5);
    sim.run(10 * SECOND);
    let neighbors = sim.views().remove(&20).unwrap();
    neighbors.iter().chain(&[20]).for_each(|number| sim.crash(*number));
    sim.run(45 * SECOND);
    assert_all_list(&sim, MemberState::Dead, neighbors.len() + 1);
}

#[test]
fn a_dead_member_that_some_forget_before_others_does_not_come_back() {
    let mut sim = Sim::new(1, Conditions::default());
    for seconds in [20, 40, 60, 80, 100, 120] {
        sim.membership.roster.as_mut().unwrap().forget_dead_after = seconds * SECOND;
        sim.grow(2, SECOND);
    }
    sim.crash(5);
    sim.run(15 * SECOND);
    for _ in 0..150 {
        assert_eq!(sim.agreeing(), 11);
        sim.run(SECOND);
    }
    assert_all_list(&sim, MemberState::Dead, 0);
    assert_eq!(deaths(&sim), 11);
}

#[test]
fn after_a_split_has_healed_the_neighbours_stop_changing() {
    let mut sim = formed(1, 12, lan());
    sim.partition(0..6);
    sim.run(120 * SECOND);
    assert!(neighbors_lost(&sim).contains(&DownReason::Lost));
    sim.partition([]);
    sim.run(15 * SECOND);
    assert_eq!(sim.agreeing(), 12);
    sim.run(30 * SECOND);
    let settled = neighbors_lost(&sim).len();
    sim.run(600 * SECOND);
    assert_eq!(neighbors_lost(&sim).len(), settled);
    sim.check_overlay().unwrap();
}

#[test]
fn the_lists_agree_after_churn() {
    let mut sim = formed(1, 50, lossy());
    scenario::churn(&mut sim, 30);
    sim.run(40 * SECOND);
    assert_eq!(sim.agreeing(), 50);
}

#[test]
fn the_survivors_of_a_mass_failure_find_each_other() {
    assert_eq!(scenario::mass_failure(1, 250).last(), Some(&50));
}

#[test]
fn scoring_halves_the_share_of_bad_peers_and_cuts_nobody_off() {
    let [without, with] = [false, true].map(|on| scenario::bad_peers(1, 60, on, 360 * SECOND));
    let share = |quality: &scenario::OverlayQuality| quality.shares.iter().sum::<f64>();
    assert!(share(&with) * 2.0 <= share(&without), "{with:?} against {without:?}");
    assert!(with.connected > 0.98 && with.neighbors > 4.0, "{with:?}");
}

#[test]
fn scoring_does_not_split_two_distant_sites() {
    let mut sim = Sim::new(1, lan());
    (0..30).step_by(3).for_each(|number| sim.afflict(number, Fault::Remote(SECOND * 3 / 10)));
    sim.grow(30, SECOND);
    for _ in 0..60 {
        sim.run(10 * SECOND);
        assert_eq!(sim.largest_overlay(), 30);
    }
    assert!(neighbors_lost(&sim).contains(&DownReason::Swapped));
}

#[test]
fn two_full_overlays_merge_although_nobody_is_dead() {
    let mut sim = Sim::new(1, Conditions { idle_timeout: SECOND, ..Conditions::default() });
    sim.discovery = Some(Default::default());
    sim.membership.overlay.active_view = 3;
    sim.membership.roster.as_mut().unwrap().suspicion_timeout = 600 * SECOND;
    sim.grow(8, JOIN_PAUSE);
    sim.run(10 * SECOND);
    sim.partition(0..4);
    sim.run(20 * SECOND);
    sim.partition([]);
    sim.run(4 * SECOND);
    assert_eq!(sim.largest_overlay(), 4);
    sim.run(30 * SECOND);
    assert_eq!(sim.largest_overlay(), 8);
}
