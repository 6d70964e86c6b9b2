//! Tests of the member list and of failure detection, on whole nodes.

use std::time::Duration;

use super::{
    Local, Message, Protocol,
    test_network::{TestNetwork, id, local},
    wire::{Accusation, Claim, MemberRecord, RosterMessage},
};
use crate::{
    Config,
    MemberState::{Alive, Dead, Left, Suspect},
    Profile,
    identity::{ClusterSecret, NodeKey, Signed, cbor},
    transport::Refusal,
};

/// The first record of node `n`, before it is signed.
fn first_record(n: u8) -> MemberRecord {
    MemberRecord { incarnation: 0, addr: local(n).addr, profile: Profile::default(), left: false }
}

fn signed_by(n: u8, record: MemberRecord) -> Signed<MemberRecord> {
    Signed::new(record, &local(n).key, &local(n).cluster)
}

/// A claim that adds nothing to what the record says.
fn plain_claim(record: Signed<MemberRecord>) -> Claim {
    Claim { record, suspect: false, accusations: Vec::new() }
}

fn alive_claim(n: u8) -> Claim {
    plain_claim(signed_by(n, first_record(n)))
}

fn suspect_claim(n: u8, accusers: &[u8]) -> Claim {
    let record = signed_by(n, first_record(n));
    let accusations = accusers
        .iter()
        .map(|accuser| local(*accuser))
        .map(|accuser| Signed::new(Accusation::against(&record), &accuser.key, &accuser.cluster))
        .collect();
    Claim { record, suspect: true, accusations }
}

/// The claim of a key that was made up from `number`, and that no node runs.
fn made_up_claim(number: u16) -> Claim {
    let bytes = number.to_le_bytes();
    let key = NodeKey::from_bytes(&std::array::from_fn(|at| bytes[at % 2] ^ at as u8));
    let record = MemberRecord {
        incarnation: 0,
        addr: key.id().into(),
        profile: Profile::default(),
        left: false,
    };
    plain_claim(Signed::new(record, &key, &local(0).cluster))
}

/// Hands node 0 a message of claims from the node `from`, by way of the wire format.
fn tell_node_0(net: &mut TestNetwork, from: u8, claims: impl IntoIterator<Item = Claim>) {
    let message = Message(RosterMessage::Claims(claims.into_iter().collect()).into());
    let message = cbor::decode(&cbor::encode(&message)).unwrap();
    net.input(id(0), |node, now| node.handle_message(id(from), message, now));
}

#[test]
fn a_goodbye_is_left_at_once_and_a_silence_is_suspect_then_dead_then_forgotten() {
    let mut config = Config::default();
    config.roster.as_mut().unwrap().forget_dead_after = Duration::from_secs(20);
    let mut net = TestNetwork::formed(4, config);

    net.input(id(3), Protocol::handle_leave);
    net.crash(2);
    net.run(2);
    assert_eq!(net.state(0, 3), Some(Left));
    assert_eq!(net.state(0, 2), Some(Suspect));

    net.run(5);
    assert_eq!(net.state(0, 2), Some(Dead));

    net.run(40);
    assert_eq!(net.state(0, 2), None);
    assert_eq!(net.state(1, 2), None);
}

#[test]
fn a_flood_of_new_keys_is_cut_off_and_costs_score_and_others_still_join() {
    let mut net = TestNetwork::formed(3, Config::default());

    // About 1,900 claims are over the limit, and each hundredth of those costs 5 points.
    tell_node_0(&mut net, 1, (0..6000).map(made_up_claim));
    assert_eq!(net.node(0).members().count(), 3 + 4096);
    assert_eq!(net.node(0).score(id(1)).unwrap().compliance, -95);

    tell_node_0(&mut net, 2, [alive_claim(9)]);
    assert_eq!(net.state(0, 9), Some(Alive));
}

#[test]
fn a_living_suspect_refutes() {
    let mut net = TestNetwork::formed(3, Config::default());

    tell_node_0(&mut net, 1, [suspect_claim(2, &[])]);
    assert_eq!(net.state(0, 2), Some(Suspect));

    net.run(1);
    assert_eq!(net.state(0, 2), Some(Alive));
}

#[test]
fn a_node_whose_clock_went_back_is_alive_again_at_once() {
    let mut net = TestNetwork::formed(2, Config::default());
    net.start(Local { incarnation: 1000, ..local(2) }, 0);
    net.run(1);
    net.input(id(2), Protocol::handle_leave);
    net.run(1);
    assert_eq!(net.state(1, 2), Some(Left));

    // The second run starts at incarnation 0.
    net.start(local(2), 0);
    net.run(1);
    assert_eq!(net.state(1, 2), Some(Alive));
}

#[test]
fn nobody_can_say_goodbye_for_another() {
    let mut net = TestNetwork::formed(3, Config::default());
    let goodbye = MemberRecord { incarnation: 9, left: true, ..first_record(2) };
    let other_cluster = ClusterSecret::generate().scope();
    let from_other_cluster = Signed::new(goodbye.clone(), &local(2).key, &other_cluster);
    let by_other_member = signed_by(1, goodbye);

    tell_node_0(&mut net, 1, [plain_claim(from_other_cluster)]);
    tell_node_0(&mut net, 1, [plain_claim(by_other_member)]);
    assert_eq!(net.refusals, [(id(1), Refusal::Forged), (id(1), Refusal::Malformed)]);
    assert_eq!(net.state(0, 2), Some(Alive));
}

#[test]
fn a_full_list_drops_the_departed_and_then_stops_growing() {
    let mut config = Config::default();
    config.roster.as_mut().unwrap().max_members = 3;
    let mut net = TestNetwork::formed(2, config);

    let goodbye = signed_by(5, MemberRecord { incarnation: 1, left: true, ..first_record(5) });
    for claim in [alive_claim(5), plain_claim(goodbye), alive_claim(6), alive_claim(7)] {
        tell_node_0(&mut net, 1, [claim]);
    }
    assert_eq!(net.state(0, 5), None);
    assert_eq!(net.state(0, 6), Some(Alive));
    assert_eq!(net.state(0, 7), None);
}

#[test]
fn independent_accusers_shorten_the_time_to_refute_and_a_repeated_one_does_not() {
    let seconds_to_death = |accusers: &[u8]| {
        let mut net = TestNetwork::formed(4, Config::default());
        tell_node_0(&mut net, 1, [alive_claim(9)]);
        tell_node_0(&mut net, 1, [suspect_claim(9, accusers)]);
        for second in 1..10 {
            net.run(1);
            if net.state(0, 9) == Some(Dead) {
                return Some(second);
            }
        }
        None
    };
    assert_eq!(seconds_to_death(&[1, 2, 3]), Some(2));
    assert_eq!(seconds_to_death(&[1, 2]), Some(3));
    assert_eq!(seconds_to_death(&[1, 1, 1]), Some(6));
}

#[test]
fn a_suspicion_that_began_under_load_shortens_once_the_round_trips_do() {
    let mut net = TestNetwork::formed(4, Config::default());
    tell_node_0(&mut net, 1, [alive_claim(9)]);

    // These round trips give the suspect 200 s. The next probe brings back the true ones.
    let slow = Duration::from_secs(5);
    net.input(id(0), |node, _| node.roster.as_mut().unwrap().set_typical_rtt(slow));
    tell_node_0(&mut net, 1, [suspect_claim(9, &[])]);
    net.run(7);
    assert_eq!(net.state(0, 9), Some(Suspect));

    net.run(30);
    assert_eq!(net.state(0, 9), Some(Dead));
}

#[test]
fn a_node_that_was_held_up_reads_its_messages_before_it_accuses() {
    let mut net = TestNetwork::formed(2, Config::default());
    net.crash(1);

    // The node runs until its direct probe has failed, and then stalls for a minute.
    while net.timeouts == 0 {
        net.tick();
    }
    net.now += Duration::from_secs(60);
    net.input(id(0), Protocol::handle_timeout);
    assert_eq!(net.state(0, 1), Some(Alive));

    net.run(1);
    assert_eq!(net.state(0, 1), Some(Suspect));
}
