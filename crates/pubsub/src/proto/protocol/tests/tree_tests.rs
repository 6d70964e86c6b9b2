//! Which links are eager.

use super::*;

fn tree_of(gossip: &Message) -> TreeId {
    let Body::Gossip { header, .. } = &gossip.0 else { panic!("no gossip") };
    BatchId::of(header).tree()
}

#[test]
fn a_duplicate_prunes_its_link_and_a_missed_advert_grafts_it_back() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    let mut reader = start(1, &[0, 2], now);
    let first = gossip(&mut author, "hi", now);
    reader.handle_message(id(2), first.clone(), now);
    reader.handle_message(id(0), first, now);
    assert_eq!(pass(&mut reader, &mut author, now).events, ["hi"]);

    publish(&mut author, "hi", now);
    assert!(drain(&mut author, now).sent.is_empty());
    let now = wake(&mut author);
    assert_eq!(pass(&mut author, &mut reader, now).advertised(), [1]);
    let now = wake(&mut reader);
    assert_eq!(pass(&mut reader, &mut author, now).grafted(), [0]);
    pass(&mut author, &mut reader, now);
    assert_eq!(drain(&mut reader, now).events, ["hi"]);
    assert!(gossip(&mut author, "eager again", now).has_payload());
}

#[test]
fn a_link_is_pruned_by_its_recent_duplicates_whatever_its_past() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    let mut reader = start(1, &[2, 3], now);
    for _ in 0..100 {
        receive(&mut reader, 2, &gossip(&mut author, "useful", now), now);
    }
    let mut is_pruned = || {
        let message = gossip(&mut author, "late", now);
        receive(&mut reader, 3, &message, now);
        receive(&mut reader, 2, &message, now).pruned() == [2]
    };
    // Five in sixteen is the first share over 30%.
    assert_eq!([(); 5].map(|()| is_pruned()), [false, false, false, false, true]);
}

#[test]
fn an_authors_tree_starts_as_the_shared_one_and_then_goes_its_own_way() {
    let now = Instant::now();
    let mut busy = start(0, &[1], now);
    let mut other = start(5, &[1], now);
    let mut relay = start(1, &[2, 3, 4], now);
    receive(&mut relay, 4, &prune(TreeId::Shared), now);
    receive(&mut relay, 2, &gossip(&mut busy, "shared", now), now);

    let second = gossip(&mut busy, "own", now);
    assert_eq!(receive(&mut relay, 2, &second, now).pushed(), [3]);
    receive(&mut relay, 3, &prune(tree_of(&second)), now);
    assert!(receive(&mut relay, 2, &gossip(&mut busy, "own", now), now).pushed().is_empty());
    assert_eq!(receive(&mut relay, 2, &gossip(&mut other, "shared", now), now).pushed(), [3]);
}

#[test]
fn in_an_authors_tree_a_prune_stops_one_direction_only() {
    let now = Instant::now();
    let mut busy = start(0, &[1], now);
    let mut relay = start(1, &[2, 3], now);
    receive(&mut relay, 2, &gossip(&mut busy, "shared", now), now);
    let second = gossip(&mut busy, "own", now);
    receive(&mut relay, 2, &second, now);
    assert_eq!(receive(&mut relay, 3, &second, now).pruned(), [3]);
    assert_eq!(receive(&mut relay, 2, &gossip(&mut busy, "own", now), now).pushed(), [3]);
}

#[test]
fn duplicates_are_a_flood_only_well_after_the_prune() {
    let now = Instant::now();
    let message = gossip(&mut start(0, &[1], now), "hi", now);
    let mut reader = start(1, &[0], now);
    for (now, is_flood) in [(now, false), (now + 2 * SECOND, true)] {
        for _ in 0..100 {
            reader.handle_message(id(0), message.clone(), now);
        }
        let conduct = drain(&mut reader, now).conduct;
        assert_eq!(conduct.contains(&(id(0), Conduct::DuplicateFlood)), is_flood);
    }
}

#[test]
fn a_much_shorter_path_is_grafted_before_the_old_one_is_pruned() {
    let now = Instant::now();
    let mut author = start(0, &[1], now);
    let mut reader = start(1, &[2, 3], now);
    receive(&mut reader, 2, &prune(TreeId::Shared), now);
    // Node 2 advertises a batch, and node 3 then pushes it. This returns who is grafted and pruned.
    let mut step = |shorter_by: u16| {
        let mut message = gossip(&mut author, "hi", now);
        receive(&mut reader, 2, &advert(&message, 9 - shorter_by), now);
        let Body::Gossip { round, .. } = &mut message.0 else { panic!("no gossip") };
        *round = 9;
        let drained = receive(&mut reader, 3, &message, now);
        [drained.grafted(), drained.pruned()]
    };
    assert!((0..10).all(|_| step(1).concat().is_empty()));
    assert_eq!(step(2), [vec![2], vec![]]);
}

#[test]
fn a_badly_scored_neighbour_is_lazy_unless_it_is_the_only_one() {
    let now = Instant::now();
    let mut author = start(0, &[1, 2, 3], now);
    set_scores(&mut author, &[(1, -201), (2, -200), (3, 201)], now);
    receive(
        &mut author,
        1,
        &Message(Body::Graft { trees: vec![TreeId::Shared], ids: vec![] }),
        now,
    );
    publish(&mut author, "hi", now);
    assert_eq!(drain(&mut author, now).pushed(), [2, 3]);

    author.handle_neighbor_down(id(2), now);
    author.handle_neighbor_down(id(3), now);
    publish(&mut author, "hi", now);
    assert_eq!(drain(&mut author, now).pushed(), [1]);
}
