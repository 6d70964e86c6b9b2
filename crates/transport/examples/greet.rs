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
    let (_router, _, mut first) = start().await?;
    let (_router, listener, mut second) = start().await?;

    first.send(&listener.addr(), &"hello".to_owned())?;
    let ChannelEvent::Message { from, message, .. } = second.recv().await else { panic!("lost") };
    println!("{from} says {message}");
    Ok(())
}
