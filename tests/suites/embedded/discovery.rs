//! Whom a node looks for, the announcer against bad announcements, and groups that merge through a
//! real DHT.

use std::sync::Mutex;

use bytes::Bytes;
use dunlin::{
    discovery::{self, Discovery},
    identity::PeerId,
    membership::{RegistryConfig, Store},
    pubsub::{
        Event, Topic,
        swarm::{Swarm, SwarmError, SwarmEvents, TopicSwarm},
    },
    transport::PeerAddr,
};

use super::*;

#[tokio::test]
async fn forged_replayed_malformed_and_foreign_announcements_are_dropped_and_counted() {
    let topic: Topic = "dunlin/announce/1".parse().unwrap();
    let announcement_of = async |node: &Node| {
        let mut heard = node.pubsub().subscribe(&topic);
        node.discovery().set_data("test", "data").unwrap();
        loop {
            match soon(heard.next()).await {
                Some(Event::Message(message)) if message.author == node.id() => {
                    break message.payload;
                }
                _ => {}
            }
        }
    };
    let judge = node().await;
    let rogue = node().await;
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    let foreigner =
        Node::spawn(&NodeKey::generate(), ClusterSecret::generate(), config).await.unwrap();
    rogue.membership().join([judge.transport().addr()]);
    until(|| judge.discovery().entry(rogue.id()).is_some()).await;

    let genuine = announcement_of(&rogue).await;
    let mut forged = genuine.to_vec();
    let at = forged.windows(4).position(|part| part == b"data").unwrap();
    forged[at + 8] ^= 1;
    for bad in [genuine, forged.into(), "noise".into(), announcement_of(&foreigner).await] {
        rogue.pubsub().publish(&topic, bad).await.unwrap();
    }
    until(|| judge.discovery().counters().invalid_messages == 3).await;
    assert_eq!(judge.discovery().counters().replayed_messages, 1);
    assert_eq!(judge.discovery().directory().len(), 1);
}

#[tokio::test]
async fn an_announcer_that_is_started_again_on_the_same_broadcast_is_heard() {
    let judge = node().await;
    let author = node().await;
    author.membership().join([judge.transport().addr()]);
    let has = |key| judge.discovery().entry(author.id()).is_some_and(|e| e.data.contains_key(key));
    author.discovery().set_data("first", "").unwrap();
    until(|| has("first")).await;
    author.discovery().shutdown();

    let again = Discovery::spawn(author.pubsub(), Default::default()).unwrap();
    again.set_data("second", "").unwrap();
    until(|| has("second") || judge.discovery().counters().replayed_messages > 0).await;
    assert_eq!(judge.discovery().counters().replayed_messages, 0);
}

/// Hears what `heard` does, has one opinion of all peers, and notes whom it is asked to join.
struct Onlooker {
    heard: TopicSwarm,
    all_are_alive: bool,
    joined: Mutex<Vec<PeerId>>,
}

impl Swarm for Onlooker {
    async fn join(&self, peers: Vec<PeerAddr>) -> Result<(), SwarmError> {
        self.joined.lock().unwrap().extend(peers.iter().map(PeerAddr::id));
        Ok(())
    }

    fn neighbors(&self) -> Vec<PeerId> {
        self.heard.neighbors()
    }

    fn is_alive(&self, _: PeerId) -> Option<bool> {
        Some(self.all_are_alive)
    }

    fn max_payload(&self) -> usize {
        self.heard.max_payload()
    }

    async fn broadcast(&self, _: Bytes) -> Result<(), SwarmError> {
        Ok(())
    }

    fn events(&self) -> SwarmEvents {
        self.heard.events()
    }
}

#[tokio::test]
async fn a_member_that_is_no_longer_heard_is_joined_only_if_it_is_alive() {
    for all_are_alive in [true, false] {
        let often = |config: &mut Config| config.discovery.interval = Duration::from_millis(200);
        let judge = node().await;
        let author = node_with(&NodeKey::generate(), often).await;
        let heard = TopicSwarm::new(judge.pubsub(), "dunlin/announce/1".parse().unwrap());
        let swarm = Onlooker { heard, all_are_alive, joined: Mutex::default() };
        let endpoint = judge.transport().endpoint();
        let onlooker = Discovery::spawn_on(swarm, endpoint, &secret(), Default::default()).unwrap();
        let mut events = onlooker.events();
        author.membership().join([judge.transport().addr()]);
        soon(events.next()).await;
        author.discovery().shutdown();
        while !matches!(soon(events.next()).await.unwrap(), discovery::Event::Expired(_)) {}
        let joined = onlooker.swarm().joined.lock().unwrap();
        assert_eq!(*joined, Vec::from_iter(all_are_alive.then(|| author.id())));
    }
}

#[tokio::test]
async fn a_remembered_peer_with_no_address_is_not_tried_where_it_cannot_be_looked_up() {
    let contact = node().await;
    let store = Store::in_memory(RegistryConfig::default());
    let unplaced = Vec::from_iter((0..50).map(|_| NodeKey::generate().id()));
    unplaced.iter().for_each(|id| store.registry().add((*id).into()).unwrap());
    store.registry().add(contact.transport().addr()).unwrap();
    let node = node_with(&NodeKey::generate(), |config| config.store = Some(store)).await;
    until(|| !node.membership().neighbors().is_empty()).await;
    assert!(unplaced.iter().all(|id| node.membership().score(*id).is_none()));
}

#[cfg(target_os = "linux")]
mod netns {
    use dunlin::discovery::dht::{self, Dht, Interval};
    use dunlin_tests::harness::Lab;

    use super::*;

    fn living(node: &Node) -> usize {
        node.membership().members().iter().filter(|member| member.state.is_living()).count()
    }

    /// Two groups form by invitation, and then get a DHT with only one of the checks on.
    async fn merge(size: usize, check: fn(&mut dht::Config) -> &mut Option<Interval>) {
        if Lab::run_this_test_inside().unwrap() {
            return;
        }
        let mut nodes = Vec::<Node>::new();
        for number in 0..2 * size {
            nodes.push(node().await);
            nodes[number].membership().join([nodes[number / size * size].transport().addr()]);
        }
        until(|| nodes.iter().all(|node| living(node) == size)).await;

        let testnet = n0_mainline::Testnet::new(5).await.unwrap();
        let mut config = dht::Config::default();
        let often =
            Some(Interval::new(Duration::ZERO, Duration::from_secs(2), Duration::from_secs(2)));
        (config.nodes, config.publish) = (testnet.bootstrap.clone(), often);
        (config.merge_when_few, config.merge_when_apart) = (None, None);
        *check(&mut config) = often;
        let _dhts = Vec::from_iter(
            nodes.iter().map(|node| Dht::spawn(node.discovery(), config.clone()).unwrap()),
        );
        until(|| nodes.iter().all(|node| living(node) == 2 * size)).await;
    }

    #[tokio::test(flavor = "multi_thread")]
    #[ignore = "needs network namespaces"]
    async fn two_groups_of_six_merge_because_they_share_no_message() {
        merge(6, |config| &mut config.merge_when_apart).await;
    }

    #[tokio::test(flavor = "multi_thread")]
    #[ignore = "needs network namespaces"]
    async fn two_pairs_merge_because_they_have_few_neighbours() {
        merge(2, |config| &mut config.merge_when_few).await;
    }
}
