//! What many topics cost: two nodes in this process, with a subscriber and a message on each topic.

use std::time::Instant;

use anyhow::{Result, ensure};
use dunlin::{
    Config, Node,
    identity::{ClusterSecret, NodeKey},
    pubsub::{Event, Subscription, Topic},
    transport::NetworkMode,
};

use crate::report::{header, resident};

#[tokio::main]
pub(crate) async fn run(_: &str) -> Result<()> {
    // No node is freed before the end. The next pair would reuse its memory, and seem free.
    let mut kept = Vec::new();
    header(&["topics", "subscribing", "passing a message on each", "both nodes hold"]);
    for count in [600, 6000, 60_000] {
        let [author, reader] = pair().await?;
        let topics: Vec<Topic> =
            (0..count).map(|number| format!("topic {number}").parse()).collect::<Result<_, _>>()?;
        let before = resident()?;

        let start = Instant::now();
        let mut subscriptions: Vec<Subscription> =
            topics.iter().map(|topic| reader.pubsub().subscribe(topic)).collect();
        let subscribing = start.elapsed();

        let start = Instant::now();
        pass(&author, &topics, &mut subscriptions).await?;
        let passing = start.elapsed();

        let megabytes = (resident()? - before) / 1e6;
        println!("| {count} | {subscribing:.1?} | {passing:.2?} | {megabytes:.1} MB |");
        kept.push((author, reader, subscriptions));
    }
    Ok(())
}

/// Two nodes between which a first message has passed, so that no figure includes their joining.
async fn pair() -> Result<[Node; 2]> {
    let secret = ClusterSecret::generate();
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    let start = async || Node::spawn(&NodeKey::generate(), secret.clone(), config.clone()).await;
    let author = start().await?;
    let reader = start().await?;

    let topics = ["first".parse()?];
    let mut subscriptions = [reader.pubsub().subscribe(&topics[0])];
    reader.membership().join([author.transport().addr()]);
    pass(&author, &topics, &mut subscriptions).await?;
    Ok([author, reader])
}

async fn pass(author: &Node, topics: &[Topic], subscriptions: &mut [Subscription]) -> Result<()> {
    for topic in topics {
        author.pubsub().publish(topic, vec![0; 256]).await?;
    }
    for subscription in subscriptions {
        ensure!(matches!(subscription.next().await, Some(Event::Message(_))), "one is missing");
    }
    Ok(())
}
