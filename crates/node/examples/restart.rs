//! A node on a data folder comes back from a restart with its id, its cluster and its port.

use dunlin::{Config, Node, transport::NetworkMode};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let mut config = Config::default();
    config.network = NetworkMode::Local;

    // The folder is empty, so the node makes a key and founds a cluster.
    let node = Node::open(dir.path(), config.clone()).await?;
    let addr = node.transport().addr();
    let secret = node.transport().secret().clone();
    node.shutdown().await;
    drop(node);

    let node = Node::open(dir.path(), config).await?;
    assert_eq!(node.id(), addr.id());
    assert!(*node.transport().secret() == secret);
    println!("it was {addr}, and it is {}", node.transport().addr());

    node.shutdown().await;
    Ok(())
}
