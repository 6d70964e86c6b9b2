//! One member announces a value, and another reads it from its directory.

use dunlin_discovery::{
    Discovery,
    identity::{ClusterSecret, NodeKey},
    membership::Membership,
    pubsub::PubSub,
    transport::{ALPN, NetworkMode, Transport, bind, iroh::protocol::Router},
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secret = ClusterSecret::generate();
    let start = async || {
        let endpoint = bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
        let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default())?;
        let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
        let pubsub = PubSub::spawn(&membership, Default::default())?;
        let discovery = Discovery::spawn(&pubsub, Default::default())?;
        let router = Router::builder(endpoint).accept(ALPN, transport).spawn();
        Ok::<_, Box<dyn std::error::Error>>((router, membership, discovery))
    };
    let (_router, first, announcer) = start().await?;
    let (_router, second, reader) = start().await?;
    announcer.set_data("example/greeting", "hello")?;

    let (mut events, author) = (reader.events(), first.transport().addr());
    second.join([author.clone()]);
    while events.next().await.is_some() {
        if let Some(text) =
            reader.entry(author.id()).and_then(|mut e| e.data.remove("example/greeting"))
        {
            println!("{author} says {text:?}");
            break;
        }
    }
    Ok(())
}
