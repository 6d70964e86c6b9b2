//! One simulated node: the real state machines, with the simulator as their driver.
//!
//! The simulation gives a node one input, and then calls [`Node::poll`]. That passes the outputs of
//! each machine on to the others, as the product's drivers do, and returns what is left for the
//! outside world.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Instant,
};

use bytes::Bytes;
use dunlin::{
    discovery::{self, internal::proto::Announcer},
    identity::{ClusterSecret, NodeKey, PeerId, cbor},
    membership::{self, DownReason, internal::proto::Local},
    pubsub::{self, internal::proto::Author},
    transport::PeerAddr,
};

use super::{
    library::{self, Library},
    message::Message,
};

/// The topic on which tests publish.
const TOPIC: &str = "sim";
/// The topic of announcements.
const ANNOUNCE_TOPIC: &str = discovery::internal::proto::TOPIC;
/// The IP address of node 0. The others count up from it.
const FIRST_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);

/// What a node asks of the simulation, or reports to it.
#[derive(Debug)]
pub(super) enum Action {
    Send(PeerId, Message),
    /// Call [`Node::handle_timer`] at this time.
    WakeAt(Instant),
    /// A subscriber got another node's message.
    Delivered(Bytes),
    /// A batch came this many hops.
    Hops(u16),
}

/// Which machines a node runs, and their settings.
pub(super) struct NodeConfig {
    pub(super) membership: membership::Config,
    pub(super) pubsub: pubsub::Config,
    pub(super) discovery: Option<discovery::Config>,
    pub(super) has_library: bool,
}

/// A running node.
#[derive(Debug)]
pub struct Node {
    /// Its overlay and member list.
    pub membership: membership::internal::proto::Protocol,
    /// What a subscriber has been given since the node started.
    pub received: Vec<pubsub::Event>,
    /// Why each neighbour was lost.
    pub neighbors_lost: Vec<DownReason>,
    /// How often it has listed a member as dead.
    pub deaths_seen: usize,
    pubsub: pubsub::internal::proto::Protocol,
    /// Its announcer and directory.
    pub announcer: Option<Announcer>,
    pub(super) library: Option<Library>,
    actions: Vec<Action>,
    addr: PeerAddr,
    started: Instant,
    /// The earliest time at which the node has asked to be woken.
    timer: Option<Instant>,
}

/// The secret of every simulated cluster.
pub(super) fn secret() -> ClusterSecret {
    ClusterSecret::from_bytes([0; 32])
}

/// A node's key, which is the same at each of its starts.
pub(super) fn key(number: usize) -> NodeKey {
    NodeKey::from_bytes(blake3::hash(&(number as u64).to_le_bytes()).as_bytes())
}

impl Node {
    pub(super) fn new(
        number: usize,
        epoch: u64,
        config: NodeConfig,
        seed: u64,
        now: Instant,
    ) -> Self {
        let key = key(number);
        let cluster = secret().scope();
        let ip = Ipv4Addr::from_bits(FIRST_IP.to_bits() + number as u32);
        let addr = PeerAddr::new(key.id(), [SocketAddr::from((ip, 1))]);

        let mut local = Local::new(key.clone(), cluster.clone(), addr.clone());
        local.incarnation = epoch;
        let announcer = config.discovery.map(|config| {
            Announcer::new(key.clone(), cluster.clone(), addr.clone(), epoch, config, now)
        });
        let author = Author::new(key, cluster, epoch);

        Self {
            membership: membership::internal::proto::Protocol::new(
                local,
                config.membership,
                seed,
                now,
            ),
            received: Vec::new(),
            neighbors_lost: Vec::new(),
            deaths_seen: 0,
            pubsub: pubsub::internal::proto::Protocol::new(author, config.pubsub, now),
            announcer,
            library: if config.has_library { Some(Library::new(seed)) } else { None },
            actions: Vec::new(),
            addr,
            started: now,
            timer: None,
        }
    }

    /// Its id and its socket.
    pub fn addr(&self) -> &PeerAddr {
        &self.addr
    }

    /// What the subscriber was given, as text. A gap of `n` messages reads `-n`.
    pub fn texts(&self) -> Vec<String> {
        let text = |event: &pubsub::Event| match event {
            pubsub::Event::Message(message) => String::from_utf8_lossy(&message.payload).into(),
            pubsub::Event::Gap(gap) => format!("-{}", gap.missing),
            other => format!("{other:?}"),
        };
        self.received.iter().map(text).collect()
    }

    /// Whether its member list has `peer` as alive or as a suspect.
    pub(super) fn lists_as_living(&self, peer: PeerId) -> bool {
        self.membership.member(peer).is_some_and(|member| member.state.is_living())
    }

    pub(super) fn join(&mut self, contact: &PeerAddr, now: Instant) {
        self.membership.handle_join(contact.clone(), now);
    }

    pub(super) fn publish(&mut self, text: &str, now: Instant) {
        self.broadcast(TOPIC, Bytes::from(text.to_owned()), now);
    }

    fn broadcast(&mut self, topic: &str, payload: Bytes, now: Instant) {
        let message = (topic.parse().expect("the topic is valid"), payload);
        self.pubsub.handle_publish(vec![message], now).expect("the payload is short");
    }

    /// Replaces the items of its library, as [`Library::set_items`] does, and tells the cluster.
    pub(super) fn change_items(&mut self, sizes: &[u8], now: Instant) {
        let (Some(library), Some(announcer)) = (&mut self.library, &mut self.announcer) else {
            return;
        };

        let delta = library.set_items(sizes);
        let summary = cbor::encode(&library.summary()).into();
        announcer.handle_data(library::NAME, summary, now).expect("a summary is short");
        if let Some(delta) = delta {
            self.broadcast(library::NAME, cbor::encode(&delta).into(), now);
        }
    }

    pub(super) fn handle_message(&mut self, from: PeerId, message: Message, now: Instant) {
        match message {
            Message::Membership(message) => self.membership.handle_message(from, message, now),
            Message::PubSub(message) => {
                // Any message shows that its sender is alive, which saves a probe.
                self.membership.handle_heard(from, now);
                self.pubsub.handle_message(from, message, now);
            }
            Message::Library(message) => {
                if let Some(library) = &mut self.library
                    && let Some(answer) = library.handle_message(from, *message, now)
                {
                    self.actions.push(Action::Send(from, Message::Library(answer.into())));
                }
            }
        }
    }

    /// The connection to `peer` has ended, or could not be made.
    pub(super) fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        self.membership.handle_lost(peer, now);
        if let Some(library) = &mut self.library {
            library.handle_lost(peer, now);
        }
    }

    pub(super) fn handle_timer(&mut self, now: Instant) {
        // The agenda cannot cancel an event, so a timer that was superseded still fires.
        let is_due = self.timer.is_some_and(|timer| timer <= now);
        if !is_due {
            return;
        }

        self.timer = None;
        self.membership.handle_timeout(now);
        self.pubsub.handle_timeout(now);
        if let Some(announcer) = &mut self.announcer {
            announcer.handle_timeout(now, 0);
        }
    }

    /// Checks the size of each table of the machines.
    ///
    /// # Panics
    ///
    /// If a table is over its bound.
    pub(super) fn check_bounds(&self) {
        let directory = self.announcer.iter().flat_map(Announcer::tables);
        let tables = self.membership.tables().chain(self.pubsub.tables()).chain(directory);
        for (name, size, bound) in tables {
            assert!(size <= bound, "the {name} of {} has {size}, over {bound}", self.addr.id());
        }
    }

    /// Drains the machines, and returns what the node asks for.
    ///
    /// # Panics
    ///
    /// If a machine refuses a peer, since no machine sends anything that deserves it.
    pub(super) fn poll(&mut self, now: Instant) -> Vec<Action> {
        // Each machine feeds the next in this order. Only an input to an earlier one takes another
        // round.
        loop {
            self.drain_membership(now);
            let announcer_fed_back = self.drain_announcer(now);
            let pubsub_fed_back = self.drain_pubsub(now);
            if !announcer_fed_back && !pubsub_fed_back {
                break;
            }
        }

        if let Some(library) = &mut self.library {
            while let Some((to, hello)) = library.poll_request(&self.addr, now) {
                self.actions.push(Action::Send(to, Message::Library(hello.into())));
            }
        }

        self.set_timer();
        std::mem::take(&mut self.actions)
    }

    /// Asks to be woken at the machines' next deadline, unless the timer fires by then anyway.
    fn set_timer(&mut self) {
        let deadlines = [
            self.membership.poll_timeout(),
            self.pubsub.poll_timeout(),
            self.announcer.as_ref().map(Announcer::poll_timeout),
            self.library.as_ref().and_then(Library::poll_timeout),
        ];
        if let Some(deadline) = deadlines.into_iter().flatten().min()
            && self.timer.is_none_or(|timer| deadline < timer)
        {
            self.timer = Some(deadline);
            self.actions.push(Action::WakeAt(deadline));
        }
    }

    fn drain_membership(&mut self, now: Instant) {
        use membership::{Event, MemberState, internal::proto::Output};

        while let Some(output) = self.membership.poll_output() {
            match output {
                Output::Send(to, message) => {
                    self.actions.push(Action::Send(to.id(), Message::Membership(message)));
                }
                Output::Event(Event::NeighborUp(peer)) => self.on_neighbor_up(peer, now),
                Output::Event(Event::NeighborDown(peer, reason)) => {
                    self.neighbors_lost.push(reason);
                    self.pubsub.handle_neighbor_down(peer, now);
                    self.review_list(peer, now);
                }
                Output::Event(Event::MemberChanged(member)) => {
                    if member.state == MemberState::Dead {
                        self.deaths_seen += 1;
                    }
                    self.review_list(member.id(), now);
                }
                Output::Event(_) | Output::Ping(..) | Output::Outcome(..) => {}
                other => panic!("unexpected: {other:?}"),
            }
        }
    }

    fn on_neighbor_up(&mut self, peer: PeerAddr, now: Instant) {
        let is_first = self.membership.neighbors().count() == 1;
        if is_first && let Some(announcer) = &mut self.announcer {
            announcer.handle_joined(now);
        }
        if let Some(library) = &mut self.library {
            library.lists.handle_refresh(peer.clone(), now);
        }

        let score = self.membership.score(peer.id());
        self.pubsub.handle_neighbor_up(peer, score, now);
    }

    /// Returns whether it has given membership or the announcer something to do.
    fn drain_pubsub(&mut self, now: Instant) -> bool {
        use pubsub::internal::proto::Output;

        let mut fed_back = false;
        self.pubsub.handle_scores(|peer| self.membership.score(peer), now);
        while let Some(output) = self.pubsub.poll_output(now) {
            match output {
                Output::Send(to, message) => {
                    self.actions.push(Action::Send(to.id(), Message::PubSub(message)));
                }
                Output::SendToNonNeighbor(message) => {
                    if let Some(to) = self.membership.reserve_peer() {
                        self.actions.push(Action::Send(to.id(), Message::PubSub(message)));
                    }
                }
                Output::Join(peer) => {
                    self.membership.handle_discovered(peer.into(), now);
                    fed_back = true;
                }
                // A subscriber gets only what was published after it subscribed, and this one did so
                // when the node started.
                Output::Messages(messages, published) if self.started <= published => {
                    for message in messages {
                        if message.topic.as_str() == ANNOUNCE_TOPIC {
                            fed_back = true;
                        }
                        self.deliver(message, now);
                    }
                }
                Output::Gap(gap, published)
                    if self.started <= published && gap.topic.as_str() == TOPIC =>
                {
                    self.received.push(pubsub::Event::Gap(gap))
                }
                Output::Conduct(peer, conduct) => {
                    self.membership.handle_conduct(peer, conduct, now)
                }
                Output::Hops(_, hops) => self.actions.push(Action::Hops(hops)),
                Output::Messages(..) | Output::Gap(..) | Output::Epoch(_) => {}
                other => panic!("unexpected: {other:?}"),
            }
        }
        fed_back
    }

    /// Hands a broadcast message to whoever subscribes to its topic.
    fn deliver(&mut self, message: pubsub::Message, now: Instant) {
        match message.topic.as_str() {
            ANNOUNCE_TOPIC => {
                if let Some(announcer) = &mut self.announcer {
                    announcer.handle_message(&message.payload, now);
                }
            }
            library::NAME => {
                if let Some(library) = &mut self.library {
                    let delta = cbor::decode(&message.payload).expect("a node wrote it");
                    library.lists.handle_delta(message.author, &delta, now);
                }
            }
            TOPIC => {
                if message.author != self.addr.id() {
                    self.actions.push(Action::Delivered(message.payload.clone()));
                }
                self.received.push(pubsub::Event::Message(message));
            }
            _ => {}
        }
    }

    /// Brings the copy of a peer's list in line with what membership and the directory say of it.
    fn review_list(&mut self, peer: PeerId, now: Instant) {
        let Some(Library { lists, .. }) = &mut self.library else { return };
        let mut directory = self.announcer.iter().flat_map(Announcer::entries);
        let entry = directory.find(|entry| entry.addr.id() == peer);

        // The member list has the last word. The directory decides only for a peer that it lacks.
        let is_gone = match self.membership.member(peer) {
            Some(member) => !member.state.is_living(),
            None => entry.is_none(),
        };
        if is_gone {
            lists.handle_gone(peer);
        } else if let Some(entry) = entry {
            let summary = cbor::decode(&entry.data[library::NAME]).expect("a node wrote it");
            lists.handle_summary(entry.addr.clone(), summary, now);
        }
    }

    /// Returns whether it has given membership something to do.
    fn drain_announcer(&mut self, now: Instant) -> bool {
        use discovery::{Event, internal::proto::Output};

        let mut fed_back = false;
        while let Some(output) = self.announcer.as_mut().and_then(Announcer::poll_output) {
            match output {
                Output::Broadcast(bytes) | Output::Remind(bytes) => {
                    self.broadcast(ANNOUNCE_TOPIC, bytes, now);
                }
                Output::Event(Event::Changed(entry)) => self.review_list(entry.addr.id(), now),
                Output::Event(Event::Expired(peer)) => {
                    if let Some(library) = &mut self.library {
                        library.lists.handle_gone(peer);
                    }
                }
                Output::Seek(peer) => {
                    if self.lists_as_living(peer.id()) {
                        self.membership.handle_discovered(peer, now);
                        fed_back = true;
                    }
                }
                other => panic!("unexpected: {other:?}"),
            }
        }
        fed_back
    }
}
