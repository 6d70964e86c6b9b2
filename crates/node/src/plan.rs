//! What a node is started from, and the binding of its endpoint.

use std::time::Duration;

use tokio::time::{Instant, sleep};

#[cfg(feature = "raft")]
use crate::catalog::follower::Follower;
use crate::{
    Config, StartError,
    claim::Claim,
    identity::{ClusterSecret, NodeKey},
    transport::{self, BindError, iroh::Endpoint},
};

const REBIND_INTERVAL: Duration = Duration::from_millis(20);

/// All that a node needs to start, with nothing left to read from its data folder.
#[derive(Debug)]
pub struct Plan {
    pub(crate) key: NodeKey,
    pub(crate) secret: ClusterSecret,
    pub(crate) config: Config,
    /// The port of the last run, or 0 if there was none.
    pub(crate) last_port: u16,
    /// The node's data folder, if it has one.
    pub(crate) claim: Option<Claim>,
    #[cfg(feature = "raft")]
    pub(crate) catalog_follower: Option<Follower>,
}

impl Plan {
    /// The plan of a node without a data folder.
    pub(crate) fn new(key: NodeKey, secret: ClusterSecret, config: Config) -> Self {
        Self {
            key,
            secret,
            config,
            last_port: 0,
            claim: None,
            #[cfg(feature = "raft")]
            catalog_follower: None,
        }
    }

    /// Binds the endpoint. With no port set, it takes the last one again, where the node's peers
    /// expect it. If that port stays in use for `patience`, it takes a free one.
    pub(crate) async fn bind(&self, patience: Duration) -> Result<Endpoint, StartError> {
        // A secret that is unfit for the DHT is refused before the endpoint contacts any service.
        #[cfg(feature = "dht")]
        if let Some(dht) = self.config.dht_in_use() {
            dht.check(&self.secret)?;
        }

        if self.config.port == 0 && self.last_port != 0 {
            match self.bind_last_port(patience).await {
                Ok(endpoint) => return Ok(endpoint),
                Err(error) => tracing::warn!("{error}; taking another port"),
            }
        }
        Ok(self.bind_port(self.config.port).await?)
    }

    async fn bind_last_port(&self, patience: Duration) -> Result<Endpoint, BindError> {
        let deadline = Instant::now() + patience;
        loop {
            match self.bind_port(self.last_port).await {
                Err(_) if Instant::now() < deadline => sleep(REBIND_INTERVAL).await,
                result => return result,
            }
        }
    }

    async fn bind_port(&self, port: u16) -> Result<Endpoint, BindError> {
        transport::bind_with(&self.key, self.config.network, port, &self.config.services).await
    }
}
