//! One node offers a folder, and another fetches a copy of it.

use dunlin_transfer::transport::{ALPN, NetworkMode, Transport, bind, iroh::protocol::Router};
use dunlin_transfer::{Fetch, Transfer, identity, membership::Membership};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secret = identity::ClusterSecret::generate();
    let start_node = async || {
        let endpoint = bind(&identity::NodeKey::generate(), NetworkMode::Local, 0).await?;
        let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default())?;
        let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
        let transfer = Transfer::spawn(&membership, Default::default())?;
        let router = Router::builder(endpoint).accept(ALPN, transport.clone()).spawn();
        Ok::<_, Box<dyn std::error::Error>>((transfer, transport.addr(), router))
    };
    let (giver, giver_addr, _router) = start_node().await?;
    let (taker, _, _router) = start_node().await?;

    let home = tempfile::tempdir()?;
    std::fs::create_dir(home.path().join("maps"))?;
    std::fs::write(home.path().join("maps/dust.map"), "sand")?;

    let offered = giver.offer(home.path().join("maps")).await?;
    taker.fetch(Fetch::new(offered.manifest_hash, [giver_addr], home.path().join("copy"))).await?;
    assert_eq!(std::fs::read(home.path().join("copy/dust.map"))?, b"sand");
    println!("copied {} bytes as {}", offered.size, offered.manifest_hash);
    Ok(())
}
