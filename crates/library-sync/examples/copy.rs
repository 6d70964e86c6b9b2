//! One member shares a folder, and another fetches and installs it.

use std::fs;

use dunlin_library_sync::{
    Get, Install, Library, Share,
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
    let start = async |name| {
        let endpoint = bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
        let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default())?;
        let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
        let pubsub = PubSub::spawn(&membership, Default::default())?;
        let discovery = Discovery::spawn(&pubsub, Default::default())?;
        fs::create_dir(home.path().join(name))?;
        let library = Library::spawn(&discovery, home.path().join(name), Default::default())?;
        let router = Router::builder(endpoint).accept(ALPN, transport).spawn();
        Ok::<_, Box<dyn std::error::Error>>((router, membership, library))
    };
    let (_router, first, giver) = start("giver").await?;
    let (_router, second, taker) = start("taker").await?;
    second.join([first.transport().addr()]);

    let maps = home.path().join("maps");
    fs::create_dir(&maps)?;
    fs::write(maps.join("dust.map"), "sand")?;
    giver.share(Share::new(maps)).await?;

    let fetched = taker.get(Get::new("maps".parse()?)).await?;
    let installed = taker.install(Install::new(fetched.id)).await?;
    assert_eq!(fs::read(installed.path.join("dust.map"))?, b"sand");
    println!("fetched {} bytes into {}", fetched.bytes_fetched, installed.path.display());
    Ok(())
}
