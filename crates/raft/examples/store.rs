//! Three members found a group, and agree on which of them is the host.

use dunlin_raft::{
    Config, Raft, Replica,
    discovery::Discovery,
    identity::{ClusterSecret, NodeKey},
    membership::Membership,
    pubsub::PubSub,
    transport::{ALPN, NetworkMode, Transport, bind, iroh::protocol::Router},
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secret = ClusterSecret::generate();
    let home = tempfile::tempdir()?;
    let mut nodes = Vec::new();
    let mut addrs = Vec::new();

    for name in ["a", "b", "c"] {
        let endpoint = bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
        let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default())?;
        let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
        let pubsub = PubSub::spawn(&membership, Default::default())?;
        let discovery = Discovery::spawn(&pubsub, Default::default())?;

        // Each node keeps a copy, and waits for three replicas to found the group.
        let mut config = Config::default();
        config.replica = Some(Replica::new(home.path().join(name), 3.try_into()?));
        let raft = Raft::spawn(&discovery, config).await?;

        membership.join(addrs.clone());
        addrs.push(transport.addr());
        // The node accepts connections for as long as its router is kept.
        let router = Router::builder(endpoint).accept(ALPN, transport).spawn();
        nodes.push((name, raft, router));
    }

    let (_, first, _) = &nodes[0];
    while first.status().await.leader.is_none() {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }

    // All three try to set a key that has no value, and only the first succeeds.
    for (name, raft, _) in &nodes {
        let is_host = raft.compare_and_swap("host", None, Some((*name).into())).await?;
        assert_eq!(is_host, *name == "a");
        println!("{name} is the host: {is_host}");
    }
    Ok(())
}
