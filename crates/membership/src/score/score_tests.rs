//! Tests of the scores. The property tests check them against the table in `docs/membership.md`.

use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

use super::*;
use crate::identity::cbor;

const PEER: PeerId = PeerId::from_bytes([1; 32]);
const OTHER_PEER: PeerId = PeerId::from_bytes([2; 32]);

fn default_scores(now: Instant) -> Scores {
    Scores::new(Some(ScoreConfig::default()), now)
}

fn record_times(scores: &mut Scores, peer: PeerId, conduct: Conduct, times: u32) {
    for _ in 0..times {
        scores.record(peer, conduct);
    }
}

#[test]
fn evidence_decays_by_the_hour_and_the_next_event_does_not_undo_it() {
    let now = Instant::now();
    let mut scores = default_scores(now);
    record_times(&mut scores, PEER, Conduct::Invalid, 10);

    scores.decay(now + HOUR - Duration::from_secs(1));
    assert_eq!(scores.total(PEER), -500);

    scores.decay(now + 2 * HOUR);
    assert_eq!(scores.total(PEER), -405);

    scores.record(PEER, Conduct::Invalid);
    assert_eq!(scores.total(PEER), -455);
}

#[test]
fn notable_scores_outlast_a_restart_and_decay_through_it() {
    let now = Instant::now();
    let mut before = default_scores(now);
    record_times(&mut before, PEER, Conduct::Invalid, 10);
    record_times(&mut before, OTHER_PEER, Conduct::Invalid, 2);
    let saved = cbor::decode(&cbor::encode(&before.save(now + HOUR * 3 / 4))).unwrap();

    // The node ran for 45 minutes and was off for 45, so one decay is due, and the next in 30.
    let mut after = default_scores(now);
    after.restore(saved, HOUR * 3 / 4, now);
    assert_eq!(after.total(PEER), -450);
    assert_eq!(after.get(OTHER_PEER), None);

    after.decay(now + HOUR / 2);
    assert_eq!(after.total(PEER), -405);
}

#[test]
fn reconnecting_in_a_loop_earns_nothing() {
    let now = Instant::now();
    let mut scores = default_scores(now);
    for _ in 0..10 {
        scores.record_connection(PEER, false, now);
    }

    let a_minute_later = now + Duration::from_secs(60);
    for _ in 0..1000 {
        scores.record_connection(PEER, true, a_minute_later);
    }
    assert_eq!(scores.total(PEER), 150, "as for 10 successes in 20");
}

#[test]
fn a_second_over_the_rate_is_one_violation() {
    let now = Instant::now();
    let mut scores = default_scores(now);

    let allowed = (0..500).filter(|_| scores.allow_request(PEER, now)).count();
    assert_eq!(allowed, 100);
    assert!(scores.allow_request(PEER, now + Duration::from_secs(1)));
    assert_eq!(scores.total(PEER), -5);
}

#[test]
fn new_keys_do_not_push_an_offender_out_of_a_full_table() {
    let config = ScoreConfig { max_peers: 4, ..ScoreConfig::default() };
    let mut scores = Scores::new(Some(config), Instant::now());
    scores.record(PEER, Conduct::Invalid);

    for n in 2..100 {
        scores.record(PeerId::from_bytes([n; 32]), Conduct::Valid);
    }
    assert_eq!(scores.peers.len(), 4);
    assert_eq!(scores.total(PEER), -50);
}

/// A round trip in microseconds, at a boundary of the table or one to either side of it.
fn round_trip() -> impl Strategy<Value = u64> {
    (select(&[1, 100_000, 200_000, 500_000, 1_000_000, 60_000_000][..]), 0..3u64)
        .prop_map(|(boundary, offset)| boundary + offset - 1)
}

fn expected_latency(mut round_trips: Vec<u64>) -> i32 {
    if round_trips.len() < 10 {
        return 0;
    }
    round_trips.sort_unstable();
    let p95 = round_trips[(round_trips.len() * 95).div_ceil(100) - 1];
    match p95 {
        0..=100_000 => 200,
        100_001..=200_000 => 100,
        200_001..=500_000 => 0,
        500_001..=1_000_000 => -100,
        _ => -200,
    }
}

fn expected_reliability(connections: &[bool], probes: &[bool]) -> i32 {
    if connections.len() < 5 && probes.len() < 5 {
        return 0;
    }
    // Every count up to 6 divides 300, so nothing is rounded.
    let rate_in_300ths = |attempts: &[bool]| {
        let successes = attempts.iter().filter(|succeeded| **succeeded).count();
        (300 * successes).checked_div(attempts.len()).unwrap_or(300) as i32
    };
    rate_in_300ths(connections) + rate_in_300ths(probes) - 300
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn latency_follows_the_table(
        usual in round_trip(),
        count in select(&[0, 8, 9, 10, 18, 19, 20, 38, 40][..]),
        outliers in vec(round_trip(), 0..3),
    ) {
        let round_trips = [vec![usual; count], outliers].concat();
        let mut scores = default_scores(Instant::now());
        for micros in &round_trips {
            scores.record(PEER, Conduct::RoundTrip(Duration::from_micros(*micros)));
        }
        prop_assert_eq!(scores.total(PEER), expected_latency(round_trips));
    }

    #[test]
    fn reliability_follows_the_table(
        connections in vec(any::<bool>(), 0..7),
        probes in vec(any::<bool>(), 0..7),
    ) {
        let now = Instant::now();
        let mut scores = default_scores(now);
        for succeeded in &connections {
            scores.record_connection(PEER, *succeeded, now);
        }
        for succeeded in &probes {
            scores.record_probe(PEER, *succeeded);
        }
        prop_assert_eq!(scores.total(PEER), expected_reliability(&connections, &probes));
    }

    #[test]
    fn compliance_follows_the_table(
        valid in prop_oneof![
            20 => select(&[0u32, 99, 100, 199, 200][..]),
            1 => select(&[49_999u32, 50_000, 50_100][..]),
        ],
        faults in [0..25u32, 0..3, 0..3],
    ) {
        let [invalid, floods, violations] = faults;
        let mut scores = default_scores(Instant::now());
        record_times(&mut scores, PEER, Conduct::Valid, valid);
        record_times(&mut scores, PEER, Conduct::Invalid, invalid);
        record_times(&mut scores, PEER, Conduct::DuplicateFlood, floods);
        record_times(&mut scores, PEER, Conduct::RateViolation, violations);

        let earned = (valid / 100).min(500) as i32;
        let lost = (50 * invalid + 10 * floods + 5 * violations) as i32;
        prop_assert_eq!(scores.total(PEER), (earned - lost).max(-1000));
    }
}
