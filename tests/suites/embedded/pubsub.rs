//! What only the library's interface offers.

use std::sync::Arc;

use dunlin::{
    Node,
    identity::NodeKey,
    pubsub::{Event, Message, Subscription, Topic, Verdict},
};
use tokio::{sync::Mutex, task::block_in_place};

use crate::{node, node_with, soon, until};

fn topic() -> Topic {
    "t".parse().unwrap()
}

async fn join(node: &Node, contact: &Node) {
    node.membership().join([contact.transport().addr()]);
    until(|| !node.membership().neighbors().is_empty()).await;
}

async fn next(subscription: &mut Subscription) -> Message {
    match soon(subscription.next()).await {
        Some(Event::Message(message)) => message,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn a_validator_filters_for_its_own_node_and_only_a_rejection_costs_the_author() {
    let [author, strict, lax] = [node().await, node().await, node().await];
    join(&strict, &author).await;
    join(&lax, &strict).await;
    strict.pubsub().set_validator(&topic(), |message| match &message.payload[..] {
        b"dull" => Verdict::Ignore,
        b"bad" => Verdict::Reject,
        b"odd" => panic!("a fault in the validator"),
        _ => Verdict::Accept,
    });
    let [mut filtered, mut all] = [&strict, &lax].map(|node| node.pubsub().subscribe(&topic()));
    let compliance = || strict.membership().score(author.id()).map_or(0, |score| score.compliance);

    for (texts, is_penalised) in [(["dull", "odd", "good"], false), (["bad", "bad", "good"], true)]
    {
        for text in texts {
            author.pubsub().publish(&topic(), text).await.unwrap();
            assert_eq!(next(&mut all).await.payload, text);
        }
        assert_eq!(next(&mut filtered).await.payload, "good");
        until(|| (compliance() < 0) == is_penalised).await;
    }

    strict.pubsub().remove_validator(&topic());
    author.pubsub().publish(&topic(), "bad").await.unwrap();
    assert_eq!(next(&mut filtered).await.payload, "bad");
}

#[tokio::test]
async fn an_author_whose_clock_went_back_is_heard_from_its_first_message() {
    let key = NodeKey::generate();
    let reader = node().await;
    let mut messages = reader.pubsub().subscribe(&topic());
    let mut epochs = Vec::new();
    // The first run is in the far future.
    for (min_epoch, text) in [(1 << 50, "before"), (0, "after")] {
        let author = node_with(&key, |config| config.pubsub.min_epoch = min_epoch).await;
        author.pubsub().publish(&topic(), text).await.unwrap();
        join(&author, &reader).await;
        let message = next(&mut messages).await;
        assert_eq!((message.payload, message.epoch), (text.into(), author.pubsub().epoch()));
        epochs.push(message.epoch);
        author.shutdown().await;
    }
    assert!(epochs[0] < epochs[1]);
}

#[tokio::test]
async fn what_is_published_just_before_a_shutdown_goes_out() {
    let [author, reader] = [node().await, node().await];
    join(&author, &reader).await;
    let mut messages = reader.pubsub().subscribe(&topic());
    for number in 0..100 {
        author.pubsub().publish(&topic(), number.to_string()).await.unwrap();
    }
    author.shutdown().await;
    for number in 0..100 {
        assert_eq!(next(&mut messages).await.payload, number.to_string());
    }
}

#[tokio::test]
async fn a_shutdown_says_if_messages_never_had_a_neighbour_to_go_to() {
    let [silent, alone, late, reader] = [node().await, node().await, node().await, node().await];
    let mut messages = reader.pubsub().subscribe(&topic());
    alone.pubsub().publish(&topic(), "lost").await.unwrap();
    late.pubsub().publish(&topic(), "kept").await.unwrap();
    join(&late, &reader).await;
    assert_eq!(next(&mut messages).await.payload, "kept");
    assert!(silent.pubsub().shutdown().await);
    assert!(late.pubsub().shutdown().await);
    assert!(!alone.pubsub().shutdown().await);
}

/// A validator holds the broadcast up, so that it learns of the neighbour and of its end at once.
#[tokio::test(flavor = "multi_thread")]
async fn what_is_published_as_the_first_neighbour_comes_goes_out_at_a_shutdown() {
    for _ in 0..10 {
        let [author, reader] = [node().await, node().await];
        let mut messages = reader.pubsub().subscribe(&topic());
        let gate = Arc::new(Mutex::new(()));
        let closed = gate.clone().lock_owned().await;
        author.pubsub().set_validator(&topic(), move |_| {
            block_in_place(|| drop(gate.blocking_lock()));
            Verdict::Accept
        });
        author.pubsub().publish(&topic(), "last").await.unwrap();
        join(&author, &reader).await;
        tokio::join!(biased; author.pubsub().shutdown(), async { drop(closed) });
        assert_eq!(next(&mut messages).await.payload, "last");
    }
}
