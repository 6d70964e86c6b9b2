//! Clients that write for a while, and print how many writes a second were acknowledged.
//!
//! `stock-writers CLIENTS dunlin TICKET` is a member with no copy of the store, and
//! `stock-writers CLIENTS etcd URL` is etcd's gRPC client. Each client waits for its last write.

use std::{
    env,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use dunlin::{
    Config, Node,
    identity::NodeKey,
    transport::{Invite, NetworkMode},
};
use futures_util::future::try_join_all;

/// How long the clients write.
const TIME: Duration = Duration::from_secs(5);
const VALUE: &[u8] = &[7; 256];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args: Vec<String> = env::args().collect();
    let [_, clients, kind, place] = &args[..] else {
        bail!("usage: stock-writers CLIENTS dunlin|etcd PLACE")
    };
    if kind == "etcd" {
        let etcd = etcd_client::Client::connect([place], None).await?;
        return write(clients.parse()?, async |key| {
            etcd.kv_client().put(key, VALUE, None).await?;
            Ok(())
        })
        .await;
    }

    let invite: Invite = place.parse()?;
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    let node = Node::spawn(&NodeKey::generate(), invite.secret().clone(), config).await?;
    node.membership().join(invite.members().to_vec());
    write(clients.parse()?, async |key| Ok(node.raft().put(&key, VALUE).await?)).await?;
    node.shutdown().await;
    Ok(())
}

async fn write(clients: usize, put: impl AsyncFn(String) -> Result<()>) -> Result<()> {
    // The first write finds the leader and connects to it, so it is not timed.
    put("first".into()).await?;

    let start = Instant::now();
    let client = async |client| {
        let mut count = 0;
        while start.elapsed() < TIME {
            put(format!("{client}/{}", count % 1000)).await?;
            count += 1;
        }
        anyhow::Ok(count)
    };
    let count: u32 = try_join_all((0..clients).map(client)).await?.iter().sum();
    println!("{}", f64::from(count) / start.elapsed().as_secs_f64());
    Ok(())
}
