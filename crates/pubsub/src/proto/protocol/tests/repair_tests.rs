//! Fetching what did not come, and what counts against a neighbour.

use super::*;
use crate::{
    identity::cbor,
    membership::{self, internal::proto::Local},
    proto::wire::MAX_IDS,
};

#[test]
fn the_best_scored_source_is_asked_first_and_one_that_never_answers_is_reported() {
    let now = Instant::now();
    let offer = advert(&gossip(&mut start(0, &[1], now), "hi", now), 1);
    let mut reader = start(1, &[2, 3, 4], now);
    set_scores(&mut reader, &[(2, 0), (3, 500), (4, -900)], now);
    for peer in [2, 3, 4] {
        reader.handle_message(id(peer), offer.clone(), now);
    }

    let mut asked = Vec::new();
    let mut reported = Vec::new();
    while is_waiting(&reader) {
        let now = wake(&mut reader);
        let drained = drain(&mut reader, now);
        asked.extend(drained.grafted());
        reported.extend(drained.conduct);
    }
    assert_eq!(asked, [3, 2, 4]);
    assert_eq!(reported, [3, 2, 4].map(|peer| (id(peer), Conduct::Withheld)));
}

#[test]
fn a_batch_is_asked_for_although_its_tip_came_first() {
    let now = Instant::now();
    let later = now + SECOND;
    let message = gossip(&mut start(0, &[1], now), "hi", later);
    let Body::Gossip { header, age, .. } = message.0.clone() else { panic!("no gossip") };
    let mut reader = start(1, &[2, 3], now);
    receive(&mut reader, 2, &Message(Body::Tip { header, age }), later);
    receive(&mut reader, 3, &advert(&message, 1), later);
    let asked = wake(&mut reader);
    assert_eq!(drain(&mut reader, asked).grafted(), [3]);
    assert_eq!(receive(&mut reader, 3, &message, asked).events, ["hi"]);
}

#[test]
fn an_answer_is_timed_on_the_askers_clock() {
    let now = Instant::now();
    let message = gossip(&mut start(0, &[1], now), "hi", now);
    let mut reader = start(1, &[2], now);
    receive(&mut reader, 2, &advert(&message, 1), now);
    let asked = wake(&mut reader);
    assert_eq!(
        receive(&mut reader, 2, &message, asked + 70 * MS).conduct,
        [Conduct::RoundTrip(70 * MS), Conduct::Valid].map(|conduct| (id(2), conduct))
    );
}

#[test]
fn one_round_trip_through_a_freeze_does_not_put_off_the_request_until_the_gap() {
    let now = Instant::now();
    let offer = advert(&gossip(&mut start(0, &[1], now), "hi", now), 1);
    let local = Local::new(key(1), ClusterSecret::from_bytes([7; 32]).scope(), id(1).into());
    let mut membership =
        membership::internal::proto::Protocol::new(local, Default::default(), 1, now);
    membership.handle_conduct(id(2), Conduct::RoundTrip(8 * SECOND), now);
    let mut reader = start(1, &[2], now);
    reader.handle_scores(|peer| membership.score(peer), now);
    receive(&mut reader, 2, &offer, now);
    let asked = wake(&mut reader);
    assert_eq!(drain(&mut reader, asked).grafted(), [2]);
    assert!(asked < now + Config::default().gap_timeout);
}

/// A node that comes back is taken in by many at once, and keeps the last few.
#[test]
fn a_neighbour_is_asked_however_many_former_ones_advertised_before_it() {
    let now = Instant::now();
    let offer = advert(&gossip(&mut start(0, &[1], now), "hi", now), 1);
    let mut reader = start(1, &[], now);
    for peer in (10..30).chain([2]).map(id) {
        reader.handle_message(peer, offer.clone(), now);
        reader.handle_neighbor_up(peer.into(), None, now);
        if peer != id(2) {
            reader.handle_neighbor_down(peer, now);
        }
    }
    let asked = wake(&mut reader);
    assert_eq!(drain(&mut reader, asked).grafted(), [2]);
}

#[test]
fn asking_again_and_again_or_advertising_too_much_is_a_rate_violation() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    receive(&mut author, 1, &prune(TreeId::Shared), now);
    publish(&mut author, "hi", now);
    let now = wake(&mut author);
    let Body::IHave { adverts } = drain(&mut author, now).sent.remove(0).1.0 else { panic!() };

    let repeated_requests = Body::Graft { trees: vec![], ids: vec![adverts[0].0; 100] };
    let Drained { sent, conduct, .. } = receive(&mut author, 1, &Message(repeated_requests), now);
    assert_eq!(sent.len(), 2, "one advertisement gives credit for two requests");
    assert_eq!(conduct, [(id(1), Conduct::RateViolation)]);

    let too_many_adverts = Body::IHave { adverts: vec![adverts[0]; MAX_IDS + 1] };
    assert_eq!(receive(&mut author, 1, &Message(too_many_adverts), now).conduct, conduct);
}

#[test]
fn a_changed_payload_or_author_is_refused_and_does_not_shadow_the_real_message() {
    let now = Instant::now();
    let mut reader = start(1, &[0, 2, 3], now);
    let real = gossip(&mut start(0, &[1], now), "pay 1", now);
    for (original, forged) in [(&b"pay 1"[..], &b"pay 9"[..]), (id(0).as_bytes(), id(3).as_bytes())]
    {
        let mut bytes = cbor::encode(&real);
        let at = bytes.windows(original.len()).position(|window| window == original).unwrap();
        bytes[at..][..original.len()].copy_from_slice(forged);
        let drained = receive(&mut reader, 2, &cbor::decode(&bytes).unwrap(), now);
        assert!(drained.sent.is_empty());
        assert!(drained.events.is_empty());
        assert_eq!(drained.refused, [(id(2), Refusal::Forged)]);
    }
    assert_eq!(receive(&mut reader, 0, &real, now).events, ["pay 1"]);
}

/// Publishes five messages out of the reader's reach, links the two after `absence`, and returns
/// what the reader makes of it.
fn reunite(config: Config, absence: Duration) -> Vec<String> {
    let mut now = Instant::now();
    let mut author = link(alone(0, 1, config, now), &[2], now);
    let mut reader = start(1, &[], now);
    for text in ["1", "2", "3", "4", "5"] {
        now += MS;
        publish(&mut author, &text.repeat(10_000), now);
    }
    now += absence;
    author.handle_timeout(now);
    author.handle_neighbor_up(id(1).into(), None, now);
    reader.handle_neighbor_up(id(0).into(), None, now);
    let mut events = Vec::new();
    for _ in 0..100 {
        now += 100 * MS;
        author.handle_timeout(now);
        reader.handle_timeout(now);
        pass(&mut author, &mut reader, now);
        events.extend(pass(&mut reader, &mut author, now).events);
    }

    // A message is one digit many times over, and is shortened to that digit. A gap stays whole.
    for text in &mut events {
        if !text.starts_with('-') {
            text.truncate(1);
        }
    }
    events
}

#[test]
fn what_was_missed_is_fetched_and_what_is_gone_is_counted_to_the_last_message() {
    let small = Config { retention_bytes: 25_000, ..Config::default() };
    assert_eq!(reunite(Config::default(), 110 * SECOND), ["1", "2", "3", "4", "5"]);
    assert_eq!(reunite(small, SECOND), ["-3", "4", "5"]);
    assert_eq!(reunite(Config::default(), 3600 * SECOND), ["-4", "-1"]);
}
