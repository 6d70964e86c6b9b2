//! The handle that applications and the layers above hold.

use std::{sync::Arc, time::Instant};

use tokio::sync::broadcast;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Admission, Conduct, Config, Event, Member, Profile, Registry, RegistryConfig, Score, Store,
    clock::unix_time,
    driver::{Driver, Shared},
    identity::PeerId,
    proto::{Local, Protocol},
    transport::{self, PeerAddr, StartError, Transport, internal::new_events},
};

/// How many events a reader may fall behind before it gets [`Event::Lagged`].
const EVENT_BACKLOG: usize = 1024;

/// This node's place in the cluster: its neighbours, its member list and its scores.
///
/// Clones are cheap. Dropping the last one stops the node without a goodbye, so the others will
/// find it dead. To say goodbye, call [`leave`](Self::leave).
#[derive(Debug, Clone)]
pub struct Membership {
    transport: Transport,
    store: Arc<Store>,
    shared: Arc<Shared>,
    /// Only the driver has a strong sender, so the streams of events end when it does.
    events: broadcast::WeakSender<Event>,
    _driver: Arc<AbortOnDropHandle<()>>,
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

    /// Like [`spawn`](Self::spawn), but with a store, through whose peers the node rejoins.
    ///
    /// Both functions replace the transport's admission with that of the membership.
    pub fn spawn_with(
        transport: &Transport,
        profile: Profile,
        config: Config,
        mut store: Store,
    ) -> Result<Self, StartError> {
        config.check()?;
        store.registry().config().check()?;

        let location = profile.location;
        let protocol = restore_protocol(transport, profile, config, &mut store);
        let shared = Arc::new(Shared::new(protocol));
        let store = Arc::new(store);
        let sender = broadcast::Sender::new(EVENT_BACKLOG);
        let events = sender.downgrade();

        let driver =
            Driver::new(transport.clone(), store.clone(), shared.clone(), sender, location)?;
        Ok(Self {
            transport: transport.clone(),
            store,
            shared,
            events,
            _driver: Arc::new(AbortOnDropHandle::new(tokio::spawn(driver.run()))),
        })
    }

    /// The transport on which this node runs.
    pub fn transport(&self) -> &Transport {
        &self.transport
    }

    /// The peers that this node knows, with what it has measured of them.
    pub fn registry(&self) -> &Registry {
        self.store.registry()
    }

    /// The rules for whom this node deals with.
    pub fn admission(&self) -> &Admission {
        self.store.admission()
    }

    /// Joins the cluster through any of its members. It returns at once, and each contact is tried
    /// until it answers or is listed as alive. A first try that fails is logged as a warning.
    pub fn join(&self, contacts: impl IntoIterator<Item = PeerAddr>) {
        for contact in contacts {
            let id = contact.id();
            if id == self.transport.id() {
                continue;
            }
            if !self.admission().admits(id) {
                tracing::warn!("not joining {id} until its key is allowed here");
            }

            // The contact is remembered at once, so that a restart tries it too. A peer that has
            // been seen keeps the address that it gave itself. A full registry does not stop the
            // join.
            let was_seen = self.registry().get(id).is_some_and(|record| record.last_seen.is_some());
            if !was_seen {
                self.registry().upsert(contact.clone(), |_| {}).ok();
            }

            self.shared.begin_first_try(id);
            self.shared.protocol().handle_join(contact, Instant::now());
        }
        self.shared.wake_driver();
    }

    /// Like [`join`](Self::join), for peers that were only heard of and may be gone. They are not
    /// remembered, a failure is not logged, and they are tried again only while this node is alone.
    pub fn try_join(&self, peers: impl IntoIterator<Item = PeerAddr>) {
        for peer in peers {
            self.shared.protocol().handle_discovered(peer, Instant::now());
        }
        self.shared.wake_driver();
    }

    /// Removes a peer from the registry, and stops trying to join it. A peer that is alive and
    /// admitted will be found again.
    pub fn forget(&self, peer: PeerId) {
        self.registry().remove(peer);
        self.shared.end_first_try(peer);
        self.shared.protocol().handle_forget(peer);
    }

    /// The member list in the order of ids. It includes this node, and the recently departed.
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

    /// A stream of the changes after this call. To miss none, call this before reading the present
    /// state.
    pub fn events(&self) -> Events {
        // Once the driver has stopped there is no sender, and the stream ends at once.
        let receiver = self.events.upgrade().map(|sender| sender.subscribe());
        new_events(receiver, Some(Event::Lagged))
    }

    /// A peer's score, if this node has seen anything of it.
    pub fn score(&self, peer: PeerId) -> Option<Score> {
        self.shared.protocol().score(peer)
    }

    /// Adds to the evidence behind a peer's score. Do not report a fault for which the transport
    /// was told to [`refuse`](Transport::refuse) the peer, because that is counted already.
    pub fn report(&self, peer: PeerId, conduct: Conduct) {
        self.shared.protocol().handle_conduct(peer, conduct, Instant::now());
    }

    /// Says goodbye, writes the store and stops, for every clone. The goodbye takes a fifth of a
    /// second at most.
    pub async fn leave(&self) {
        self.shared.protocol().handle_leave(Instant::now());
        self.shared.wake_driver();
        self.shared.driver_stopped().await;
    }
}

/// Makes this node's protocol, and gives it the scores and the peers of earlier runs.
fn restore_protocol(
    transport: &Transport,
    profile: Profile,
    config: Config,
    store: &mut Store,
) -> Protocol {
    let now = Instant::now();
    let local = Local {
        key: transport.key().clone(),
        cluster: transport.secret().scope(),
        addr: transport.addr(),
        profile,
        // The time is nearly always above the incarnations of earlier runs, with no file to keep.
        incarnation: unix_time().as_millis() as u64,
    };
    let mut protocol = Protocol::new(local, config, rand::random(), now);

    if let Some((scores, age)) = store.take_scores() {
        protocol.handle_saved_scores(scores, age, now);
    }

    // A peer that is known only by its id can be dialled only if the endpoint looks up addresses.
    let can_look_up = transport.endpoint().address_lookup().is_ok_and(|all| !all.is_empty());
    for record in store.registry().list() {
        if can_look_up || !record.addr.is_id_only() {
            protocol.handle_remembered(record.addr, record.role, now);
        }
    }
    protocol
}

/// What the broadcast layer needs of a [`Membership`].
pub trait MembershipExt {
    /// A random peer of the passive view, and so one that is no neighbour.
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
        self.registry().measure(author, |record| record.observe_hops(hops));
    }
}

/// The changes in a [`Membership`].
pub type Events = transport::Events<Event>;
