//! Runs the [`Protocol`] on tokio, over a transport.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant, UNIX_EPOCH},
};

use tokio::{
    sync::{Notify, broadcast},
    time::{sleep_until, timeout},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    Config, Event, Member, Profile,
    identity::PeerId,
    proto::{Local, Message, Output, Protocol},
    transport::{
        Channel, ChannelEvent, Hold, LinkError, PeerAddr, Refusal, Service, ServiceTaken, Transport,
    },
};

/// How far a reader of events may fall behind.
const EVENT_BACKLOG: usize = 1024;
/// How long `leave` waits for the goodbye to be acknowledged.
const GOODBYE_WAIT: Duration = Duration::from_millis(200);

/// This node's place in the cluster. Clones are cheap, and dropping the last stops it without a
/// goodbye.
#[derive(Debug, Clone)]
pub struct Membership {
    shared: Arc<Shared>,
    events: broadcast::WeakSender<Event>,
    _task: Arc<AbortOnDropHandle<()>>,
}

#[derive(Debug)]
struct Shared {
    transport: Transport,
    protocol: Mutex<Protocol>,
    /// The contacts given to `join` whose first try is under way. Only that one is worth a warning.
    first_tries: Mutex<HashSet<PeerId>>,
    poked: Notify,
    stopped: CancellationToken,
}

impl Shared {
    fn protocol(&self) -> MutexGuard<'_, Protocol> {
        self.protocol.lock().expect("the protocol does not panic")
    }

    fn first_tries(&self) -> MutexGuard<'_, HashSet<PeerId>> {
        self.first_tries.lock().expect("no holder panics")
    }
}

impl Membership {
    /// Starts as a cluster of one. It must be called within a tokio runtime.
    pub fn spawn(
        transport: &Transport,
        profile: Profile,
        config: Config,
    ) -> Result<Self, ServiceTaken> {
        let mut service = Service::new("dunlin/membership/1");
        service.max_backlog = 16 << 20;
        service.priority = 2;
        let channel = transport.channel(service)?;

        let mut local =
            Local::new(transport.key().clone(), transport.secret().scope(), transport.addr());
        local.profile = profile;
        local.incarnation = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let shared = Arc::new(Shared {
            transport: transport.clone(),
            protocol: Mutex::new(Protocol::new(local, config, rand::random(), Instant::now())),
            first_tries: Mutex::default(),
            poked: Notify::new(),
            stopped: CancellationToken::new(),
        });
        let sender = broadcast::Sender::new(EVENT_BACKLOG);
        let events = sender.downgrade();
        let driver =
            Driver { shared: shared.clone(), channel, events: sender, holds: HashMap::new() };
        let task = AbortOnDropHandle::new(tokio::spawn(driver.run()));
        Ok(Self { shared, events, _task: Arc::new(task) })
    }

    /// The transport that it runs on.
    pub fn transport(&self) -> &Transport {
        &self.shared.transport
    }

    /// Joins the cluster through any of its members. It returns at once, and each contact is tried
    /// until it answers or is listed as alive. A first try that fails is logged as a warning.
    pub fn join(&self, contacts: impl IntoIterator<Item = PeerAddr>) {
        let contacts: Vec<_> = contacts.into_iter().collect();
        self.shared.first_tries().extend(contacts.iter().map(PeerAddr::id));
        self.rejoin(contacts);
    }

    /// Like [`join`](Self::join), for peers that may well be gone, so that no warning is due.
    pub fn rejoin(&self, contacts: impl IntoIterator<Item = PeerAddr>) {
        for contact in contacts {
            self.shared.protocol().handle_join(contact, Instant::now());
        }
        self.shared.poked.notify_one();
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
        Events(self.events.upgrade().map(|sender| sender.subscribe()))
    }

    /// Says goodbye and stops, for every clone. It takes a fifth of a second at most.
    pub async fn leave(&self) {
        self.shared.protocol().handle_leave(Instant::now());
        self.shared.poked.notify_one();
        self.shared.stopped.cancelled().await;
    }
}

/// The changes in a [`Membership`].
#[derive(Debug)]
pub struct Events(Option<broadcast::Receiver<Event>>);

impl Events {
    /// Waits for the next event. There is none once membership has stopped. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Event> {
        match self.0.as_mut()?.recv().await {
            Ok(event) => Some(event),
            Err(broadcast::error::RecvError::Lagged(_)) => Some(Event::Lagged),
            Err(broadcast::error::RecvError::Closed) => None,
        }
    }
}

struct Driver {
    shared: Arc<Shared>,
    channel: Channel<Message>,
    events: broadcast::Sender<Event>,
    holds: HashMap<PeerId, Hold>,
}

impl Driver {
    async fn run(mut self) {
        let _stopped = self.shared.stopped.clone().drop_guard();
        let mut addr = self.shared.transport.watch_addr();
        self.shared.protocol().handle_addr(self.shared.transport.addr(), Instant::now());
        while let Some(deadline) = self.flush() {
            tokio::select! {
                event = self.channel.recv() => self.on_channel(event),
                addr = addr.changed() => self.shared.protocol().handle_addr(addr, Instant::now()),
                () = sleep_until(deadline.into()) => self.shared.protocol().handle_timeout(Instant::now()),
                () = self.shared.poked.notified() => {}
            }
        }
        timeout(GOODBYE_WAIT, self.channel.close()).await.ok();
    }

    fn on_channel(&self, event: ChannelEvent<Message>) {
        match event {
            ChannelEvent::Message { from, message } => {
                self.shared.first_tries().remove(&from);
                self.shared.protocol().handle_message(from, message, Instant::now());
            }
            ChannelEvent::Lost { peer, error } => {
                // The transport logs a refusal itself.
                if self.shared.first_tries().remove(&peer)
                    && !matches!(error, LinkError::RefusedByPeer(_))
                {
                    tracing::warn!(
                        "cannot reach {} to join it ({error}); will keep trying",
                        peer.short()
                    );
                }
                self.shared.protocol().handle_lost(peer, Instant::now());
            }
            ChannelEvent::Invalid { from, .. } => {
                self.shared.transport.refuse(from, Refusal::Malformed)
            }
            _ => {}
        }
    }

    /// Carries out the protocol's outputs, and returns its next deadline.
    fn flush(&mut self) -> Option<Instant> {
        let (transport, mut protocol) = (&self.shared.transport, self.shared.protocol());
        while let Some(output) = protocol.poll_output() {
            match output {
                // The overlay cannot do without a message, but it can do without a connection.
                Output::Send(to, message) => {
                    if self.channel.send(&to, &message).is_err() {
                        transport.disconnect(to.id());
                    }
                }
                Output::Refuse(peer, reason) => transport.refuse(peer, reason),
                Output::Event(event) => {
                    tracing::debug!("{event:?}");
                    match &event {
                        Event::NeighborUp(peer) => {
                            drop(self.holds.insert(peer.id(), transport.hold(peer.id())))
                        }
                        Event::NeighborDown(peer, _) => drop(self.holds.remove(peer)),
                        _ => {}
                    }
                    self.events.send(event).ok();
                }
            }
        }
        protocol.poll_timeout()
    }
}
