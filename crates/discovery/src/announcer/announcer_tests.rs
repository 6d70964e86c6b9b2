//! Announcers whose messages the test hands over itself.

use std::iter;

use super::*;
use crate::identity::ClusterSecret;

const SECOND: Duration = Duration::from_secs(1);

fn start(node: u8, epoch: u64, config: Config, now: Instant) -> Announcer {
    let key = NodeKey::from_bytes(&[node; 32]);
    let secret = ClusterSecret::from_bytes([7; 32]);
    let addr = key.id().into();
    Announcer::new(key, secret.scope(), addr, epoch, config, now)
}

fn outputs(announcer: &mut Announcer) -> Vec<Output> {
    iter::from_fn(|| announcer.poll_output()).collect()
}

/// An announcement, and when it went out.
struct Sent {
    bytes: Bytes,
    at: Instant,
}

/// Runs an announcer until its next announcement.
fn announce(announcer: &mut Announcer, time_us: u64) -> Sent {
    loop {
        let now = announcer.poll_timeout();
        announcer.handle_timeout(now, time_us);
        if let Some(Output::Broadcast(bytes)) = outputs(announcer).pop() {
            return Sent { bytes, at: now };
        }
    }
}

#[test]
fn a_node_announces_at_the_start_then_every_ten_seconds_and_soon_after_a_change() {
    let now = Instant::now();
    let mut node = start(0, 1, Config::default(), now);
    assert_eq!(announce(&mut node, 0).at, now);
    assert_eq!(announce(&mut node, 0).at, now + 10 * SECOND);
    node.handle_data("k", "v".into(), now + 11 * SECOND).unwrap();
    assert_eq!(announce(&mut node, 0).at, now + 11 * SECOND);
    node.handle_data("k", "w".into(), now + 11 * SECOND).unwrap();
    assert_eq!(announce(&mut node, 0).at, now + 11 * SECOND + SECOND / 10);
    assert_eq!(node.handle_data("k", vec![0; MAX_DATA].into(), now), Err(DataTooLarge));
}

#[test]
fn a_newcomer_is_answered_soon_and_a_crowd_stretches_the_interval() {
    let now = Instant::now();
    let mut node = start(0, 1, Config::default(), now);
    announce(&mut node, 0);
    let patient = Config { interval: 100 * SECOND, ..Config::default() };
    for peer in 1..=200 {
        node.handle_message(&announce(&mut start(peer, 1, patient.clone(), now), 0).bytes, now);
    }
    let answered = announce(&mut node, 0).at;
    assert!(answered < now + SECOND);
    let out_of_step = announce(&mut node, 0).at;
    assert!((20 * SECOND..50 * SECOND).contains(&(out_of_step - answered)));
    assert_eq!(announce(&mut node, 0).at, out_of_step + 50 * SECOND);
}

#[test]
fn the_epoch_orders_announcements_and_the_clock_does_not() {
    let now = Instant::now();
    let mut node = start(0, 1, Config::default(), now);
    let before = announce(&mut start(1, 1, Config::default(), now), 9000).bytes;
    let after = announce(&mut start(1, 2, Config::default(), now), 5).bytes;
    for bytes in [&before, &after, &before, &after] {
        node.handle_message(bytes, now);
    }

    let times: Vec<u64> = node.entries().map(|entry| entry.time_us).collect();
    assert_eq!(times, [5]);
    assert_eq!(node.counters().announcements_received, 2);
    assert_eq!(node.counters().peers_discovered, 1);
}

#[test]
fn a_peer_whose_clock_went_back_is_reminded_once_and_is_heard_again() {
    let now = Instant::now();
    let mut node = start(0, 1, Config::default(), now);
    let mut bystander = start(2, 1, Config::default(), now);
    let before = announce(&mut start(1, 9000, Config::default(), now), 1).bytes;
    let mut peer = start(1, 5, Config::default(), now);
    let stale = announce(&mut peer, 2).bytes;
    for node in [&mut node, &mut bystander] {
        node.handle_message(&before, now);
        node.handle_message(&stale, now);
    }
    let reminder = |node: &mut Announcer| {
        node.handle_timeout(now + SECOND, 0);
        outputs(node).into_iter().find_map(|output| match output {
            Output::Remind(bytes) => Some(bytes),
            _ => None,
        })
    };
    let bytes = reminder(&mut node).unwrap();
    bystander.handle_message(&bytes, now);
    assert_eq!(reminder(&mut bystander), None);

    peer.handle_message(&bytes, now + SECOND);
    let fresh = announce(&mut peer, 3);
    assert_eq!(fresh.at, now + SECOND);
    node.handle_message(&fresh.bytes, fresh.at);
    assert_eq!(node.entry(peer.key.id()).unwrap().time_us, 3);
}

#[test]
fn an_entry_expires_and_a_replay_does_not_bring_it_back() {
    let now = Instant::now();
    let mut node = start(0, 1, Config { max_entries: 1, ..Config::default() }, now);
    let mut first = start(1, 1, Config::default(), now);
    let mut second = start(2, 1, Config::default(), now);
    let bytes = announce(&mut first, 0).bytes;
    let other = announce(&mut second, 0).bytes;
    node.handle_message(&bytes, now);
    node.handle_message(&other, now);
    assert!(node.entry(second.key.id()).is_none(), "the directory is full");

    let now = now + 35 * SECOND;
    node.handle_timeout(now, 0);
    assert!(outputs(&mut node).contains(&Output::Event(Event::Expired(first.key.id()))));
    node.handle_message(&bytes, now);
    assert_eq!(node.entries().count(), 0);
    node.handle_message(&other, now);
    assert!(node.entry(second.key.id()).is_some());
}

#[test]
fn of_all_that_stop_hearing_a_peer_one_looks_for_it_until_it_is_heard() {
    let now = Instant::now();
    let patient = Config { interval: 100 * SECOND, ..Config::default() };
    for silent in 0..6 {
        let config = |node| if node == silent { Config::default() } else { patient.clone() };
        let mut nodes: Vec<_> = (0..6).map(|node| start(node, 1, config(node), now)).collect();
        let heard: Vec<_> = nodes.iter_mut().map(|node| announce(node, 0).bytes).collect();
        let mut silent = nodes.remove(silent.into());
        let sought = Output::Seek(silent.own.addr.clone());

        // After 35 s only the silent node's entry has expired, since the others name a long
        // interval.
        nodes.retain_mut(|node| {
            for bytes in &heard {
                node.handle_message(bytes, now);
            }
            node.handle_timeout(now + 35 * SECOND, 0);
            outputs(node).contains(&sought)
        });
        let [seeker] = &mut nodes[..] else { panic!("{} look for it", nodes.len()) };
        seeker.handle_timeout(now + 140 * SECOND, 0);
        assert!(outputs(seeker).contains(&sought));
        seeker.handle_message(&announce(&mut silent, 0).bytes, now + 240 * SECOND);
        seeker.handle_timeout(now + 250 * SECOND, 0);
        assert!(!outputs(seeker).contains(&sought));
    }
}

#[test]
fn strangers_impostors_and_noise_are_counted_and_warned_of_once() {
    let now = Instant::now();
    let mut node = start(0, 1, Config::default(), now);
    let mut stranger = start(1, 1, Config::default(), now);
    stranger.cluster = ClusterSecret::generate().scope();
    let mut impostor = start(2, 1, Config::default(), now);
    impostor.own.addr = stranger.own.addr.clone();
    let own = announce(&mut node, 0).bytes;
    for bytes in
        [announce(&mut stranger, 0).bytes, announce(&mut impostor, 0).bytes, "hi".into(), own]
    {
        node.handle_message(&bytes, now);
    }
    assert_eq!(node.entries().count(), 0);
    assert_eq!(node.counters().invalid_messages, 3);
    assert!(matches!(outputs(&mut node)[..], [Output::Warn(_)]));
}
