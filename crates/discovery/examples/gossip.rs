//! A program on stock iroh-gossip that finds its peers through the DHT, and prints them.
//!
//! `gossip SECRET [DHT_NODE]`, where the secret is 64 random hex digits.

use dunlin_discovery::{
    Discovery, Event, dht, gossip_topic,
    identity::ClusterSecret,
    pubsub::swarm::{GossipSwarm, iroh_gossip},
    transport::iroh::{Endpoint, endpoint::presets, protocol::Router},
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let secret = args.next().ok_or("give a secret")?;
    let secret = parse_secret(&secret).ok_or("the secret must be 64 hex digits")?;
    let mut config = dht::Config::default();
    if let Some(node) = args.next() {
        config.nodes = vec![node];
    }

    // With `presets::N0`, peers behind NATs reach each other too.
    let endpoint = Endpoint::bind(presets::Minimal).await?;
    let gossip = iroh_gossip::Gossip::builder().spawn(endpoint.clone());
    let router = Router::builder(endpoint.clone()).accept(iroh_gossip::ALPN, gossip.clone());
    let _router = router.spawn();

    // The announcer fills the directory, and the DHT finds the first peer to hear it from.
    let swarm = GossipSwarm::new(&gossip, &endpoint, gossip_topic(&secret).into()).await?;
    let discovery = Discovery::spawn_on(swarm, &endpoint, &secret, Default::default())?;
    let mut events = discovery.events();
    let _dht = dht::Dht::spawn(&discovery, config)?;
    while let Some(event) = events.next().await {
        if let Event::Changed(entry) = event {
            println!("found {}", entry.addr.id());
        }
    }
    Ok(())
}

fn parse_secret(hex: &str) -> Option<ClusterSecret> {
    let mut bytes = Vec::new();
    for start in (0..hex.len()).step_by(2) {
        bytes.push(u8::from_str_radix(hex.get(start..start + 2)?, 16).ok()?);
    }
    Some(ClusterSecret::from_bytes(bytes.try_into().ok()?))
}
