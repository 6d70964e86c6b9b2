//! One node invites another, and publishes a message to it.

use dunlin::{
    Config, Node,
    identity::{ClusterSecret, NodeKey},
    pubsub::Event,
    transport::NetworkMode,
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    let first =
        Node::spawn(&NodeKey::generate(), ClusterSecret::generate(), config.clone()).await?;

    let invite = first.invite();
    let second = Node::spawn(&NodeKey::generate(), invite.secret().clone(), config).await?;
    second.membership().join(invite.members().to_vec());

    let topic = "news".parse()?;
    let mut news = second.pubsub().subscribe(&topic);
    first.pubsub().publish(&topic, "hello").await?;
    let Some(Event::Message(message)) = news.next().await else { panic!("lost") };
    println!("the second node got {:?}", message.payload);

    second.shutdown().await;
    first.shutdown().await;
    Ok(())
}
