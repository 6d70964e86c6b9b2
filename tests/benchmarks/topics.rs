//! What many topics cost: two nodes in this process, with a subscriber and a message on each topic.

use std::time::Instant;

use anyhow::{Result, ensure};
use dunlin::{
    Config, Node,
    identity::{ClusterSecret, NodeKey},
    pubsub::{Event, Subscription, Topic},
    transport::NetworkMode,
};

use crate::{header, resident};

#[tokio::main]
pub(crate) async fn run(_: &str) -> Result<()> {
    // None is freed before the end, or the next would reuse its memory unseen.
    let mut kept = Vec::new();
    header(&["topics", "subscribing", "passing a message on each", "both nodes hold"]);
    for count in [600, 6000, 60_000] {
        let [author, reader] = pair().await?;
        let topics: Vec<Topic> =
            (0..count).map(|number| format!("topic {number}").parse()).collect::<Result<_, _>>()?;
        let (before, start) = (resident()?, Instant::now());
        let mut subscriptions = Vec::from_iter(topics.iter().map(|t| reader.pubsub().subscribe(t)));
        let (subscribing, start) = (start.elapsed(), Instant::now());
        pass(&author, &topics, &mut subscriptions).await?;
        let (passing, megabytes) = (start.elapsed(), (resident()? - before) / 1e6);
        println!("| {count} | {subscribing:.1?} | {passing:.2?} | {megabytes:.1} MB |");
        kept.push((author, reader, subscriptions));
    }
    Ok(())
}

async fn pair() -> Result<[Node; 2]> {
    let (secret, mut config) = (ClusterSecret::generate(), Config::default());
    config.network = NetworkMode::Local;
    let start = async || Node::spawn(&NodeKey::generate(), secret.clone(), config.clone()).await;
    let [author, reader] = [start().await?, start().await?];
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
