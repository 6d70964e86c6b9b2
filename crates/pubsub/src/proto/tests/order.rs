//! Once, in order, or counted as missing.

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

#[test]
fn a_newcomer_does_not_wait_for_what_came_before_it() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    gossip(&mut author, "before", now);
    let mut reader = start(1, &[0], now + SECOND);
    let now = now + 2 * SECOND;
    reader.handle_message(id(0), gossip(&mut author, "after", now), now);
    assert_eq!(drain(&mut reader, now).events, ["after"]);
}

#[test]
fn the_cache_and_the_held_batches_keep_to_their_limit() {
    let now = Instant::now();
    let config = Config { retention_bytes: 2000, held_bytes: 4000, ..Config::default() };
    let mut author = start(0, &[1], now);
    let mut reader = link(alone(1, 1, config, now), &[0], now);
    for seq in 1..=20 {
        let now = now + Duration::from_millis(seq);
        let message = gossip(&mut author, "x", now);
        if seq > 1 {
            reader.handle_message(id(0), message, now);
        }
    }
    assert!(reader.cache.len() < 8);
    let events = drain(&mut reader, now).events;
    assert_eq!((events[0].as_str(), events.len()), ("-1", 20));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// An author publishes 0 to 5, restarts, and publishes 6 to 11. Any of them arrive, in any order
    /// and any number of times, and the last of each run does arrive.
    #[test]
    fn messages_come_once_and_in_order_and_gaps_count_the_rest(
        arrivals in prop::collection::vec(0..12usize, 0..30),
    ) {
        let now = Instant::now();
        let mut reader = start(1, &[0], now);
        let mut messages = Vec::new();
        let mut now = now;
        for epoch in [1, 2] {
            let mut author = link(alone(0, epoch, Config::default(), now), &[1], now);
            for _ in 0..6 {
                now += MS;
                messages.push(gossip(&mut author, &messages.len().to_string(), now));
            }
        }
        // A node that has heard nothing of the first run cannot know that there was one.
        let arrivals: Vec<_> = [5].into_iter().chain(arrivals).chain([11]).collect();
        for index in &arrivals {
            reader.handle_message(id(0), messages[*index].clone(), now);
        }
        while is_waiting(&reader) {
            wake(&mut reader);
        }

        let mut next = 0;
        for event in drain(&mut reader, now).events {
            let number: i64 = event.parse().unwrap();
            if number < 0 {
                prop_assert!((next..next - number).all(|lost| !arrivals.contains(&(lost as usize))));
                next -= number;
            } else {
                prop_assert_eq!(number, next);
                next += 1;
            }
        }
        prop_assert_eq!(next, 12);
    }
}
