use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::identity::{ClusterSecret, NodeKey, cbor};

fn key(node: u8) -> NodeKey {
    NodeKey::from_bytes(&[node; 32])
}

fn id(node: u8) -> PeerId {
    key(node).id()
}

fn start(node: u8, epoch: u64, neighbors: &[u8], config: Config, now: Instant) -> Protocol {
    let author = Author::new(key(node), ClusterSecret::from_bytes([7; 32]).scope(), epoch);
    let mut protocol = Protocol::new(author, config, now);
    neighbors.iter().for_each(|peer| protocol.handle_neighbor_up(id(*peer).into()));
    protocol
}

/// The outputs so far, by kind. A gap of `n` shows as the text `-n`.
#[derive(Default)]
struct Drained {
    sent: Vec<(PeerId, Message)>,
    events: Vec<String>,
    refused: Vec<(PeerId, Refusal)>,
    floods: usize,
}

fn drain(protocol: &mut Protocol, now: Instant) -> Drained {
    let mut drained = Drained::default();
    while let Some(output) = protocol.poll_output(now) {
        match output {
            Output::Send(to, message) => drained.sent.push((to.id(), message)),
            Output::Event(Event::Gap(gap), _) => drained.events.push(format!("-{}", gap.missing)),
            Output::Event(Event::Message(message), _) => {
                drained.events.push(String::from_utf8(message.payload.into()).unwrap());
            }
            Output::Refuse(peer, reason) => drained.refused.push((peer, reason)),
            Output::Flooded(_) => drained.floods += 1,
            Output::Accepted { .. } => {}
        }
    }
    drained
}

fn publish(author: &mut Protocol, text: &str, now: Instant) {
    author.handle_publish(vec![("t".parse().unwrap(), text.to_owned().into())], now).unwrap();
}

/// Publishes `text`, and returns what the first neighbour is sent.
fn gossip(author: &mut Protocol, text: &str, now: Instant) -> Message {
    publish(author, text, now);
    drain(author, now).sent.remove(0).1
}

fn wake(protocol: &mut Protocol) -> Instant {
    let now = protocol.poll_timeout().unwrap();
    protocol.handle_timeout(now);
    now
}

#[test]
fn a_duplicate_prunes_its_link_and_a_missed_advert_grafts_it_back() {
    let now = Instant::now();
    let mut author = start(0, 1, &[1], Config::default(), now);
    let mut reader = start(1, 1, &[0, 2], Config::default(), now);
    let first = gossip(&mut author, "hi", now);
    reader.handle_message(id(2), first.clone(), now);
    reader.handle_message(id(0), first, now);
    let Drained { sent, events, .. } = drain(&mut reader, now);
    assert_eq!(events, ["hi"]);
    sent.into_iter().for_each(|(_, prune)| author.handle_message(id(1), prune, now));

    publish(&mut author, "hi", now);
    assert!(drain(&mut author, now).sent.is_empty());
    let now = wake(&mut author);
    reader.handle_message(id(0), drain(&mut author, now).sent.remove(0).1, now);
    let now = wake(&mut reader);
    author.handle_message(id(1), drain(&mut reader, now).sent.remove(0).1, now);
    reader.handle_message(id(0), drain(&mut author, now).sent.remove(0).1, now);
    assert_eq!(drain(&mut reader, now).events, ["hi"]);
    assert!(gossip(&mut author, "eager again", now).has_payload());
}

#[test]
fn duplicates_are_a_flood_only_well_after_the_prune() {
    let now = Instant::now();
    let message = gossip(&mut start(0, 1, &[1], Config::default(), now), "hi", now);
    let mut reader = start(1, 1, &[0], Config::default(), now);
    for (now, floods) in [(now, 0), (now + Duration::from_secs(2), 1)] {
        (0..100).for_each(|_| reader.handle_message(id(0), message.clone(), now));
        assert_eq!(drain(&mut reader, now).floods, floods);
    }
}

#[test]
fn a_much_shorter_path_replaces_the_eager_link() {
    let now = Instant::now();
    let mut author = start(0, 1, &[1], Config::default(), now);
    let mut reader = start(1, 1, &[2, 3], Config::default(), now);
    let Body::Gossip { batch, age, .. } = gossip(&mut author, "hi", now).0 else { panic!() };
    let adverts = vec![Advert(BatchId::of(&batch), 2, age)];
    reader.handle_message(id(2), Message(Body::IHave { adverts }), now);
    reader.handle_message(id(3), Message(Body::Gossip { batch, round: 9, age }), now);
    let sent = drain(&mut reader, now).sent;
    assert!(sent.iter().any(|(to, m)| *to == id(2) && matches!(m.0, Body::Graft { .. })));
    assert!(sent.iter().any(|(to, m)| *to == id(3) && matches!(m.0, Body::Prune {})));
}

#[test]
fn a_forged_author_is_refused_and_does_not_shadow_the_real_message() {
    let now = Instant::now();
    let mut reader = start(1, 1, &[0, 2, 3], Config::default(), now);
    let real = gossip(&mut start(0, 1, &[1], Config::default(), now), "pay 1", now);
    let mut bytes = cbor::encode(&real);
    let at = bytes.windows(5).position(|window| window == b"pay 1").unwrap();
    bytes[at + 4] = b'9';
    reader.handle_message(id(2), cbor::decode(&bytes).unwrap(), now);
    let Drained { sent, events, refused, .. } = drain(&mut reader, now);
    assert!(sent.is_empty() && events.is_empty());
    assert_eq!(refused, [(id(2), Refusal::Forged)]);

    reader.handle_message(id(0), real, now);
    assert_eq!(drain(&mut reader, now).events, ["pay 1"]);
}

#[test]
fn the_largest_batches_fit_a_frame() {
    let now = Instant::now();
    let mut author = start(0, u64::MAX, &[1], Config::default(), now);
    let topic: Topic = "t".repeat(255).parse().unwrap();
    let mut messages = vec![(topic.clone(), Bytes::from("x".repeat(64))); 3000];
    messages.insert(5, (topic, "x".repeat(MAX_PAYLOAD).into()));
    author.handle_publish(messages, now).unwrap();
    let mut reader = start(1, 1, &[0], Config::default(), now);
    for (_, message) in drain(&mut author, now).sent {
        assert!(cbor::encode(&message).len() <= Message::MAX_LEN);
        reader.handle_message(id(0), message, now);
    }
    assert_eq!(drain(&mut reader, now).events.len(), 3001);
}

#[test]
fn a_newcomer_does_not_wait_for_what_came_before_it() {
    let now = Instant::now();
    let mut author = start(0, 1, &[1], Config::default(), now);
    gossip(&mut author, "before", now);
    let mut reader = start(1, 1, &[0], Config::default(), now + Duration::from_secs(1));
    let now = now + Duration::from_secs(2);
    reader.handle_message(id(0), gossip(&mut author, "after", now), now);
    assert_eq!(drain(&mut reader, now).events, ["after"]);
}

#[test]
fn messages_that_come_after_their_authors_next_run_are_a_gap_and_are_passed_on() {
    let now = Instant::now();
    let mut reader = start(1, 1, &[2, 3], Config::default(), now);
    let mut author = start(0, 1, &[1], Config::default(), now);
    let [first, second, third] = ["1", "2", "3"].map(|text| gossip(&mut author, text, now));
    reader.handle_message(id(2), first, now);
    reader.handle_message(
        id(2),
        gossip(&mut start(0, 2, &[1], Config::default(), now), "new", now),
        now,
    );
    let now = wake(&mut reader);
    assert_eq!(drain(&mut reader, now).events, ["1", "new"]);

    [&third, &second].into_iter().for_each(|late| reader.handle_message(id(2), late.clone(), now));
    let Drained { sent, events, .. } = drain(&mut reader, now);
    assert_eq!(events, ["-2"]);
    assert!(sent.iter().any(|(to, message)| *to == id(3) && message.has_payload()));
}

#[test]
fn a_stalled_neighbour_stops_holding_up_the_publisher_and_then_catches_up() {
    let now = Instant::now();
    let mut author = start(0, 1, &[1, 2], Config::default(), now);
    author.handle_congested(id(1), now);
    assert!(!author.can_publish());
    let now = wake(&mut author);
    assert!(author.can_publish());
    publish(&mut author, "hi", now);
    assert!(drain(&mut author, now).sent.iter().all(|(to, _)| *to == id(2)));

    author.handle_drained(id(1));
    let now = wake(&mut author);
    let sent = drain(&mut author, now).sent;
    assert!(matches!(&sent[..], [(to, Message(Body::IHave { .. }))] if *to == id(1)));
}

#[test]
fn the_last_message_before_leaving_goes_out_whole_on_a_lazy_link() {
    let now = Instant::now();
    let mut author = start(0, 1, &[1], Config::default(), now);
    author.handle_message(id(1), Message(Body::Prune {}), now);
    publish(&mut author, "bye", now);
    author.handle_leave(now);
    assert!(drain(&mut author, now).sent[0].1.has_payload());
}

#[test]
fn the_cache_and_the_held_batches_keep_to_their_limit() {
    let now = Instant::now();
    let config = Config { retention_bytes: 2000, ..Config::default() };
    let mut author = start(0, 1, &[1], config.clone(), now);
    let mut reader = start(1, 1, &[0], config, now);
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
        let mut reader = start(1, 1, &[], Config::default(), now);
        let mut messages = Vec::new();
        let mut now = now;
        for epoch in [1, 2] {
            let mut author = start(0, epoch, &[1], Config::default(), now);
            for _ in 0..6 {
                now += Duration::from_millis(1);
                messages.push(gossip(&mut author, &messages.len().to_string(), now));
            }
        }
        // A node that has heard nothing of the first run cannot know that there was one.
        let arrivals: Vec<_> = [5].into_iter().chain(arrivals).chain([11]).collect();
        for index in &arrivals {
            reader.handle_message(id(0), messages[*index].clone(), now);
        }
        while reader.poll_timeout().is_some() {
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
