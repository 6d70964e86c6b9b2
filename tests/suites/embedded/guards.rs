//! The guards on what users choose. Each has a plain function beside it that still accepts all.

use std::num::NonZeroU8;

use dunlin::{
    Node, OpenOptions, ShareError,
    library::Share,
    pubsub::{
        CheckedPublishError, Event, Topic,
        bridge::{self, Bridge},
    },
    raft::{CheckedWriteError, Write},
    transport::NetworkMode,
};
use dunlin_tests::folder;

use crate::{local_config, node, soon};

fn topic(text: &str) -> Topic {
    text.parse().unwrap()
}

fn put(key: &str) -> Write {
    Write::Put { key: key.into(), value: "value".into() }
}

#[tokio::test]
async fn only_a_checked_publish_refuses_a_reserved_topic() {
    let node = node().await;
    let reserved = topic("dunlin/mine");
    let mut subscription = node.pubsub().subscribe(&reserved);

    let error = node.pubsub().publish_checked(&reserved, "checked").await.unwrap_err();
    assert!(matches!(error, CheckedPublishError::Reserved(_)), "{error}");
    node.pubsub().publish_checked(&topic("dunlin"), "checked").await.unwrap();

    node.pubsub().publish(&reserved, "plain").await.unwrap();
    let event = soon(subscription.next()).await.unwrap();
    assert!(matches!(&event, Event::Message(message) if message.payload == "plain"), "{event:?}");
}

#[tokio::test]
async fn a_bridge_refuses_a_reserved_topic_and_a_size_that_cannot_work() {
    let node = node().await;
    let config = |name| {
        let mut config = bridge::Config::new(topic(name), [7; 32].into());
        config.network = NetworkMode::Local;
        config
    };

    let error = Bridge::spawn(node.pubsub(), config("dunlin/mine")).await.unwrap_err();
    assert!(matches!(error, bridge::StartError::Reserved(_)), "{error}");

    let mut too_small = config("chat");
    too_small.max_message_size = bridge::MESSAGE_SIZES.start() - 1;
    let error = Bridge::spawn(node.pubsub(), too_small).await.unwrap_err();
    assert!(matches!(error, bridge::StartError::MessageSize { .. }), "{error}");

    let mut bridge = Bridge::spawn(node.pubsub(), config("chat")).await.unwrap();
    assert_eq!(soon(bridge.next()).await, Some(bridge::Event::Neighbors(0)));
}

#[tokio::test]
async fn only_a_checked_write_refuses_a_reserved_key() {
    const KEY: &str = "dunlin/mine";
    let dir = tempfile::tempdir().unwrap();
    let options = OpenOptions::new(local_config()).raft_replica(NonZeroU8::MIN);
    let node = Node::open(dir.path(), options).await.unwrap();
    let raft = node.raft();
    soon(async { while raft.write(put(KEY)).await.is_err() {} }).await;

    let delete = Write::Delete { key: KEY.into() };
    let swap = Write::Swap { key: KEY.into(), old: Some("value".into()), new: None };
    for write in [put(KEY), delete, swap] {
        let error = raft.write_checked(write.clone()).await.unwrap_err();
        assert!(matches!(error, CheckedWriteError::Reserved { .. }), "{error}");
        let error = raft.write_once_checked("name", write).await.unwrap_err();
        assert!(matches!(error, CheckedWriteError::Reserved { .. }), "{error}");
    }
    assert_eq!(raft.get(KEY).await.unwrap().unwrap(), "value");

    assert!(raft.write_checked(put("dunlin")).await.unwrap());
    assert!(raft.write_once_checked("name", put("mine")).await.unwrap());
}

#[tokio::test]
async fn only_the_node_refuses_to_share_its_data_folder() {
    let home = tempfile::tempdir().unwrap();
    let outer = home.path().join("outer");
    let data_dir = outer.join("data");
    let beside = outer.join("data-too");
    folder::write(&beside, &[("file", b"1")]).unwrap();

    // The library is elsewhere, since it would refuse a folder that holds the library itself.
    let library_dir = tempfile::tempdir().unwrap();
    let mut config = local_config();
    config.library_dir = Some(library_dir.path().into());
    config.library.index_dir = Some(home.path().join("index"));
    let node = Node::open(&data_dir, config).await.unwrap();

    for path in [&data_dir, &outer, &beside.join("..")] {
        let error = node.share(Share::new(path)).await.unwrap_err();
        assert!(matches!(error, ShareError::HoldsDataDir { .. }), "{error}");
    }
    node.share(Share::new(beside)).await.unwrap();
    node.library().unwrap().share(Share::new(outer)).await.unwrap();
}

#[tokio::test]
async fn a_node_without_a_library_shares_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let error = node().await.share(Share::new(dir.path())).await.unwrap_err();
    assert!(matches!(error, ShareError::NoLibrary { .. }), "{error}");
}
