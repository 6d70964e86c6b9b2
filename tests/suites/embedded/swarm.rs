//! The conformance suite of [`Swarm`], and both implementations put through it.

use std::{collections::BTreeSet, pin::Pin};

use bytes::Bytes;
use dunlin::{
    discovery::Discovery,
    identity::{ClusterSecret, PeerId},
    pubsub::swarm::{Swarm, SwarmError, SwarmEvent, SwarmEvents, TopicSwarm},
    transport::PeerAddr,
};
use iroh::Endpoint;

use crate::{node, secret, soon, until};

struct Member<S> {
    swarm: S,
    events: SwarmEvents,
    endpoint: Endpoint,
    /// It owns what the swarm runs on, and stops it.
    stop: Pin<Box<dyn Future<Output = ()>>>,
}

impl<S: Swarm> Member<S> {
    fn new(swarm: S, endpoint: Endpoint, stop: impl Future<Output = ()> + 'static) -> Self {
        Self { events: swarm.events(), swarm, endpoint, stop: Box::pin(stop) }
    }

    fn addr(&self) -> PeerAddr {
        self.endpoint.addr().into()
    }

    fn id(&self) -> PeerId {
        self.addr().id()
    }

    async fn wait_for(&mut self, event: SwarmEvent) {
        while soon(self.events.next()).await.unwrap() != event {}
    }

    async fn receive(&mut self) -> Bytes {
        loop {
            if let SwarmEvent::Received(payload) = soon(self.events.next()).await.unwrap() {
                return payload;
            }
        }
    }
}

async fn conform<S: Swarm + Clone>(spawn: impl AsyncFn() -> Member<S>) {
    let mut members = [spawn().await, spawn().await, spawn().await];
    joining_links_both_ends(&mut members).await;
    a_broadcast_reaches_all_but_its_sender(&mut members).await;
    the_limit_is_exact_and_passing_it_harms_nothing(&mut members).await;
    the_announcer_finds_those_who_hold_the_secret(&members).await;
    stopping_is_seen_on_both_sides(members).await;
}

async fn joining_links_both_ends(members: &mut [Member<impl Swarm>; 3]) {
    for pair in [[0, 1], [1, 2]] {
        let [contact, joiner] = members.get_disjoint_mut(pair).unwrap();
        assert!(joiner.swarm.neighbors().is_empty());
        joiner.swarm.join(vec![contact.addr()]).await.unwrap();
        joiner.wait_for(SwarmEvent::NeighborUp(contact.id())).await;
        contact.wait_for(SwarmEvent::NeighborUp(joiner.id())).await;
        assert!(joiner.swarm.neighbors().contains(&contact.id()));
        assert!(contact.swarm.neighbors().contains(&joiner.id()));
    }
}

async fn a_broadcast_reaches_all_but_its_sender(members: &mut [Member<impl Swarm>; 3]) {
    // A sender that heard itself would have that next, in place of the following sender's.
    for (sender, text) in [(0, "one"), (1, ""), (2, "three"), (0, "four")] {
        members[sender].swarm.broadcast(text.into()).await.unwrap();
        for receiver in (0..3).filter(|receiver| *receiver != sender) {
            assert_eq!(members[receiver].receive().await, text);
        }
    }
}

async fn the_limit_is_exact_and_passing_it_harms_nothing([a, b, c]: &mut [Member<impl Swarm>; 3]) {
    let limit = a.swarm.max_payload();
    let refused = a.swarm.broadcast(vec![0; limit + 1].into()).await;
    assert_eq!(refused, Err(SwarmError::TooLarge { len: limit + 1, limit }));
    for len in [limit, limit - 1] {
        a.swarm.broadcast(vec![0; len].into()).await.unwrap();
        assert_eq!([b.receive().await.len(), c.receive().await.len()], [len; 2]);
    }
}

async fn the_announcer_finds_those_who_hold_the_secret(members: &[Member<impl Swarm + Clone>; 3]) {
    let announce = |index: usize, secret| {
        let Member { swarm, endpoint, .. } = &members[index];
        Discovery::spawn_on(swarm.clone(), endpoint, &secret, Default::default()).unwrap()
    };
    let [a, stranger, c] =
        [announce(0, secret()), announce(1, ClusterSecret::generate()), announce(2, secret())];
    for (discovery, greeting) in [(&stranger, "intrusion"), (&a, "hello"), (&c, "hello")] {
        discovery.set_data("greeting", greeting).unwrap();
    }
    for (discovery, other) in [(&a, &members[2]), (&c, &members[0])] {
        let greeting = || discovery.entry(other.id())?.data.get("greeting").cloned();
        until(|| greeting().is_some_and(|greeting| greeting == "hello")).await;
        until(|| discovery.counters().invalid_messages > 0).await;
        let listed = BTreeSet::from_iter(discovery.directory().iter().map(|entry| entry.addr.id()));
        assert_eq!(listed, [other.id()].into());
    }
}

async fn stopping_is_seen_on_both_sides([_a, mut b, mut c]: [Member<impl Swarm>; 3]) {
    let gone = c.id();
    c.stop.await;
    b.wait_for(SwarmEvent::NeighborDown(gone)).await;
    assert!(!b.swarm.neighbors().contains(&gone));
    while soon(c.events.next()).await.is_some() {}
    assert_eq!(c.swarm.broadcast("late".into()).await, Err(SwarmError::Stopped));
}

#[tokio::test]
async fn a_dunlin_topic_conforms() {
    conform(async || {
        let node = node().await;
        let swarm = TopicSwarm::new(node.pubsub(), "t".parse().unwrap());
        Member::new(
            swarm,
            node.transport().endpoint().clone(),
            async move { node.shutdown().await },
        )
    })
    .await;
}

#[cfg(target_os = "linux")]
mod netns {
    use std::net::Ipv4Addr;

    use dunlin::{discovery::gossip_topic, pubsub::swarm::GossipSwarm};
    use dunlin_tests::{harness::Lab, stock::Peer};
    use iroh_gossip::Gossip;

    use super::*;

    #[tokio::test]
    #[ignore = "needs network namespaces"]
    async fn an_iroh_gossip_topic_conforms() {
        if Lab::run_this_test_inside().unwrap() {
            return;
        }
        conform(async || {
            let socket = (Ipv4Addr::LOCALHOST, 0).into();
            let peer = Peer::spawn(Gossip::builder(), socket, None).await.unwrap();
            let endpoint = peer.endpoint().clone();
            let topic = gossip_topic(&secret()).into();
            let swarm = GossipSwarm::new(&peer.gossip, &endpoint, topic).await.unwrap();
            Member::new(swarm, endpoint, async move { peer.shutdown().await.unwrap() })
        })
        .await;
    }
}
