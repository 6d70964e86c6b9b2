//! Finds the cluster through the Mainline DHT, knowing only a topic and the secret.
//!
//! Each minute has a few slots, which are BEP 44 mutable items. Members keep them filled with sealed
//! records of where they are. A node that is alone joins whom it reads of, and one that is not looks
//! there for groups that formed apart from its own.

mod client;
mod config;
mod driver;
pub(crate) mod proto;

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub use self::config::{Config, Interval, PUBLIC_NODES, Rotation};
use crate::{Discovery, pubsub::swarm::Swarm, transport::InvalidSetting};

/// A [`Dht`] did not start.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Strangers who chose the same passphrase would be one cluster with it. See
    /// [`is_guessable`](crate::identity::ClusterSecret::is_guessable).
    #[error("the passphrase is too easy to guess for the public DHT")]
    GuessableSecret,
    /// A field of the [`Config`] cannot work.
    #[error(transparent)]
    Setting(#[from] InvalidSetting),
}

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
        let (shown, problem) = watch::channel(None);
        let task = tokio::spawn(driver::run(discovery.clone(), config, shown));
        Ok(Self { problem, task: Arc::new(AbortOnDropHandle::new(task)) })
    }

    /// Why the DHT is of no use just now, if it is not.
    pub fn problem(&self) -> Option<String> {
        self.problem.borrow().clone()
    }

    /// Stops, for every clone.
    pub fn shutdown(&self) {
        self.task.abort();
    }
}
