//! The running node: its layers, started in order and stopped in reverse.

use std::{path::Path, sync::Arc, time::Duration};

use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

#[cfg(feature = "dht")]
use crate::discovery::dht::Dht;
#[cfg(feature = "mdns")]
use crate::discovery::lan::Lan;
#[cfg(feature = "raft")]
use crate::raft::Raft;
use crate::{
    StartError,
    claim::Claim,
    discovery::Discovery,
    identity::PeerId,
    library::Library,
    membership::{Membership, RegistryConfig, Store},
    plan::Plan,
    pubsub::PubSub,
    transport::{
        ALPN, Invite, Transport,
        iroh::protocol::{Router, RouterBuilder},
    },
};

/// How long the library and the Raft store have to stop, and how long the peers then have to
/// acknowledge that the connections are closed.
const CLOSE_WAIT: Duration = Duration::from_millis(150);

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
    raft: Raft,
    claim: Option<Claim>,
    /// Ends the node's own tasks. A shutdown cancels it, and so does dropping the last clone.
    stop: CancellationToken,
    _stop_on_drop: Arc<DropGuard>,
}

impl Node {
    /// Starts the layers from the lowest up, on the endpoint of `router`.
    #[allow(clippy::unused_async, reason = "with the `raft` feature it awaits")]
    pub(crate) async fn start(plan: Plan, router: RouterBuilder) -> Result<Self, StartError> {
        #[cfg(feature = "dht")]
        let dht_config = plan.config.dht_in_use();
        let mut config = plan.config;
        let stop = CancellationToken::new();
        let stop_on_drop = stop.clone().drop_guard();

        // A node with a relay of its own dials through no other relay that a member names.
        if config.transport.only_relay.is_none() {
            config.transport.only_relay = config.services.relay.own().cloned();
        }
        let transport = Transport::new(router.endpoint().clone(), plan.secret, config.transport)?;
        let store = config.store.unwrap_or_else(|| Store::in_memory(RegistryConfig::default()));
        let membership =
            Membership::spawn_with(&transport, config.profile, config.membership, store)?;
        let pubsub = PubSub::spawn(&membership, config.pubsub)?;
        let discovery = Discovery::spawn(&pubsub, config.discovery)?;

        // The Raft store and the library write to the data folder from tasks of their own, which
        // outlive a dropped node for a moment. No other node may have the folder until they end.
        #[cfg(feature = "raft")]
        let raft = Raft::spawn(&discovery, config.raft).await?;
        #[cfg(feature = "raft")]
        if let Some(claim) = &plan.claim {
            let raft = raft.clone();
            claim.hold_until_stopped(&stop, async move { raft.shutdown().await });
        }
        let library = match config.library_dir {
            Some(dir) => Some(Library::spawn(&discovery, dir, config.library)?),
            None => None,
        };
        if let Some(claim) = &plan.claim
            && let Some(library) = library.clone()
        {
            claim.hold_until_stopped(&stop, async move { library.shutdown().await });
        }

        // The router starts after the layers, so that the first peer finds every service running.
        let router = router.accept(ALPN, transport).spawn();

        #[cfg(feature = "mdns")]
        let lan = match config.lan {
            Some(lan) if config.network > crate::transport::NetworkMode::Local => {
                Some(Lan::spawn(&discovery, lan)?)
            }
            _ => None,
        };
        #[cfg(feature = "dht")]
        let dht = match dht_config {
            Some(dht) => Some(Dht::spawn(&discovery, dht)?),
            None => None,
        };
        #[cfg(feature = "raft")]
        if let Some(follower) = plan.catalog_follower
            && let Some(library) = library.clone()
        {
            let following = follower.run(raft.clone(), library);
            tokio::spawn(stop.clone().run_until_cancelled_owned(following));
        }

        Ok(Self {
            discovery,
            library,
            router,
            #[cfg(feature = "mdns")]
            lan,
            #[cfg(feature = "dht")]
            dht,
            #[cfg(feature = "raft")]
            raft,
            claim: plan.claim,
            stop,
            _stop_on_drop: Arc::new(stop_on_drop),
        })
    }

    /// The node's id.
    pub fn id(&self) -> PeerId {
        self.transport().id()
    }

    /// A ticket with the secret, and the addresses of this node and some of its neighbours.
    pub fn invite(&self) -> Invite {
        let mut members = vec![self.transport().addr()];
        members.extend(self.membership().neighbors());
        Invite::new(self.transport().secret().clone(), members)
    }

    /// The absolute path of the node's data folder, if it was [opened](Self::open) on one.
    pub fn data_dir(&self) -> Option<&Path> {
        self.claim.as_ref().map(Claim::path)
    }

    /// The node's connections.
    pub fn transport(&self) -> &Transport {
        self.membership().transport()
    }

    /// The node's neighbours and the member list.
    pub fn membership(&self) -> &Membership {
        self.pubsub().membership()
    }

    /// The node's part in the broadcast.
    pub fn pubsub(&self) -> &PubSub {
        self.discovery.pubsub()
    }

    /// The node's announcer and directory.
    pub fn discovery(&self) -> &Discovery {
        &self.discovery
    }

    /// The node's library, if it has a data folder or was given a
    /// [folder for one](crate::Config::library_dir).
    pub fn library(&self) -> Option<&Library> {
        self.library.as_ref()
    }

    /// The node's mDNS, if that is on.
    #[cfg(feature = "mdns")]
    pub fn lan(&self) -> Option<&Lan> {
        self.lan.as_ref()
    }

    /// The node's rendezvous on the DHT, if that is on.
    #[cfg(feature = "dht")]
    pub fn dht(&self) -> Option<&Dht> {
        self.dht.as_ref()
    }

    /// The cluster's key-value store.
    #[cfg(feature = "raft")]
    pub fn raft(&self) -> &Raft {
        &self.raft
    }

    /// Sends what is queued, says goodbye and stops, for every clone. It waits for its peers
    /// for 800 ms at most, and for the membership's store to be written.
    pub async fn shutdown(&self) {
        self.stop.cancel();
        #[cfg(feature = "dht")]
        if let Some(dht) = &self.dht {
            dht.shutdown();
        }
        #[cfg(feature = "mdns")]
        if let Some(lan) = &self.lan {
            lan.shutdown();
        }
        timeout(CLOSE_WAIT, self.stop_library_and_raft()).await.ok();
        self.discovery.shutdown();

        // The last messages go out before the goodbye, while the node still has neighbours.
        let is_flushed = self.pubsub().shutdown().await;
        if !is_flushed {
            tracing::warn!(
                "the last messages may be lost: a neighbour did not acknowledge them, or there was none"
            );
        }
        self.membership().leave().await;
        timeout(CLOSE_WAIT, self.router.shutdown()).await.ok();
    }

    async fn stop_library_and_raft(&self) {
        let library = async {
            if let Some(library) = &self.library {
                library.shutdown().await;
            }
        };
        #[cfg(feature = "raft")]
        tokio::join!(library, self.raft.shutdown());
        #[cfg(not(feature = "raft"))]
        library.await;
    }
}
