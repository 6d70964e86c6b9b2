//! Two peers prove their secret to each other, and one sends a message.

use dunlin_transport::{
    ALPN, ChannelEvent, Config, NetworkMode, Service, Transport, bind,
    identity::{ClusterSecret, NodeKey},
    iroh::protocol::Router,
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secret = ClusterSecret::generate();
    let start = async || {
        let endpoint = bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
        let transport = Transport::new(endpoint.clone(), secret.clone(), Config::default())?;
        let chat = transport.channel::<String>(Service::new("example/chat/1"))?;
        let router = Router::builder(endpoint).accept(ALPN, transport.clone()).spawn();
        Ok::<_, Box<dyn std::error::Error>>((router, transport, chat))
    };

    // A peer accepts connections for as long as its router is kept.
    let (_alice_router, _, mut alice_chat) = start().await?;
    let (_bob_router, bob, mut bob_chat) = start().await?;

    // The first message to a peer dials it.
    alice_chat.send(&bob.addr(), &"hello".to_owned())?;
    match bob_chat.recv().await {
        ChannelEvent::Message { from, message, .. } => println!("{from} says {message}"),
        other => return Err(format!("expected a message, got {other:?}").into()),
    }
    Ok(())
}
