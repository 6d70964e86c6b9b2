//! Finds the cluster on the local network, by DNS-SD over mDNS.
//!
//! A node is an instance of `_dunlin._udp`. Anybody on the network can read its TXT record, and
//! forge one. A record therefore decides only whom to dial, and the swarm decides who is a member.

mod lan_config;
mod lan_driver;
mod sightings;
mod txt;

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub use self::{lan_config::Config, sightings::Sight};
use crate::{Discovery, pubsub::swarm::Swarm, transport::StartError};

/// Advertises a node and joins the others of its cluster. Clones are cheap, and dropping the last
/// stops it.
#[derive(Debug, Clone)]
pub struct Lan {
    sight: watch::Receiver<Sight>,
    task: Arc<AbortOnDropHandle<()>>,
}

impl Lan {
    /// Starts. It must be called within a tokio runtime. If there is no network yet, it waits for
    /// one.
    pub fn spawn<S: Swarm>(discovery: &Discovery<S>, config: Config) -> Result<Self, StartError> {
        config.check()?;
        let (sender, sight) = watch::channel(Sight::default());
        let task = tokio::spawn(lan_driver::run(discovery.clone(), config, sender));
        Ok(Self { sight, task: Arc::new(AbortOnDropHandle::new(task)) })
    }

    /// Who is on the network.
    pub fn sight(&self) -> Sight {
        self.sight.borrow().clone()
    }

    /// Withdraws the record and stops, for every clone.
    pub fn shutdown(&self) {
        self.task.abort();
    }
}
