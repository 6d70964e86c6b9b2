//! The handle that applications and the layers above hold.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex, MutexGuard},
    time::Instant,
};

use tokio::sync::{Notify, broadcast};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    Admission, Conduct, Config, Event, Member, Profile, Registry, RegistryConfig, Score, Store,
    driver::Driver,
    identity::PeerId,
    proto::{Local, Protocol},
    registry::unix_time,
    transport::{self, PeerAddr, StartError, Transport, internal::new_events},
};

/// How far a reader of events may fall behind.
const EVENT_BACKLOG: usize = 1024;

/// This node's place in the cluster. Clones are cheap, and dropping the last stops it without a
/// goodbye.
#[derive(Debug, Clone)]
pub struct Membership {
    shared: Arc<Shared>,
    events: broadcast::WeakSender<Event>,
    _task: Arc<AbortOnDropHandle<()>>,
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) transport: Transport,
    pub(crate) store: Store,
    protocol: Mutex<Protocol>,
    /// The contacts given to `join` whose first try is under way. Only that one is worth a warning.
    first_tries: Mutex<HashSet<PeerId>>,
    pub(crate) poked: Notify,
    pub(crate) stopped: CancellationToken,
}

impl Shared {
    pub(crate) fn protocol(&self) -> MutexGuard<'_, Protocol> {
        self.protocol.lock().expect("the protocol does not panic")
    }

    pub(crate) fn first_tries(&self) -> MutexGuard<'_, HashSet<PeerId>> {
        self.first_tries.lock().expect("no holder panics")
    }
}

impl Membership {
    /// Starts as a cluster of one that remembers nothing. It must be called within a tokio runtime.
    pub fn spawn(
        transport: &Transport,
        profile: Profile,
        config: Config,
    ) -> Result<Self, StartError> {
        Self::spawn_with(transport, profile, config, Store::in_memory(RegistryConfig::default()))
    }

    /// The same with a store, through whose peers it rejoins. Either way, its admission takes the
    /// place of the transport's.
    pub fn spawn_with(
        transport: &Transport,
        profile: Profile,
        config: Config,
        mut store: Store,
    ) -> Result<Self, StartError> {
        config.check()?;
        store.registry().config().check()?;
        let (now, location) = (Instant::now(), profile.location);
        let mut local =
            Local::new(transport.key().clone(), transport.secret().scope(), transport.addr());
        (local.profile, local.incarnation) = (profile, unix_time().as_millis() as u64);
        let mut protocol = Protocol::new(local, config, rand::random(), now);
        if let Some((scores, age)) = store.take_scores() {
            protocol.handle_saved_scores(scores, age, now);
        }
        let looks_up = transport.endpoint().address_lookup().is_ok_and(|all| !all.is_empty());
        for record in store.registry().list() {
            if looks_up || !record.addr.is_id_only() {
                protocol.handle_remembered(record.addr, record.role, now);
            }
        }
        let shared = Arc::new(Shared {
            transport: transport.clone(),
            store,
            protocol: Mutex::new(protocol),
            first_tries: Mutex::default(),
            poked: Notify::new(),
            stopped: CancellationToken::new(),
        });
        let sender = broadcast::Sender::new(EVENT_BACKLOG);
        let events = sender.downgrade();
        let task = tokio::spawn(Driver::new(shared.clone(), sender, location)?.run());
        Ok(Self { shared, events, _task: Arc::new(AbortOnDropHandle::new(task)) })
    }

    /// The transport that it runs on.
    pub fn transport(&self) -> &Transport {
        &self.shared.transport
    }

    /// The peers that it knows, with what it has measured of them.
    pub fn registry(&self) -> &Registry {
        self.shared.store.registry()
    }

    /// Whom it deals with.
    pub fn admission(&self) -> &Admission {
        self.shared.store.admission()
    }

    /// Joins the cluster through any of its members. It returns at once, and each contact is tried
    /// until it answers or is listed as alive. A first try that fails is logged as a warning.
    pub fn join(&self, contacts: impl IntoIterator<Item = PeerAddr>) {
        for contact in contacts.into_iter().filter(|addr| addr.id() != self.transport().id()) {
            if !self.admission().admits(contact.id()) {
                tracing::warn!("not joining {} until its key is allowed here", contact.id());
            }
            if self.registry().get(contact.id()).is_none_or(|record| record.last_seen.is_none()) {
                self.registry().upsert(contact.clone(), |_| {}).ok();
            }
            self.shared.first_tries().insert(contact.id());
            self.shared.protocol().handle_join(contact, Instant::now());
        }
        self.shared.poked.notify_one();
    }

    /// The same for peers that were only heard of, and may be gone. They are not remembered, a failure
    /// is not logged, and they are tried again only while this node is alone.
    pub fn try_join(&self, peers: impl IntoIterator<Item = PeerAddr>) {
        peers
            .into_iter()
            .for_each(|peer| self.shared.protocol().handle_discovered(peer, Instant::now()));
        self.shared.poked.notify_one();
    }

    /// Removes a peer from the registry, and stops trying to join it. One that is alive and admitted
    /// is found again.
    pub fn forget(&self, peer: PeerId) {
        self.registry().remove(peer);
        self.shared.first_tries().remove(&peer);
        self.shared.protocol().handle_forget(peer);
    }

    /// The member list in the order of ids, with this node and the recently departed.
    pub fn members(&self) -> Vec<Member> {
        self.shared.protocol().members().collect()
    }

    /// One entry of the member list.
    pub fn member(&self, id: PeerId) -> Option<Member> {
        self.shared.protocol().member(id)
    }

    /// The peers that this node keeps a connection to.
    pub fn neighbors(&self) -> Vec<PeerAddr> {
        self.shared.protocol().neighbors().cloned().collect()
    }

    /// The changes from now on. To miss none, call this before reading the present state.
    pub fn events(&self) -> Events {
        new_events(self.events.upgrade().map(|sender| sender.subscribe()), Some(Event::Lagged))
    }

    /// A peer's score, if this node has seen anything of it.
    pub fn score(&self, peer: PeerId) -> Option<Score> {
        self.shared.protocol().score(peer)
    }

    /// Adds to the evidence behind a peer's score. A fault for which the transport was told to
    /// [`refuse`](Transport::refuse) the peer is counted without this.
    pub fn report(&self, peer: PeerId, conduct: Conduct) {
        self.shared.protocol().handle_conduct(peer, conduct, Instant::now());
    }

    /// Says goodbye, writes the store and stops, for every clone. The goodbye takes a fifth of a
    /// second at most.
    pub async fn leave(&self) {
        self.shared.protocol().handle_leave(Instant::now());
        self.shared.poked.notify_one();
        self.shared.stopped.cancelled().await;
    }
}

/// What the broadcast layer needs of a [`Membership`].
pub trait MembershipExt {
    /// A random one of the peers that are kept in reserve, which are no neighbours.
    fn reserve_peer(&self) -> Option<PeerAddr>;

    /// Something came straight from `peer`, so it need not be probed for a while.
    fn note_heard(&self, peer: PeerId);

    /// A broadcast of `author` got here in this many hops.
    fn note_hops(&self, author: PeerId, hops: u16);
}

impl MembershipExt for Membership {
    fn reserve_peer(&self) -> Option<PeerAddr> {
        self.shared.protocol().reserve_peer()
    }

    fn note_heard(&self, peer: PeerId) {
        self.shared.protocol().handle_heard(peer, Instant::now());
    }

    fn note_hops(&self, author: PeerId, hops: u16) {
        self.registry().measure(author, |record| record.seen().hops = Some(hops));
    }
}

/// The changes in a [`Membership`].
pub type Events = transport::Events<Event>;
