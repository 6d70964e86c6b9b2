//! The services that run on this transport, and the queue through which each one receives.

use std::collections::BTreeMap;

use bytes::Bytes;
use dunlin_identity::PeerId;
use tokio::sync::{mpsc, watch};

use crate::{LinkError, ServiceTaken, Stream};

/// What a channel's inbox carries. Frames and losses share the queue, so that they stay in order.
#[derive(Debug)]
pub(crate) enum Delivery {
    Frame(PeerId, Bytes),
    Lost(PeerId, LinkError),
}

/// Where to put what peers send to one service.
#[derive(Debug, Clone)]
pub(crate) enum Route {
    /// To a [`Channel`](crate::Channel), frame by frame.
    Channel { inbox: mpsc::Sender<Delivery>, max_frame: usize },
    /// To a [`Listener`](crate::Listener), as whole streams.
    Listener { backlog: mpsc::Sender<Stream> },
}

impl Route {
    /// Whether the channel or the listener still exists.
    fn is_open(&self) -> bool {
        match self {
            Self::Channel { inbox, .. } => !inbox.is_closed(),
            Self::Listener { backlog } => !backlog.is_closed(),
        }
    }
}

/// The route of each service, by name.
///
/// A service does not unregister. Dropping it closes its queue, and the next [`add`](Self::add)
/// clears its route away.
#[derive(Debug, Default)]
pub(crate) struct ServiceTable {
    routes: watch::Sender<BTreeMap<&'static str, Route>>,
}

impl ServiceTable {
    pub(crate) fn add(&self, name: &'static str, route: Route) -> Result<(), ServiceTaken> {
        let added = self.routes.send_if_modified(|routes| {
            routes.retain(|_, route| route.is_open());
            if routes.contains_key(name) {
                return false;
            }
            routes.insert(name, route);
            true
        });
        if added { Ok(()) } else { Err(ServiceTaken { name }) }
    }

    /// The names of the services that run, in alphabetical order.
    pub(crate) fn names(&self) -> Vec<String> {
        let routes = self.routes.borrow();
        let running = routes.iter().filter(|(_, route)| route.is_open());
        running.map(|(name, _)| name.to_string()).collect()
    }

    /// The inbox of every channel.
    pub(crate) fn inboxes(&self) -> Vec<mpsc::Sender<Delivery>> {
        let mut inboxes = Vec::new();
        for route in self.routes.borrow().values() {
            if let Route::Channel { inbox, .. } = route {
                inboxes.push(inbox.clone());
            }
        }
        inboxes
    }

    /// Waits until there is a route for `name`. It may be that of a service that was dropped.
    pub(crate) async fn wait_for(&self, name: &str) -> Route {
        let mut routes = self.routes.subscribe();
        loop {
            if let Some(route) = routes.borrow_and_update().get(name) {
                return route.clone();
            }
            routes.changed().await.expect("`self` holds the sender");
        }
    }
}
