//! A node on a data folder, which survives a restart.

use std::{fs, net::UdpSocket, num::NonZeroU8, path::Path};

use dunlin::{
    Node, OpenError, OpenOptions, catalog,
    identity::ClusterSecret,
    library::{self, Get, ItemId},
};
use dunlin_tests::folder;
use serde_json::{Value, json};

use crate::{local_config, node, secret, soon, until};

fn options() -> OpenOptions {
    OpenOptions::new(local_config())
}

async fn open(dir: &Path, options: OpenOptions) -> Node {
    soon(Node::open(dir, options)).await.unwrap()
}

/// Stops the node and lets go of its folder.
async fn close(node: Node) {
    node.shutdown().await;
}

async fn put_when_ready(node: &Node, key: &str, value: &'static str) {
    soon(async { while node.raft().put(key, value).await.is_err() {} }).await;
}

async fn get_when_ready(node: &Node, key: &str) -> Option<dunlin::raft::Bytes> {
    soon(async {
        loop {
            if let Ok(value) = node.raft().get(key).await {
                return value;
            }
        }
    })
    .await
}

fn sees(node: &Node, other: &Node) -> bool {
    node.membership().member(other.id()).is_some_and(|member| member.state.is_living())
}

#[tokio::test]
async fn a_node_opened_twice_keeps_its_id_its_secret_its_port_and_its_peers() {
    let dir = tempfile::tempdir().unwrap();
    let peer = node().await;
    let first = open(dir.path(), options().secret(secret())).await;
    first.membership().join([peer.transport().addr()]);
    until(|| sees(&first, &peer) && sees(&peer, &first)).await;
    let addr = first.transport().addr();
    close(first).await;

    let second = open(dir.path(), options()).await;
    assert_eq!(second.id(), addr.id());
    assert_eq!(*second.transport().secret(), secret());
    assert_eq!(second.transport().addr().sockets(), addr.sockets());
    // The record is looked at before the peer has had a chance to dial.
    assert!(second.membership().registry().get(peer.id()).is_some());
    until(|| sees(&second, &peer)).await;
}

#[tokio::test]
async fn the_epoch_rises_at_a_restart_even_if_the_clock_went_back() {
    // An epoch is a time in milliseconds, and this one is thousands of years from now.
    const FAR_AHEAD: u64 = 1 << 50;
    let dir = tempfile::tempdir().unwrap();
    let mut config = local_config();
    config.pubsub.min_epoch = FAR_AHEAD;
    let first = open(dir.path(), config.into()).await;
    let epoch = first.pubsub().epoch();
    assert!(epoch >= FAR_AHEAD);
    close(first).await;

    assert!(open(dir.path(), options()).await.pubsub().epoch() > epoch);
}

#[tokio::test]
async fn the_raft_store_and_the_port_survive_a_shutdown_and_a_drop() {
    let dir = tempfile::tempdir().unwrap();
    let replica = options().raft_replica(NonZeroU8::MIN);
    let first = open(dir.path(), replica.clone()).await;
    let addr = first.transport().addr();
    put_when_ready(&first, "before the shutdown", "1").await;
    close(first).await;

    let second = open(dir.path(), replica.clone()).await;
    put_when_ready(&second, "before the drop", "2").await;
    drop(second);

    let third = open(dir.path(), replica).await;
    assert_eq!(get_when_ready(&third, "before the shutdown").await.unwrap(), "1");
    assert_eq!(get_when_ready(&third, "before the drop").await.unwrap(), "2");
    assert_eq!(third.transport().addr().sockets(), addr.sockets());
}

#[tokio::test]
async fn a_folder_in_use_is_refused_until_the_last_clone_of_its_node_is_gone() {
    let dir = tempfile::tempdir().unwrap();
    let first = open(dir.path(), options()).await;
    let clone = first.clone();
    drop(first);

    let error = Node::open(dir.path(), options()).await.unwrap_err();
    assert!(matches!(&error, OpenError::InUse { path, .. } if path == dir.path()), "{error}");

    let id = clone.id();
    close(clone).await;
    assert_eq!(open(dir.path(), options()).await.id(), id);
}

#[tokio::test]
async fn a_start_that_fails_does_not_move_the_node_to_another_cluster() {
    let dir = tempfile::tempdir().unwrap();
    close(open(dir.path(), options().secret(secret())).await).await;

    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut config = local_config();
    config.port = taken.local_addr().unwrap().port();
    let moving = OpenOptions::new(config).secret(ClusterSecret::generate());
    let error = Node::open(dir.path(), moving).await.unwrap_err();
    assert!(matches!(error, OpenError::Start(_)), "{error}");

    assert_eq!(*open(dir.path(), options()).await.transport().secret(), secret());
}

#[tokio::test]
async fn a_damaged_secret_fails_the_start_and_is_left_as_it_is() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("secret.json");
    fs::write(&path, "{").unwrap();

    let error = Node::open(dir.path(), options()).await.unwrap_err();
    assert!(error.to_string().contains("secret.json is damaged"), "{error}");
    assert_eq!(fs::read_to_string(path).unwrap(), "{");
}

#[tokio::test]
async fn the_commands_settings_in_the_state_are_kept() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("state.json");
    let before = json!({"version": 1, "settings": {"name": "a"}, "standing": {"auth": "open"}});
    fs::write(&path, before.to_string()).unwrap();
    close(open(dir.path(), options()).await).await;

    let after: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    assert_eq!(after["settings"], before["settings"]);
    assert_eq!(after["standing"], before["standing"]);
    assert_ne!(after["last_port"], 0);
}

#[tokio::test]
async fn a_follower_keeps_to_the_clusters_catalog_also_after_a_restart_without_the_store() {
    let dir = tempfile::tempdir().unwrap();
    folder::write(&dir.path().join("library/listed"), &[("version.ini", b"1")]).unwrap();
    let has_title = |node: &Node| node.library().unwrap().list().iter().any(|row| row.name == "T");

    let first = open(dir.path(), options().raft_replica(NonZeroU8::MIN).follow_catalog()).await;
    let mut item = catalog::Item::new("listed".parse().unwrap());
    item.title = Some("T".into());
    soon(async { while catalog::add(first.raft(), &item).await.is_err() {} }).await;
    assert_eq!(catalog::list(first.raft()).await.unwrap(), [item]);
    until(|| has_title(&first)).await;
    close(first).await;

    let second = open(dir.path(), options().follow_catalog()).await;
    until(|| has_title(&second)).await;
    let unlisted: ItemId = "unlisted".parse().unwrap();
    let error = soon(second.library().unwrap().get(Get::new(unlisted))).await.unwrap_err();
    assert!(matches!(error, library::Error::NotInCatalog { .. }), "{error}");
}
