//! Restarts, also with a clock that went back.

use super::*;

/// Starts a run of node 0 in this epoch, with node 1 as its neighbour.
fn run(epoch: u64, now: Instant) -> Protocol {
    link(alone(0, epoch, Config::default(), now), &[1], now)
}

#[test]
fn messages_that_come_after_their_authors_next_run_are_a_gap_and_are_passed_on() {
    let now = Instant::now();
    let mut author = run(1, now);
    let mut reader = start(1, &[2, 3], now);
    let [first, second, third] = ["1", "2", "3"].map(|text| gossip(&mut author, text, now));
    reader.handle_message(id(2), first, now);
    reader.handle_message(id(2), gossip(&mut run(2, now), "new", now), now);
    let now = wake(&mut reader);
    assert_eq!(drain(&mut reader, now).events, ["1", "new"]);

    for late in [third, second] {
        reader.handle_message(id(2), late, now);
    }
    let drained = drain(&mut reader, now);
    assert_eq!(drained.events, ["-1", "-1"]);
    assert_eq!(drained.pushed(), [3]);
}

#[test]
fn a_node_whose_clock_went_back_moves_past_its_last_epoch_before_anything_goes_out() {
    let now = Instant::now();
    let mut reader = start(1, &[], now);
    receive(&mut reader, 0, &gossip(&mut run(9000, now), "old", now), now);

    let mut author = alone(0, 5, Config::default(), now);
    publish(&mut author, "new", now);
    author.handle_neighbor_up(id(1).into(), None, now);
    assert!(pass(&mut author, &mut reader, now).pushed().is_empty());
    reader.handle_neighbor_up(id(0).into(), None, now);
    pass(&mut reader, &mut author, now);
    assert!(pass(&mut author, &mut reader, now).epoch > Some(9000));
    let now = wake(&mut reader);
    assert_eq!(drain(&mut reader, now).events, ["new"]);
}

#[test]
fn a_node_learns_its_last_epoch_from_a_peer_beyond_a_neighbour_that_did_not_know() {
    let now = Instant::now();
    let mut relay = start(1, &[0, 2], now);
    let mut reader = start(2, &[1], now);
    receive(&mut reader, 1, &gossip(&mut run(9000, now), "old", now), now);

    // The first message brings the reader's tip back to the author, and is itself lost as a gap.
    let mut author = run(5, now);
    let mut events = Vec::new();
    for text in ["too soon", "new"] {
        publish(&mut author, text, now);
        pass(&mut author, &mut relay, now);
        pass(&mut relay, &mut reader, now);
        events.extend(pass(&mut reader, &mut relay, now).events);
        pass(&mut relay, &mut author, now);
    }
    let now = wake(&mut reader);
    events.extend(drain(&mut reader, now).events);
    assert_eq!(events, ["-1", "new"]);
}

#[test]
fn a_neighbour_that_never_greets_holds_the_node_up_for_two_seconds() {
    let now = Instant::now();
    let mut author = alone(0, 1, Config::default(), now);
    author.handle_neighbor_up(id(1).into(), None, now);
    assert!(!author.can_publish());
    assert_eq!(wake(&mut author), now + 2 * SECOND);
    assert!(author.can_publish());
}
