//! `stock-gossip NAME PORT TOPIC [ID@HOST:PORT]`: a member of a swarm that uses nothing of Dunlin.
//!
//! It prints its address, and then each message. It answers `ask X` with `NAME says X`.

use std::{env, net::Ipv4Addr};

use anyhow::{Context, Result, bail};
use dunlin_tests::stock::Peer;
use futures_util::TryStreamExt;
use iroh::{EndpointAddr, SecretKey};
use iroh_gossip::{Gossip, api::Event};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args: Vec<String> = env::args().collect();
    let [_, name, port, topic, peers @ ..] = &args[..] else { bail!("too few arguments") };
    let address = |text: &String| {
        let (id, socket) = text.split_once('@').context("a peer is ID@HOST:PORT")?;
        Ok(EndpointAddr::new(id.parse()?).with_ip_addr(socket.parse()?))
    };

    // The key follows from the name, so that a peer can be restarted as itself.
    let key = SecretKey::from_bytes(blake3::hash(name.as_bytes()).as_bytes());
    let socket = (Ipv4Addr::LOCALHOST, port.parse()?).into();
    let peer = Peer::spawn(Gossip::builder(), socket, Some(key)).await?;
    let mut topic =
        peer.join(topic.parse()?, peers.iter().map(address).collect::<Result<_>>()?).await?;
    eprintln!("{}@{socket} is up", peer.endpoint().id());

    while let Some(event) = topic.try_next().await? {
        match event {
            Event::Received(message) => {
                let text = String::from_utf8_lossy(&message.content);
                println!("{text}");
                if let Some(question) = text.strip_prefix("ask ") {
                    topic.broadcast(format!("{name} says {question}").into()).await?;
                }
            }
            other => eprintln!("{other:?}"),
        }
    }
    Ok(())
}
