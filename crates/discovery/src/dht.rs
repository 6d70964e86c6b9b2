//! Finds the cluster through the Mainline DHT, knowing only a topic and the secret.
//!
//! Each minute has a few slots, which are BEP 44 mutable items. Members keep them filled with
//! sealed records of where they are. A node that is alone joins the peers in those records. A node
//! with neighbours searches the records for groups that formed apart from its own.

mod client;
mod dht_config;
mod dht_driver;
mod error;
pub(crate) mod rendezvous;

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use self::dht_driver::Driver;
pub use self::{
    dht_config::{Config, Interval, PUBLIC_NODES, Rotation},
    error::StartError,
};
use crate::{Discovery, pubsub::swarm::Swarm};

/// The bootstrap loop, the publisher and the merge checks of one node. Clones are cheap, and
/// dropping the last stops them.
#[derive(Debug, Clone)]
pub struct Dht {
    problem: watch::Receiver<Option<String>>,
    task: Arc<AbortOnDropHandle<()>>,
}

impl Dht {
    /// Starts. It must be called within a tokio runtime. A DHT that does not answer is logged and
    /// tried again.
    pub fn spawn<S: Swarm>(discovery: &Discovery<S>, config: Config) -> Result<Self, StartError> {
        config.check(discovery.secret())?;
        let (status, problem) = watch::channel(None);
        let task = tokio::spawn(Driver::new(discovery.clone(), config).run(status));
        Ok(Self { problem, task: Arc::new(AbortOnDropHandle::new(task)) })
    }

    /// Why the DHT cannot be used at the moment, or `None` if no problem is known.
    pub fn problem(&self) -> Option<String> {
        self.problem.borrow().clone()
    }

    /// Stops, for every clone.
    pub fn shutdown(&self) {
        self.task.abort();
    }
}
