//! The handle that applications and the layers above hold.

use std::{fmt, sync::Arc};

use dunlin_identity::{ClusterSecret, NodeKey, PeerId};
use iroh::{
    Endpoint,
    endpoint::{Accepting, Connection},
    protocol::{AcceptError, ProtocolHandler},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    AddrWatcher, Admission, Channel, Config, Events, Hold, LinkError, LinkInfo, Listener, PeerAddr,
    Refusal, Refused, Service, ServiceTaken, StartError, Stream,
    accept::Acceptor,
    demux::Demux,
    dial::Dialler,
    handshake::Handshaker,
    hello::Credentials,
    link_table::{CloseOnDrop, LinkTable},
    refusal_log::RefusalLog,
    service_table::{Route, ServiceTable},
};

/// One cluster's connections on one endpoint.
///
/// Add it to the endpoint's router under [`ALPN`](crate::ALPN), so that peers can dial it. Clones
/// are cheap. Dropping the last of its clones and [`Channel`]s closes every connection.
#[derive(Clone)]
pub struct Transport {
    // This field comes first, so that the links are closed before the endpoint is dropped.
    close_on_drop: Arc<CloseOnDrop>,
    parts: Arc<Parts>,
}

/// What the handle delegates to. Each part is given only the parts that it uses.
struct Parts {
    endpoint: Endpoint,
    key: NodeKey,
    secret: ClusterSecret,
    links: Arc<LinkTable>,
    services: Arc<ServiceTable>,
    refusals: Arc<RefusalLog>,
    handshaker: Arc<Handshaker>,
    dialler: Arc<Dialler>,
    acceptor: Acceptor,
}

impl Parts {
    fn new(endpoint: Endpoint, secret: ClusterSecret, config: &Config) -> Self {
        let links = Arc::new(LinkTable::new(config.max_links));
        let services = Arc::new(ServiceTable::default());
        let refusals = Arc::new(RefusalLog::new());

        let handshaker = Arc::new(Handshaker::new(
            Credentials::new(endpoint.clone(), &secret, services.clone()),
            links.clone(),
            refusals.clone(),
            Demux::new(links.clone(), services.clone(), refusals.clone(), config),
            config.handshake_timeout,
        ));
        let dialler = Dialler::new(endpoint.clone(), links.clone(), handshaker.clone(), config);

        Self {
            key: NodeKey::from_bytes(&endpoint.secret_key().to_bytes()),
            endpoint,
            secret,
            links,
            services,
            refusals,
            handshaker,
            dialler: Arc::new(dialler),
            acceptor: Acceptor::new(config),
        }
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

        let parts = Arc::new(Parts::new(endpoint, secret, &config));
        let close_on_drop = Arc::new(CloseOnDrop(parts.links.clone()));
        Ok(Self { close_on_drop, parts })
    }

    /// This peer's id.
    pub fn id(&self) -> PeerId {
        self.parts.key.id()
    }

    /// The endpoint that it runs on.
    pub fn endpoint(&self) -> &Endpoint {
        &self.parts.endpoint
    }

    /// This peer's key, for the layers that sign.
    pub fn key(&self) -> &NodeKey {
        &self.parts.key
    }

    /// The cluster's secret, for the layers that derive keys from it.
    pub fn secret(&self) -> &ClusterSecret {
        &self.parts.secret
    }

    /// Where this peer listens now.
    pub fn addr(&self) -> PeerAddr {
        self.parts.endpoint.addr().into()
    }

    /// Follows [`addr`](Self::addr) as interfaces come and go.
    pub fn watch_addr(&self) -> AddrWatcher {
        let (watcher, task) = AddrWatcher::new(&self.parts.endpoint);
        self.parts.links.spawn_until_closed(task);
        watcher
    }

    /// Starts a service of ordered messages. Its name is free again once the channel is dropped.
    pub fn channel<M>(&self, service: Service) -> Result<Channel<M>, ServiceTaken>
    where
        M: Serialize + DeserializeOwned,
    {
        Channel::register(
            service,
            &self.parts.services,
            self.parts.links.clone(),
            self.parts.dialler.clone(),
            self.close_on_drop.clone(),
        )
    }

    /// Starts a service of bulk streams, which peers reach with [`open`](Self::open).
    pub fn listen(&self, name: &'static str) -> Result<Listener, ServiceTaken> {
        let (backlog, listener) = Listener::new();
        self.parts.services.add(name, Route::Listener { backlog })?;
        Ok(listener)
    }

    /// Opens a bulk stream to the service `name` of a peer. This node can have three open to one
    /// peer, and a fourth waits until one of them is dropped.
    pub async fn open(&self, to: &PeerAddr, name: &str) -> Result<Stream, LinkError> {
        let link = self.parts.dialler.connect(to).await?;
        Stream::open(link, &self.parts.links, name).await
    }

    /// Connects to a peer, if there is no connection yet. Sending and opening a stream connect by
    /// themselves, so neither needs this call.
    pub async fn connect(&self, to: &PeerAddr) -> Result<LinkInfo, LinkError> {
        let link = self.parts.dialler.connect(to).await?;
        Ok(link.info.clone())
    }

    /// The peers that are connected.
    pub fn links(&self) -> Vec<LinkInfo> {
        self.parts.links.infos()
    }

    /// Whether the connection to `peer` goes through a relay, for want of a direct path.
    pub fn is_relayed(&self, peer: PeerId) -> bool {
        self.parts.links.get(peer).is_some_and(|link| link.is_relayed())
    }

    /// Keeps this end from closing the connection to `peer` for being idle.
    pub fn hold(&self, peer: PeerId) -> Hold {
        self.parts.links.hold(peer)
    }

    /// Closes the connection to `peer`, if there is one.
    pub fn disconnect(&self, peer: PeerId) {
        if let Some(link) = self.parts.links.get(peer) {
            link.close();
        }
    }

    /// Closes the connection to `peer` because of something that it sent. Both ends log the reason.
    pub fn refuse(&self, peer: PeerId, reason: Refusal) {
        if let Some(link) = self.parts.links.get(peer) {
            link.refuse(reason);
        }
    }

    /// Sets who may connect, and closes the connections of those who no longer may. At first,
    /// everyone who proves the secret may.
    pub fn set_admission(&self, policy: impl Admission) {
        self.parts.links.set_admission(policy);
    }

    /// The refusals from now on. A reader that falls 64 behind misses the oldest.
    pub fn refusals(&self) -> Events<Refused> {
        self.parts.refusals.subscribe()
    }

    /// Closes every connection, and makes no more. Shutting the router down does so too.
    pub fn close(&self) {
        self.parts.links.close();
    }

    pub(crate) fn acceptor(&self) -> &Acceptor {
        &self.parts.acceptor
    }

    pub(crate) fn handshaker(&self) -> &Handshaker {
        &self.parts.handshaker
    }
}

// The handshake runs in `on_accepting`, so that its limits cover the TLS exchange too. By the time
// that the router calls `accept`, the connection has a task of its own or is closed.
impl ProtocolHandler for Transport {
    async fn on_accepting(&self, accepting: Accepting) -> Result<Connection, AcceptError> {
        self.acceptor().accept(&[self.handshaker()], accepting).await
    }

    async fn accept(&self, _: Connection) -> Result<(), AcceptError> {
        Ok(())
    }

    async fn shutdown(&self) {
        self.close();
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transport").field(&self.id()).finish()
    }
}
