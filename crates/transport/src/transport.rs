//! The handle that applications and the layers above hold.

use std::{fmt, sync::Arc};

use dunlin_identity::{ClusterSecret, NodeKey, PeerId};
use iroh::{Endpoint, Watcher};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::watch;

use crate::{
    Channel, Config, Events, Hold, LinkError, LinkInfo, Listener, PeerAddr, Refusal, Service,
    ServiceTaken, StartError, Stream, events::new_events, shared::Shared,
};

/// Decides which of the peers that prove the secret may connect. It must answer at once, and not
/// call the transport, whose lock is held.
pub trait Admission: Send + Sync + 'static {
    /// Whether `peer` may connect, and be dialled.
    fn admits(&self, peer: PeerId) -> bool;
}

impl<F: Fn(PeerId) -> bool + Send + Sync + 'static> Admission for F {
    fn admits(&self, peer: PeerId) -> bool {
        self(peer)
    }
}

/// A connection was refused, by either end.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refused {
    /// The other end.
    pub peer: PeerId,
    /// Why.
    pub reason: Refusal,
    /// Whether the other end refused, and not this one.
    pub by_peer: bool,
}

/// One cluster's connections on one endpoint. Add it to the endpoint's router under
/// [`ALPN`](crate::ALPN). Clones are cheap, and dropping the last closes every connection.
#[derive(Clone)]
pub struct Transport {
    pub(crate) shared: Arc<Shared>,
    _close_on_drop: Arc<CloseOnDrop>,
}

struct CloseOnDrop(Arc<Shared>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Transport {
    /// A transport for the cluster of `secret`. The endpoint's key is this peer's key.
    pub fn new(
        endpoint: Endpoint,
        secret: ClusterSecret,
        config: Config,
    ) -> Result<Self, StartError> {
        config.check()?;
        let shared = Shared::new(endpoint, secret, config);
        Ok(Self { _close_on_drop: Arc::new(CloseOnDrop(shared.clone())), shared })
    }

    /// This peer's id.
    pub fn id(&self) -> PeerId {
        self.shared.key.id()
    }

    /// The endpoint that it runs on.
    pub fn endpoint(&self) -> &Endpoint {
        &self.shared.endpoint
    }

    /// This peer's key, for the layers that sign.
    pub fn key(&self) -> &NodeKey {
        &self.shared.key
    }

    /// The cluster's secret, for the layers that derive keys from it.
    pub fn secret(&self) -> &ClusterSecret {
        &self.shared.secret
    }

    /// Where this peer listens now.
    pub fn addr(&self) -> PeerAddr {
        self.shared.endpoint.addr().into()
    }

    /// Follows [`addr`](Self::addr) as interfaces come and go.
    pub fn watch_addr(&self) -> AddrWatcher {
        let (sender, receiver) = watch::channel(self.addr());
        let mut watcher = self.shared.endpoint.watch_addr();
        self.shared.spawn(async move {
            loop {
                let addr = PeerAddr::from(watcher.get());
                sender.send_if_modified(|old| std::mem::replace(old, addr) != *old);
                tokio::select! {
                    result = watcher.updated() => if result.is_err() { break },
                    () = sender.closed() => break,
                }
            }
        });
        AddrWatcher(receiver)
    }

    /// Starts a service of ordered messages. Its name is free again once the channel is dropped.
    pub fn channel<M>(&self, service: Service) -> Result<Channel<M>, ServiceTaken>
    where
        M: Serialize + DeserializeOwned,
    {
        Channel::new(self.clone(), service)
    }

    /// Starts a service of bulk streams, which peers reach with [`open`](Self::open).
    pub fn listen(&self, name: &'static str) -> Result<Listener, ServiceTaken> {
        Listener::new(&self.shared, name)
    }

    /// Opens a bulk stream to the service `name` of a peer. Three can be open to one peer, and a
    /// fourth waits its turn.
    pub async fn open(&self, to: &PeerAddr, name: &str) -> Result<Stream, LinkError> {
        Stream::open(&self.shared, to, name).await
    }

    /// Connects to a peer now, if there is no connection yet. Sending does so too.
    pub async fn connect(&self, to: &PeerAddr) -> Result<LinkInfo, LinkError> {
        Ok(self.shared.link(to).await?.info.clone())
    }

    /// The peers that are connected.
    pub fn links(&self) -> Vec<LinkInfo> {
        let links = self.shared.links.borrow();
        links.values().filter(|link| link.is_open()).map(|link| link.info.clone()).collect()
    }

    /// Whether the connection to `peer` goes through a relay, for want of a direct path.
    pub fn is_relayed(&self, peer: PeerId) -> bool {
        let link = self.shared.open_link(peer);
        link.is_some_and(|link| {
            link.conn.paths().iter().any(|path| path.is_selected() && path.is_relay())
        })
    }

    /// Keeps this end from closing the connection to `peer` for being idle.
    pub fn hold(&self, peer: PeerId) -> Hold {
        self.shared.hold(peer)
    }

    /// Closes the connection to `peer`, if there is one.
    pub fn disconnect(&self, peer: PeerId) {
        if let Some(link) = self.shared.open_link(peer) {
            link.close();
        }
    }

    /// Closes the connection to `peer` for something that it sent. Both ends log the reason.
    pub fn refuse(&self, peer: PeerId, reason: Refusal) {
        if let Some(link) = self.shared.open_link(peer) {
            link.refuse(reason);
        }
    }

    /// Sets who may connect, and closes the connections of those who no longer may. At first,
    /// everyone who proves the secret may.
    pub fn set_admission(&self, policy: impl Admission) {
        self.shared.admission.send_replace(Arc::new(policy));
        for link in self.shared.links.borrow().values() {
            if let Err(refusal) = self.shared.check_admission(link.peer()) {
                link.refuse(refusal);
            }
        }
    }

    /// The refusals from now on. A reader that falls 64 behind misses the oldest.
    pub fn refusals(&self) -> Events<Refused> {
        new_events(Some(self.shared.refusals.subscribe()), None)
    }

    /// Closes every connection, and makes no more. Shutting the router down does so too.
    pub fn close(&self) {
        self.shared.close();
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.fmt(f)
    }
}

/// Follows this peer's own address.
#[derive(Debug)]
pub struct AddrWatcher(watch::Receiver<PeerAddr>);

impl AddrWatcher {
    /// Waits for the next change. It is safe to cancel, and waits for ever on a closed transport.
    pub async fn changed(&mut self) -> PeerAddr {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.0.borrow_and_update().clone()
    }
}
