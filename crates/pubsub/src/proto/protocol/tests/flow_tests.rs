//! When a publisher waits, and what still goes out.

use super::*;
use crate::identity::cbor;

#[test]
fn the_largest_batches_fit_a_frame() {
    let now = Instant::now();
    let mut author = link(alone(0, u64::MAX / 4, Config::default(), now), &[1], now);
    let topic: Topic = "t".repeat(255).parse().unwrap();
    let mut messages = vec![(topic.clone(), Bytes::from("x".repeat(64))); 3000];
    messages.insert(5, (topic, "x".repeat(MAX_PAYLOAD).into()));
    author.handle_publish(messages, now).unwrap();
    let mut reader = start(1, &[0], now);
    let sent = pass(&mut author, &mut reader, now).sent;
    assert!(sent.iter().all(|(_, message)| cbor::encode(message).len() <= Message::MAX_LEN));
    assert_eq!(sent.len(), 6);
    assert_eq!(drain(&mut reader, now).events.len(), 3001);
}

#[test]
fn a_lone_message_holds_nothing_back_and_a_stream_gets_a_moment_to_pile_up() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    assert!(gossip(&mut author, "lone", now).has_payload());
    assert!(author.can_publish());

    author.handle_publish(vec![("t".parse().unwrap(), "x".into()); 2], now).unwrap();
    assert_eq!(drain(&mut author, now).pushed(), [1]);
    assert!(!author.can_publish());
    assert_eq!(wake(&mut author), now + Config::default().batch_delay);
    assert!(author.can_publish());
}

#[test]
fn a_stalled_neighbour_stops_holding_up_the_publisher_and_then_catches_up() {
    let now = Instant::now();
    let mut author = start(0, &[1, 2], now);
    author.handle_congested(id(1), now);
    assert!(!author.can_publish());
    let now = wake(&mut author);
    assert!(author.can_publish());
    publish(&mut author, "hi", now);
    assert_eq!(drain(&mut author, now).pushed(), [2]);

    author.handle_drained(id(1), now);
    let now = wake(&mut author);
    let drained = drain(&mut author, now);
    assert_eq!(drained.advertised(), [1]);
    assert!(drained.pushed().is_empty());
    author.handle_congested(id(1), now);
    assert!(author.can_publish(), "it is not waited for again so soon");
}

#[test]
fn a_backlog_at_a_relay_slows_the_author_but_not_below_the_lowest_rate() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    let mut relay = start(1, &[0, 2], now);
    relay.handle_congested(id(2), now);
    let payload = "x".repeat(512 << 10);
    let mut pauses = Vec::new();
    for _ in 0..80 {
        publish(&mut author, &payload, now);
        pass(&mut author, &mut relay, now);
        pass(&mut relay, &mut author, now);
        // The pace is reset each time, so that each pause is the charge for one batch.
        let resumes = std::mem::take(&mut author.pace).poll_timeout().unwrap_or(now);
        pauses.push(resumes - now);
    }
    assert!(pauses.is_sorted());
    assert!(pauses[0].is_zero());
    assert!((240 * MS..=251 * MS).contains(&pauses[79]), "a quarter of 2 MiB: {pauses:?}");
}

#[test]
fn what_is_published_alone_goes_to_the_first_neighbour() {
    let now = Instant::now();
    let mut author = alone(0, 1, Config::default(), now);
    publish(&mut author, "hi", now);
    author.handle_neighbor_up(id(1).into(), None, now + SECOND);
    let hello = Message(Body::Hello { yours: None });
    assert_eq!(receive(&mut author, 1, &hello, now + SECOND).pushed(), [1]);
}

#[test]
fn the_last_message_before_leaving_goes_out_whole_on_a_lazy_link() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    author.handle_message(id(1), prune(TreeId::Shared), now);
    publish(&mut author, "bye", now + MS);
    assert!(drain(&mut author, now + MS).pushed().is_empty());
    author.handle_leave(now + MS);
    assert_eq!(drain(&mut author, now + MS).pushed(), [1]);
}
