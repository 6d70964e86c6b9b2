//! A peer made of iroh and iroh-gossip alone, as a program that has never heard of Dunlin would be.

use std::net::SocketAddr;

use anyhow::Result;
use iroh::{
    Endpoint, EndpointAddr, SecretKey,
    address_lookup::MemoryLookup,
    endpoint::{PortmapperConfig, presets},
    protocol::Router,
};
use iroh_gossip::{
    Gossip, TopicId,
    api::{GossipTopic, JoinOptions},
    net::Builder,
};

/// A stock iroh-gossip node. It has no relay and no outside look-up.
#[derive(Debug, Clone)]
pub struct Peer {
    /// Its broadcast.
    pub gossip: Gossip,
    lookup: MemoryLookup,
    router: Router,
}

impl Peer {
    /// Listens on `socket` only, with a new key unless it is given one.
    pub async fn spawn(
        gossip: Builder,
        socket: SocketAddr,
        key: Option<SecretKey>,
    ) -> Result<Self> {
        let lookup = MemoryLookup::new();
        let endpoint = Endpoint::builder(presets::Minimal)
            .secret_key(key.unwrap_or_else(SecretKey::generate))
            .address_lookup(lookup.clone())
            .portmapper_config(PortmapperConfig::Disabled)
            .clear_ip_transports()
            .bind_addr(socket)?
            .bind()
            .await?;
        let gossip = gossip.spawn(endpoint.clone());
        let router = Router::builder(endpoint).accept(iroh_gossip::ALPN, gossip.clone()).spawn();
        Ok(Self { gossip, lookup, router })
    }

    /// Its endpoint.
    pub fn endpoint(&self) -> &Endpoint {
        self.router.endpoint()
    }

    /// Subscribes to a topic through those of `peers` that are not itself.
    pub async fn join(&self, topic: TopicId, mut peers: Vec<EndpointAddr>) -> Result<GossipTopic> {
        peers.retain(|peer| peer.id != self.endpoint().id());
        let mut options = JoinOptions::with_bootstrap(peers.iter().map(|peer| peer.id));
        options.subscription_capacity = 1 << 20;
        for peer in peers {
            self.lookup.add_endpoint_info(peer);
        }
        Ok(self.gossip.subscribe_with_opts(topic, options).await?)
    }

    /// Leaves its topics and closes its connections.
    pub async fn shutdown(&self) -> Result<()> {
        Ok(self.router.shutdown().await?)
    }
}
