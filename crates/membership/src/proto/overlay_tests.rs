//! Tests of joining and of the views, on whole nodes.

use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

use super::test_network::{TestNetwork, id, local};
use crate::{AdmissionMode, Config, MemberState, Policy, identity::PeerId, transport::PeerAddr};

#[test]
fn a_contact_that_starts_late_is_reached_even_if_others_came_first() {
    let mut net = TestNetwork::new(Config::default());
    net.start(local(1), 0);
    net.start(local(2), 1);
    net.run(60);

    net.start(local(0), 0);
    net.run(30);
    assert_eq!(net.state(2, 0), Some(MemberState::Alive));
}

#[test]
fn a_contact_that_was_forgotten_is_not_tried_again() {
    let mut net = TestNetwork::new(Config::default());
    net.start(local(1), 0);
    net.run(1);
    net.input(id(1), |node, _| node.handle_forget(id(0)));

    net.start(local(0), 0);
    net.run(60);
    assert_eq!(net.state(0, 1), None);
}

#[test]
fn a_revoked_member_is_dropped_and_unlisted_but_not_accused() {
    let mut net = TestNetwork::formed(3, Config::default());

    net.set_policy(0, Policy { revoked: [id(2)].into(), ..Policy::default() });
    for _ in 0..30 {
        net.run(1);
        let neighbors: Vec<PeerId> = net.node(0).neighbors().map(PeerAddr::id).collect();
        assert_eq!(neighbors, [id(1)]);
        assert_eq!(net.state(0, 2), None);
        assert_eq!(net.state(1, 2), Some(MemberState::Alive));
    }

    net.set_policy(0, Policy::default());
    assert_eq!(net.state(0, 2), Some(MemberState::Alive));
}

#[test]
fn more_spokes_than_fit_in_the_hubs_view_all_stay_its_neighbours() {
    let only_the_hub =
        Policy { mode: AdmissionMode::Allowlist, allowed: [id(0)].into(), ..Policy::default() };
    let mut net = TestNetwork::formed(1, Config::default());
    for spoke in 1..=12 {
        net.start(local(spoke), 0);
        net.set_policy(spoke, only_the_hub.clone());
    }
    net.run(20);

    for _ in 0..60 {
        net.run(1);
        assert_eq!(net.node(0).neighbors().count(), 12);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn views_end_symmetric_and_bounded_however_messages_cross(
        contacts in vec(0..10u8, 10),
        order in vec(any::<Index>(), 400),
    ) {
        let mut config = Config { roster: None, ..Config::default() };
        config.overlay.active_view = 3;
        config.overlay.max_dependents = 0;

        // All ten join at once, each through a random one of them.
        let mut net = TestNetwork::new(config);
        for (n, contact) in (0..).zip(contacts) {
            net.start(local(n), contact);
        }
        let mut order = order.iter().cycle().take(20_000);
        while net.deliver(|links| order.next().expect("the overlay never settles").index(links)) {}

        for (id, node) in &net.nodes {
            prop_assert!(node.neighbors().count() <= 3);
            for neighbor in node.neighbors() {
                prop_assert!(net.nodes[&neighbor.id()].neighbors().any(|back| back.id() == *id));
            }
        }
    }
}
