//! Starts and stops the layers.

use std::time::Duration;

#[cfg(feature = "dht")]
use crate::discovery::dht::{self, Dht};
#[cfg(feature = "mdns")]
use crate::discovery::lan::Lan;
use crate::{
    Config,
    discovery::Discovery,
    identity::{ClusterSecret, NodeKey, PeerId},
    library::Library,
    membership::{Membership, Store},
    pubsub::PubSub,
    transport::{self, ALPN, BindError, Invite, Transport, iroh::protocol::Router},
};

/// How long the peers have to acknowledge that the connections are closed.
const CLOSE_WAIT: Duration = Duration::from_millis(150);

/// A node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// It cannot listen.
    #[error(transparent)]
    Bind(#[from] BindError),
    /// A layer's settings cannot work.
    #[error(transparent)]
    Layer(#[from] transport::StartError),
    /// The DHT cannot be used with these settings or this secret.
    #[cfg(feature = "dht")]
    #[error(transparent)]
    Dht(#[from] dht::StartError),
    /// The Raft store cannot be opened, or its settings cannot work.
    #[cfg(feature = "raft")]
    #[error(transparent)]
    Raft(#[from] crate::raft::StartError),
}

/// A running node. Clones are cheap, and dropping the last stops it without a goodbye, which iroh
/// logs as an error.
#[derive(Debug, Clone)]
pub struct Node {
    discovery: Discovery,
    library: Option<Library>,
    router: Router,
    #[cfg(feature = "mdns")]
    lan: Option<Lan>,
    #[cfg(feature = "dht")]
    dht: Option<Dht>,
    #[cfg(feature = "raft")]
    raft: crate::raft::Raft,
}

impl Node {
    /// Starts, rejoins the peers in its store, and looks for others as its mode allows. Where that
    /// finds none, [`join`](Membership::join) them or invite them.
    pub async fn spawn(
        key: &NodeKey,
        secret: ClusterSecret,
        mut config: Config,
    ) -> Result<Self, StartError> {
        #[cfg(feature = "dht")]
        let dht = config.dht_in_use().map(|dht| dht.check(&secret).map(|()| dht)).transpose()?;
        let endpoint =
            transport::bind_with(key, config.network, config.port, &config.services).await?;
        config.transport.only_relay =
            config.transport.only_relay.or(config.services.relay.own().cloned());
        let transport = Transport::new(endpoint.clone(), secret, config.transport)?;
        let store = config.store.unwrap_or_else(|| Store::in_memory(Default::default()));
        let membership =
            Membership::spawn_with(&transport, config.profile, config.membership, store)?;
        let pubsub = PubSub::spawn(&membership, config.pubsub)?;
        let discovery = Discovery::spawn(&pubsub, config.discovery)?;
        #[cfg(feature = "raft")]
        let raft = crate::raft::Raft::spawn(&discovery, config.raft).await?;
        let library = config.library_dir.map(|dir| Library::spawn(&discovery, dir, config.library));
        let library = library.transpose()?;
        // After those, so that the first peer finds every service running.
        let router = Router::builder(endpoint).accept(ALPN, transport).spawn();
        Ok(Self {
            #[cfg(feature = "mdns")]
            lan: (config.lan.filter(|_| config.network > transport::NetworkMode::Local))
                .map(|lan| Lan::spawn(&discovery, lan))
                .transpose()?,
            #[cfg(feature = "dht")]
            dht: dht.map(|dht| Dht::spawn(&discovery, dht)).transpose()?,
            #[cfg(feature = "raft")]
            raft,
            discovery,
            library,
            router,
        })
    }

    /// Its id.
    pub fn id(&self) -> PeerId {
        self.transport().id()
    }

    /// A ticket with the secret, and the addresses of this node and some of its neighbours.
    pub fn invite(&self) -> Invite {
        let members = [self.transport().addr()].into_iter().chain(self.membership().neighbors());
        Invite::new(self.transport().secret().clone(), members)
    }

    /// Its connections.
    pub fn transport(&self) -> &Transport {
        self.membership().transport()
    }

    /// Its neighbours and the member list.
    pub fn membership(&self) -> &Membership {
        self.pubsub().membership()
    }

    /// Its broadcast.
    pub fn pubsub(&self) -> &PubSub {
        self.discovery.pubsub()
    }

    /// Its announcer and directory.
    pub fn discovery(&self) -> &Discovery {
        &self.discovery
    }

    /// Its library, if it was given a [folder](Config::library_dir).
    pub fn library(&self) -> Option<&Library> {
        self.library.as_ref()
    }

    /// Its mDNS, if that is on.
    #[cfg(feature = "mdns")]
    pub fn lan(&self) -> Option<&Lan> {
        self.lan.as_ref()
    }

    /// Its rendezvous on the DHT, if that is on.
    #[cfg(feature = "dht")]
    pub fn dht(&self) -> Option<&Dht> {
        self.dht.as_ref()
    }

    /// The cluster's key-value store.
    #[cfg(feature = "raft")]
    pub fn raft(&self) -> &crate::raft::Raft {
        &self.raft
    }

    /// Sends what is queued, says goodbye and stops, for every clone. It waits for its peers
    /// for 800 ms at most, and for the store to be written.
    pub async fn shutdown(&self) {
        #[cfg(feature = "dht")]
        self.dht.iter().for_each(Dht::shutdown);
        #[cfg(feature = "mdns")]
        self.lan.iter().for_each(Lan::shutdown);
        let stores = async {
            if let Some(library) = &self.library {
                library.shutdown().await;
            }
        };
        #[cfg(feature = "raft")]
        let stores = async { tokio::join!(stores, self.raft.shutdown()) };
        tokio::time::timeout(CLOSE_WAIT, stores).await.ok();
        self.discovery.shutdown();
        if !self.pubsub().shutdown().await {
            tracing::warn!(
                "the last messages may be lost: a neighbour did not acknowledge them, or there was none"
            );
        }
        self.membership().leave().await;
        tokio::time::timeout(CLOSE_WAIT, self.router.shutdown()).await.ok();
    }
}
