//! Every message comes once and in order, or is counted as missing.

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
fn no_message_seems_older_than_the_one_before_it() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    let mut reader = start(1, &[0], now);
    let [slow, _, mut fast] = ["1", "2", "3"].map(|text| gossip(&mut author, text, now));
    let Body::Gossip { age, .. } = &mut fast.0 else { panic!("no gossip") };
    // Both take 3 s. The first spends them on the wire, which its age does not show. The third
    // spends them at a relay, so it seems to have been published before the first.
    let later = now + 3 * SECOND;
    *age = Millis::between(now, later);
    reader.handle_message(id(0), slow, later);
    reader.handle_message(id(0), fast, later);
    run_until(&mut reader, later + 10 * SECOND);

    let mut times = Vec::new();
    while let Some(output) = reader.poll_output(later) {
        if let Output::Messages(_, time) | Output::Gap(_, time) = output {
            times.push(time);
        }
    }
    assert_eq!(times, [later; 3]);
}

/// Returns a reader that has only the second of two messages, and the message that it lacks.
fn one_behind(now: Instant) -> (Protocol, Message) {
    let mut author = start(0, &[1], now);
    let mut reader = start(1, &[0, 2], now);
    let [first, second] = ["1", "2"].map(|text| gossip(&mut author, text, now + MS));
    receive(&mut reader, 0, &second, now + MS);
    (reader, first)
}

fn run_until(protocol: &mut Protocol, end: Instant) {
    while protocol.poll_timeout().is_some_and(|due| due <= end) {
        wake(protocol);
    }
}

#[test]
fn a_freeze_about_as_long_as_the_wait_for_a_message_makes_no_gap() {
    let now = Instant::now();
    let (mut reader, first) = one_behind(now);
    let thaw = now + 5500 * MS;
    reader.handle_timeout(thaw);
    assert_eq!(receive(&mut reader, 0, &first, thaw + MS).events, ["1", "2"]);
}

#[test]
fn the_wait_for_a_message_leaves_time_to_replace_a_neighbour() {
    let now = Instant::now();
    let (mut reader, first) = one_behind(now);
    run_until(&mut reader, now + 4 * SECOND);
    reader.handle_neighbor_down(id(0), now + 4 * SECOND);
    run_until(&mut reader, now + 8 * SECOND);
    assert_eq!(receive(&mut reader, 3, &first, now + 8 * SECOND).events, ["1", "2"]);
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
    assert_eq!(events[0], "-1");
    assert_eq!(events.len(), 20);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// An author publishes 0 to 5, restarts, and publishes 6 to 11. Any of them arrive, in any
    /// order and any number of times, and the last of each run does arrive.
    #[test]
    fn messages_come_once_and_in_order_and_gaps_count_the_rest(
        arrivals in prop::collection::vec(0..12usize, 0..30),
    ) {
        let mut now = Instant::now();
        let mut reader = start(1, &[0], now);
        let mut messages = Vec::new();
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
                let gap_end = next + number.abs();
                prop_assert!((next..gap_end).all(|lost| !arrivals.contains(&(lost as usize))));
                next = gap_end;
            } else {
                prop_assert_eq!(number, next);
                next += 1;
            }
        }
        prop_assert_eq!(next, 12);
    }
}
