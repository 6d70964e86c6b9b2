//! One member announces a value, and another reads it from its directory.

use dunlin_discovery::{
    Discovery,
    identity::{ClusterSecret, NodeKey},
    membership::Membership,
    pubsub::PubSub,
    transport::{ALPN, NetworkMode, Transport, bind, iroh::protocol::Router},
};

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

const GREETING: &str = "example/greeting";

/// Starts a member on loopback. It accepts connections for as long as the router is kept.
async fn start(secret: &ClusterSecret) -> Fallible<(Router, Discovery)> {
    let endpoint = bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
    let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default())?;
    let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
    let pubsub = PubSub::spawn(&membership, Default::default())?;
    let discovery = Discovery::spawn(&pubsub, Default::default())?;
    let router = Router::builder(endpoint).accept(ALPN, transport).spawn();
    Ok((router, discovery))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Fallible<()> {
    let secret = ClusterSecret::generate();
    let (_author_router, author) = start(&secret).await?;
    let (_reader_router, reader) = start(&secret).await?;
    author.set_data(GREETING, "hello")?;

    // The reader subscribes before it joins, so that it misses no change.
    let mut events = reader.events();
    let author_addr = author.pubsub().membership().transport().addr();
    reader.pubsub().membership().join([author_addr.clone()]);

    while events.next().await.is_some() {
        if let Some(entry) = reader.entry(author_addr.id())
            && let Some(text) = entry.data.get(GREETING)
        {
            println!("{author_addr} says {text:?}");
            break;
        }
    }
    Ok(())
}
