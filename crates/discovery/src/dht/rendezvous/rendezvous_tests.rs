//! One node at a time, against a DHT that answers at once.

use std::collections::BTreeMap;

use super::*;
use crate::{dht::Interval, group::FixedGroup, identity::PeerId};

/// The Unix time at which each run begins: the start of a minute.
const CLOCK: Duration = Duration::from_secs(6000);

#[derive(Default)]
struct Dht {
    slots: BTreeMap<Slot, Value>,
    /// How many of the next puts fail.
    failing: usize,
    /// How many puts after those report success, but lose to another node's.
    losing: usize,
}

/// What a node did, by the milliseconds since its start.
#[derive(Debug, Default)]
struct Trace {
    reads: Vec<u128>,
    puts: Vec<u128>,
    joins: Vec<(u128, PeerId)>,
}

fn key(n: u8) -> NodeKey {
    NodeKey::from_bytes(&[n; 32])
}

fn group(neighbors: impl IntoIterator<Item = u8>) -> FixedGroup {
    let neighbors = neighbors.into_iter().map(|n| key(n).id().into()).collect();
    FixedGroup { neighbors, others: Vec::new() }
}

impl Dht {
    /// Runs node `n`, which has `heard` one message, for so many seconds.
    fn run(
        &mut self,
        n: u8,
        group: &FixedGroup,
        heard: &str,
        config: Config,
        seconds: u64,
    ) -> Trace {
        let start = Instant::now();
        let secret = ClusterSecret::from_bytes([1; 32]);
        let mut trace = Trace::default();
        let mut node = Rendezvous::new(key(n), secret, key(n).id().into(), config, [n; 32], start);
        node.handle_message(heard.as_bytes(), start);
        while node.poll_timeout() < start + Duration::from_secs(seconds) {
            let now = node.poll_timeout();
            node.handle_timeout(group, now, CLOCK + (now - start));
            while let Some(output) = node.poll_output() {
                let at = (now - start).as_millis();
                match output {
                    Output::Get(id, slot) => {
                        if let Some(value) = self.slots.get(&slot) {
                            node.handle_value(id, value.clone(), now);
                        }
                        node.handle_read(id, now);
                        trace.reads.push(at);
                    }
                    Output::Put(id, slot, value) => {
                        node.handle_put(id, self.put(slot, value), now);
                        trace.puts.push(at);
                    }
                    Output::Join(peer) => trace.joins.push((at, peer.id())),
                }
            }
        }
        // One read is several gets at the same time.
        trace.reads.dedup();
        trace
    }

    /// Returns whether the put is answered.
    fn put(&mut self, slot: Slot, mut value: Value) -> bool {
        if self.failing > 0 {
            self.failing -= 1;
            return false;
        }
        if self.losing > 0 {
            self.losing -= 1;
            value.bytes = b"another's".to_vec();
        }
        if self.slots.get(&slot).is_none_or(|old| old.seq < value.seq) {
            self.slots.insert(slot, value);
        }
        true
    }
}

#[test]
fn a_lone_node_publishes_once_a_minute_and_reads_ever_more_rarely() {
    let trace = Dht::default().run(1, &group([]), "", Config::default(), 600);
    assert_eq!(trace.reads[..3], [0, 1500, 3000]);
    assert_eq!(trace.puts.len(), 10);
    assert_eq!(trace.reads.windows(2).map(|pair| pair[1] - pair[0]).max(), Some(15_000));
    assert_eq!(trace.joins, []);
}

#[test]
fn a_lone_node_joins_a_publisher_and_its_neighbours_in_turn_and_publishes_if_none_answers() {
    let mut dht = Dht::default();
    dht.run(1, &group([2, 3, 9]), "", Config::default(), 11);
    let trace = dht.run(9, &group([]), "", Config::default(), 3);
    assert_eq!(trace.joins[..3], [(0, 1), (100, 2), (200, 3)].map(|(at, n)| (at, key(n).id())));
    assert_eq!(trace.puts, [700]);
    assert_eq!(trace.reads, [0, 2700]);
}

#[test]
fn the_options_publish_before_reading_and_read_further_back() {
    let mut dht = Dht { failing: 1, ..Dht::default() };
    let config = Config { publish_first: true, start_further_back: true, ..Config::default() };
    assert_eq!(dht.run(1, &group([]), "", config, 1).puts, [0, 0]);
}

#[test]
fn a_put_that_failed_is_retried_three_times_and_one_that_lost_moves_on() {
    // There is one regular read, at the start, so every later put is a retry.
    let config = || Config {
        publish: Some(Interval::new(Duration::ZERO, CLOCK, CLOCK)),
        ..Config::default()
    };
    let puts = Dht { failing: 9, ..Dht::default() }.run(1, &group([2]), "", config(), 100).puts;
    assert_eq!(puts.len(), 4);
    assert!(puts.windows(2).all(|pair| (5000..=15_000).contains(&(pair[1] - pair[0]))), "{puts:?}");

    let mut dht = Dht { losing: 2, ..Dht::default() };
    assert_eq!(dht.run(1, &group([2]), "", config(), 20).puts, [0, 500, 1000]);
    assert_eq!(dht.slots.len(), 3);
}

#[test]
fn full_slots_are_left_alone_unless_they_are_all_held_by_outsiders() {
    let mut dht = Dht::default();
    for n in 1..=5 {
        dht.run(n, &group(1..=5), "", Config::default(), 11);
    }
    assert_eq!(dht.run(6, &group([1]), "", Config::default(), 59).puts, []);
    assert_eq!(dht.run(7, &group([8]), "", Config::default(), 59).puts, [10_000]);
    assert_eq!(dht.slots.values().filter(|value| value.seq == 2).count(), 1);
}

/// Which of the merge checks are turned on.
enum Checks {
    FewNeighbors,
    NoCommonMessage,
    Both,
}

/// Has node 1 publish a record with five neighbours and the message "theirs". Returns how many
/// peers node 9 then joins, which is in the group `own` and has `heard` one message.
fn merge_joins(own: FixedGroup, heard: &str, checks: Checks) -> usize {
    let mut dht = Dht::default();
    dht.run(1, &group(2..=6), "theirs", Config::default(), 11);

    let mut config = Config { publish: None, ..Config::default() };
    match checks {
        Checks::FewNeighbors => config.merge_when_apart = None,
        Checks::NoCommonMessage => config.merge_when_few = None,
        Checks::Both => {}
    }
    dht.run(9, &own, heard, config, 31).joins.len()
}

#[test]
fn each_merge_check_joins_outsiders_when_it_applies_and_never_members() {
    assert_eq!(merge_joins(group(11..=13), "theirs", Checks::FewNeighbors), 4);
    assert_eq!(merge_joins(group(11..=14), "ours", Checks::FewNeighbors), 0);
    assert_eq!(merge_joins(group(11..=14), "ours", Checks::NoCommonMessage), 6);
    assert_eq!(merge_joins(group(11..=13), "theirs", Checks::NoCommonMessage), 0);

    let with_publisher = FixedGroup { others: vec![key(1).id()], ..group([11]) };
    assert_eq!(merge_joins(with_publisher, "ours", Checks::Both), 0);
}
