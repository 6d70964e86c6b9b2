//! The named services that share a connection.

use std::collections::BTreeMap;

use bytes::Bytes;
use dunlin_identity::PeerId;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};

use crate::{LinkError, Stream};

/// The name and the limits of a [`Channel`](crate::Channel).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Service {
    /// The name, with a version: `example/chat/1`. Peers talk when their names are equal.
    pub name: &'static str,
    /// The largest encoded message, which both ends must agree on. A peer that sends a larger one
    /// is disconnected. Default: 64 KiB.
    pub max_frame: usize,
    /// How many bytes may wait for one peer before `send` fails. At half of it the peer counts as
    /// congested. Default: 1 MiB.
    pub max_backlog: usize,
    /// On a full link, higher goes first. Bulk streams go last of all. Default: 0.
    pub priority: u8,
}

impl Service {
    /// A service with the default limits.
    pub const fn new(name: &'static str) -> Self {
        Self { name, max_frame: 64 << 10, max_backlog: 1 << 20, priority: 0 }
    }
}

/// The transport already runs a service of this name.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the service {name} already runs on this transport")]
#[non_exhaustive]
pub struct ServiceTaken {
    /// The name.
    pub name: &'static str,
}

/// The first frame of every stream after the handshake.
#[derive(Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) service: String,
}

impl Header {
    pub(crate) const MAX_LEN: usize = 1024;
}

#[derive(Debug)]
pub(crate) enum Delivery {
    Frame(PeerId, Bytes),
    Lost(PeerId, LinkError),
}

/// Where a service takes in what peers send it.
#[derive(Debug, Clone)]
pub(crate) enum Inlet {
    Channel { inbox: mpsc::Sender<Delivery>, max_frame: usize },
    Listener(mpsc::Sender<Stream>),
}

impl Inlet {
    fn is_open(&self) -> bool {
        match self {
            Self::Channel { inbox, .. } => !inbox.is_closed(),
            Self::Listener(backlog) => !backlog.is_closed(),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Inlets(watch::Sender<BTreeMap<&'static str, Inlet>>);

impl Inlets {
    pub(crate) fn add(&self, name: &'static str, inlet: Inlet) -> Result<(), ServiceTaken> {
        let added = self.0.send_if_modified(|services| {
            services.retain(|_, inlet| inlet.is_open());
            !services.contains_key(name) && services.insert(name, inlet).is_none()
        });
        if added { Ok(()) } else { Err(ServiceTaken { name }) }
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let services = self.0.borrow();
        services.iter().filter(|(_, inlet)| inlet.is_open()).map(|(n, _)| n.to_string()).collect()
    }

    pub(crate) fn inboxes(&self) -> Vec<mpsc::Sender<Delivery>> {
        let inbox = |inlet: &Inlet| match inlet {
            Inlet::Channel { inbox, .. } => Some(inbox.clone()),
            Inlet::Listener(_) => None,
        };
        self.0.borrow().values().filter_map(inbox).collect()
    }

    /// Waits until the service that `header` names runs here.
    pub(crate) async fn find(&self, header: &Header) -> Inlet {
        let mut services = self.0.subscribe();
        loop {
            if let Some(inlet) = services.borrow_and_update().get(&*header.service) {
                return inlet.clone();
            }
            services.changed().await.expect("`self` holds the sender");
        }
    }
}
