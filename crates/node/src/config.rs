//! The settings of a node.

use std::path::PathBuf;

use crate::{discovery, library, membership, pubsub, transport};

/// The settings of a [`Node`](crate::Node), and of each of its layers.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// How far the node reaches. Default: the LAN.
    pub network: transport::NetworkMode,
    /// The UDP port. Default: 0, for a free one. A node on a data folder tries its last port first.
    pub port: u16,
    /// Whose relay and address look-up the node uses. Default: by the mode.
    pub services: transport::Services,
    /// The `HOST:PORT` of some nodes of the DHT on which this node meets the others. Default: by the
    /// mode, with those of [`dht`](Self::dht) as the public ones.
    #[cfg(feature = "dht")]
    pub dht_nodes: transport::Provider<Vec<String>>,
    /// What the node says about itself.
    pub profile: membership::Profile,
    /// The library's folder. Default: none, for a node without a library. A node on a data folder
    /// then takes `library` in that folder.
    pub library_dir: Option<PathBuf>,
    /// What the node keeps about its peers, and whom it admits. Give each node its own. Default: a
    /// store in memory that admits all, or the store in the node's data folder if it has one.
    pub store: Option<membership::Store>,
    /// The connections.
    pub transport: transport::Config,
    /// The overlay and the member list.
    pub membership: membership::Config,
    /// The broadcast.
    pub pubsub: pubsub::Config,
    /// The announcer.
    pub discovery: discovery::Config,
    /// The rendezvous on the DHT.
    #[cfg(feature = "dht")]
    pub dht: discovery::dht::Config,
    /// mDNS, which runs in every mode but `Local`. `None` turns it off. Default: on.
    #[cfg(feature = "mdns")]
    pub lan: Option<discovery::lan::Config>,
    /// The library.
    pub library: library::Config,
    /// The Raft store.
    #[cfg(feature = "raft")]
    pub raft: crate::raft::Config,
}

#[allow(clippy::derivable_impls, reason = "with the `mdns` feature it cannot be derived")]
impl Default for Config {
    fn default() -> Self {
        Self {
            network: Default::default(),
            port: 0,
            services: Default::default(),
            #[cfg(feature = "dht")]
            dht_nodes: Default::default(),
            profile: Default::default(),
            library_dir: None,
            store: None,
            transport: Default::default(),
            membership: Default::default(),
            pubsub: Default::default(),
            discovery: Default::default(),
            #[cfg(feature = "dht")]
            dht: Default::default(),
            #[cfg(feature = "mdns")]
            lan: Some(Default::default()),
            library: Default::default(),
            #[cfg(feature = "raft")]
            raft: Default::default(),
        }
    }
}

#[cfg(feature = "dht")]
impl Config {
    /// The settings of the DHT, if one is to be used.
    pub(crate) fn dht_in_use(&self) -> Option<discovery::dht::Config> {
        let mut config = self.dht.clone();
        if let Some(nodes) = self.dht_nodes.own() {
            config.nodes = nodes.clone();
        } else if !self.dht_nodes.is_public(self.network) {
            return None;
        }
        Some(config)
    }
}
