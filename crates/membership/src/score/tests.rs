use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

use super::*;
use crate::identity::cbor;

const PEER: PeerId = PeerId::from_bytes([1; 32]);

fn scores(now: Instant) -> Scores {
    Scores::new(Some(ScoreConfig::default()), now)
}

fn repeat(scores: &mut Scores, peer: PeerId, conduct: Conduct, times: u32) {
    (0..times).for_each(|_| scores.record(peer, conduct));
}

#[test]
fn evidence_decays_by_the_hour_and_the_next_event_does_not_undo_it() {
    let now = Instant::now();
    let mut scores = scores(now);
    repeat(&mut scores, PEER, Conduct::Invalid, 10);
    scores.decay(now + HOUR - Duration::from_secs(1));
    assert_eq!(scores.total(PEER), -500);
    scores.decay(now + 2 * HOUR);
    assert_eq!(scores.total(PEER), -405);
    scores.record(PEER, Conduct::Invalid);
    assert_eq!(scores.total(PEER), -455);
}

#[test]
fn notable_scores_outlast_a_restart_and_decay_through_it() {
    let (now, other) = (Instant::now(), PeerId::from_bytes([2; 32]));
    let mut before = scores(now);
    repeat(&mut before, PEER, Conduct::Invalid, 10);
    repeat(&mut before, other, Conduct::Invalid, 2);
    let saved = cbor::decode(&cbor::encode(&before.save(now + HOUR * 3 / 4))).unwrap();

    let mut after = scores(now);
    after.restore(saved, HOUR * 3 / 4, now);
    assert_eq!((after.total(PEER), after.get(other)), (-450, None));
    after.decay(now + HOUR / 2);
    assert_eq!(after.total(PEER), -405);
}

#[test]
fn reconnecting_in_a_loop_earns_nothing() {
    let now = Instant::now();
    let mut scores = scores(now);
    (0..10).for_each(|_| scores.record_connection(PEER, false, now));
    (0..1000).for_each(|_| scores.record_connection(PEER, true, now + HOUR / 60));
    assert_eq!(scores.total(PEER), 150, "as for 10 successes in 20");
}

#[test]
fn a_second_over_the_rate_is_one_violation() {
    let now = Instant::now();
    let mut scores = scores(now);
    assert_eq!((0..500).filter(|_| scores.allow_request(PEER, now)).count(), 100);
    assert!(scores.allow_request(PEER, now + Duration::from_secs(1)));
    assert_eq!(scores.total(PEER), -5);
}

#[test]
fn new_keys_do_not_push_an_offender_out_of_a_full_table() {
    let config = ScoreConfig { max_peers: 4, ..ScoreConfig::default() };
    let mut scores = Scores::new(Some(config), Instant::now());
    scores.record(PEER, Conduct::Invalid);
    (2..100).for_each(|n| scores.record(PeerId::from_bytes([n; 32]), Conduct::Valid));
    assert_eq!((scores.peers.len(), scores.total(PEER)), (4, -50));
}

/// Microseconds at each boundary of the table, and to either side of it.
fn round_trip() -> impl Strategy<Value = u64> {
    (select(&[1, 100_000, 200_000, 500_000, 1_000_000, 60_000_000][..]), 0..3u64)
        .prop_map(|(boundary, offset)| boundary + offset - 1)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn latency_follows_the_table(
        usual in round_trip(),
        count in select(&[0, 8, 9, 10, 18, 19, 20, 38, 40][..]),
        outliers in vec(round_trip(), 0..3),
    ) {
        let (mut scores, mut all) = (scores(Instant::now()), [vec![usual; count], outliers].concat());
        all.iter().for_each(|us| scores.record(PEER, Conduct::RoundTrip(Duration::from_micros(*us))));
        all.sort_unstable();
        let wanted = match (all.len() >= 10).then(|| all[(all.len() * 95).div_ceil(100) - 1]) {
            None | Some(200_001..=500_000) => 0,
            Some(..=100_000) => 200,
            Some(..=200_000) => 100,
            Some(..=1_000_000) => -100,
            Some(_) => -200,
        };
        prop_assert_eq!(scores.total(PEER), wanted);
    }

    #[test]
    fn reliability_follows_the_table(
        connections in vec(any::<bool>(), 0..7),
        probes in vec(any::<bool>(), 0..7),
    ) {
        let now = Instant::now();
        let mut scores = scores(now);
        connections.iter().for_each(|ok| scores.record_connection(PEER, *ok, now));
        probes.iter().for_each(|ok| scores.record_probe(PEER, *ok));
        // Every count up to 6 divides 300.
        let points = |all: &[bool]| (300 * all.iter().filter(|ok| **ok).count()).checked_div(all.len());
        let sum = points(&connections).unwrap_or(300) + points(&probes).unwrap_or(300);
        let wanted = if connections.len() < 5 && probes.len() < 5 { 0 } else { sum as i32 - 300 };
        prop_assert_eq!(scores.total(PEER), wanted);
    }

    #[test]
    fn compliance_follows_the_table(
        valid in prop_oneof![
            20 => select(&[0u32, 99, 100, 199, 200][..]),
            1 => select(&[49_999u32, 50_000, 50_100][..]),
        ],
        faults in [0..25u32, 0..3, 0..3],
    ) {
        let mut scores = scores(Instant::now());
        repeat(&mut scores, PEER, Conduct::Valid, valid);
        let kinds = [Conduct::Invalid, Conduct::DuplicateFlood, Conduct::RateViolation];
        kinds.into_iter().zip(faults).for_each(|(kind, times)| repeat(&mut scores, PEER, kind, times));
        let lost = 50 * faults[0] + 10 * faults[1] + 5 * faults[2];
        prop_assert_eq!(scores.total(PEER), ((valid / 100).min(500) as i32 - lost as i32).max(-1000));
    }
}
