//! The announcer against bad announcements, and groups that merge through a real DHT.

use dunlin::pubsub::{Event, Topic};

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
    let (judge, rogue, mut config) = (node().await, node().await, Config::default());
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
    let (judge, author) = (node().await, node().await);
    author.membership().join([judge.transport().addr()]);
    let has = |key| judge.discovery().entry(author.id()).is_some_and(|e| e.data.contains_key(key));
    author.discovery().set_data("first", "").unwrap();
    until(|| has("first")).await;
    author.discovery().shutdown();

    let again = dunlin::discovery::Discovery::spawn(author.pubsub(), Default::default()).unwrap();
    again.set_data("second", "").unwrap();
    until(|| has("second") || judge.discovery().counters().replayed_messages > 0).await;
    assert_eq!(judge.discovery().counters().replayed_messages, 0);
}

#[cfg(target_os = "linux")]
mod netns {
    use dunlin::discovery::dht::{self, Dht, Interval};
    use dunlin_tests::process::Lab;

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

        let (testnet, mut config) =
            (n0_mainline::Testnet::new(5).await.unwrap(), dht::Config::default());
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
