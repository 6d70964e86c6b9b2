//! Adds a broadcast to a program that has its own iroh endpoint and protocol.

use dunlin_pubsub::{
    Event, PubSub,
    identity::ClusterSecret,
    membership::Membership,
    transport::{self, Transport, iroh},
};
use iroh::{
    Endpoint,
    endpoint::{Connection, presets},
    protocol::{AcceptError, ProtocolHandler, Router},
};

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

const ECHO: &[u8] = b"/example/echo/1";

#[derive(Debug)]
struct Echo;

impl ProtocolHandler for Echo {
    async fn accept(&self, connection: Connection) -> Result<(), AcceptError> {
        let (mut send, mut recv) = connection.accept_bi().await?;
        tokio::io::copy(&mut recv, &mut send).await?;
        send.finish()?;
        connection.closed().await;
        Ok(())
    }
}

async fn start(secret: &ClusterSecret) -> Fallible<(Router, PubSub)> {
    // The program already has an endpoint, and a router with its own protocol.
    let builder = Endpoint::builder(presets::Minimal).clear_ip_transports();
    let endpoint = builder.bind_addr("127.0.0.1:0")?.bind().await?;
    let router = Router::builder(endpoint.clone()).accept(ECHO, Echo);

    // Dunlin's layers go on that endpoint, whose key becomes the member's id.
    let transport = Transport::new(endpoint, secret.clone(), Default::default())?;
    let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
    let pubsub = PubSub::spawn(&membership, Default::default())?;
    Ok((router.accept(transport::ALPN, transport).spawn(), pubsub))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Fallible<()> {
    let secret = ClusterSecret::generate();
    let (author_router, author) = start(&secret).await?;
    let (reader_router, reader) = start(&secret).await?;
    reader.membership().join([author.membership().transport().addr()]);

    // A subscriber gets what is published after it has subscribed.
    let topic = "news".parse()?;
    let mut news = reader.subscribe(&topic);
    author.publish(&topic, "hello").await?;
    let Some(Event::Message(message)) = news.next().await else { panic!("lost") };

    // The program's own protocol still works on the same endpoints.
    let author_addr = author_router.endpoint().addr();
    let connection = reader_router.endpoint().connect(author_addr, ECHO).await?;
    let (mut send, mut recv) = connection.open_bi().await?;
    send.write_all(&message.payload).await?;
    send.finish()?;
    assert_eq!(recv.read_to_end(16).await?, b"hello");
    println!("the greeting came by Dunlin, and went back by the program's own protocol");
    Ok(())
}
