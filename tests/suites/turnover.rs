//! Many identities pass through one node. It is a binary of its own, since it counts a runtime's tasks.

use std::time::Duration;

use anyhow::ensure;
use dunlin::{
    Config, Node,
    identity::{ClusterSecret, NodeKey},
    membership::{RegistryConfig, Store},
    transport::{Invite, NetworkMode},
};
use dunlin_tests::harness::{PATIENCE, eventually};
use tokio::{runtime::Runtime, task::JoinSet, time::timeout};

fn config() -> Config {
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    config.discovery.interval = Duration::from_secs(1);
    config
}

/// A new identity that knows a member.
async fn join(host: Invite) -> Node {
    let node = Node::spawn(&NodeKey::generate(), host.secret().clone(), config()).await.unwrap();
    let mut events = node.membership().events();
    node.membership().join(host.members().to_vec());
    while node.membership().members().len() < 2 {
        timeout(PATIENCE, events.next()).await.unwrap();
    }
    node
}

#[test]
fn five_hundred_identities_join_and_leave_and_leave_nothing_behind() {
    let runtime = Runtime::new().unwrap();
    let visitors = Runtime::new().unwrap();
    let mut config = config();
    let mut registry = RegistryConfig::default();
    let roster = config.membership.roster.as_mut().unwrap();
    (roster.forget_left_after, roster.forget_dead_after) =
        (Duration::from_secs(1), Duration::from_secs(1));
    config.pubsub.retention = Duration::from_secs(1);
    registry.max_departed = 10;
    config.store = Some(Store::in_memory(registry));
    let host = runtime
        .block_on(Node::spawn(&NodeKey::generate(), ClusterSecret::generate(), config))
        .unwrap();
    let invite = host.invite();
    // It keeps the host company, since a node that is alone goes on dialling those that left.
    let elsewhere = Runtime::new().unwrap();
    let _resident = elsewhere.block_on(join(invite.clone()));
    let tasks_before = runtime.metrics().num_alive_tasks();

    visitors.block_on(async {
        for _ in 0..125 {
            let visit = |invite| async move { join(invite).await.shutdown().await };
            JoinSet::from_iter((0..4).map(|_| visit(invite.clone()))).join_all().await;
        }
    });
    drop(visitors);

    let is_back = || {
        let membership = host.membership();
        let left = [
            membership.members().len() - 1,
            host.transport().links().len(),
            host.discovery().directory().len(),
        ];
        ensure!(left == [1; 3] && membership.registry().count() <= 11, "{left:?} are left");
        let tasks = runtime.metrics().num_alive_tasks();
        ensure!(tasks <= tasks_before + 5, "{tasks} tasks, against {tasks_before} before");
        Ok(())
    };
    // iroh keeps a task for each peer until it has been idle for a minute.
    eventually(is_back).or_else(|_| eventually(is_back)).unwrap();
}
