//! The crates as an application embeds them: nodes in one process, over real QUIC on loopback.

mod data_dir;
mod discovery;
mod guards;
#[cfg(target_os = "linux")]
mod library;
mod own_protocols;
mod pubsub;
mod raft;
mod settings;
mod swarm;

use std::time::Duration;

use dunlin::{
    Config, Node,
    identity::{ClusterSecret, NodeKey},
    transport::NetworkMode,
};
use dunlin_tests::harness::PATIENCE;

fn secret() -> ClusterSecret {
    ClusterSecret::from_bytes([1; 32])
}

fn local_config() -> Config {
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    config
}

async fn node_with(key: &NodeKey, change: impl FnOnce(&mut Config)) -> Node {
    let mut config = local_config();
    change(&mut config);
    Node::spawn(key, secret(), config).await.unwrap()
}

async fn node() -> Node {
    node_with(&NodeKey::generate(), |_| {}).await
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("it did not happen in time")
}

async fn until(mut is_done: impl FnMut() -> bool) {
    soon(async {
        while !is_done() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}
