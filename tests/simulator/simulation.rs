//! A cluster on virtual time, and the faults that a test can inflict on it.
//!
//! This is a discrete-event simulation. [`Sim::run`] takes the earliest event off the agenda, moves
//! the clock to it, and gives it to a node. What the node does in return becomes further events.
//! Nothing happens between calls of `run`, except what a test's own calls cause at that instant.
//!
//! All chance comes from generators that are seeded from the one seed. Tests pin seeds, so a change
//! in the order of draws changes the scenario that such a test runs.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;
use dunlin::{
    discovery,
    identity::{PeerId, cbor},
    membership::{self, Conduct},
    pubsub,
    transport::PeerAddr,
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};

use super::{
    agenda::Agenda,
    message::Message,
    network::{Conditions, ConnectionId, Fault, Network, Route},
    node::{self, Action, Node, NodeConfig},
};

/// What a message costs beside its CBOR: Ethernet, IP, UDP and QUIC headers, and a packet that
/// acknowledges it.
const MESSAGE_OVERHEAD: usize = 160;
/// What both ends send to make a connection, keep it for a while and close it.
const HANDSHAKE_BYTES: usize = 10_000;
/// How long a node that leaves stays up to say goodbye.
const GOODBYE_TIME: Duration = Duration::from_millis(200);

enum Event {
    /// A message arrives.
    Packet(Packet),
    /// A node's timer fires. The node ignores it if it has set another since.
    Timer(usize),
    /// The ends of a broken connection notice that it is gone.
    ConnectionLost(ConnectionId),
    /// A node with [`Fault::Garbage`] sends a neighbour something malformed.
    Garbage(usize),
}

struct Packet {
    connection: ConnectionId,
    from: PeerId,
    to: usize,
    message: Message,
}

/// What a broadcast cost, and how long it took.
#[derive(Debug, Default)]
pub struct Tally {
    /// How many messages with payloads were sent.
    pub payloads: usize,
    /// For each delivery to another node than the author, that node and the time since publishing.
    pub deliveries: Vec<(usize, Duration)>,
    /// The most hops that any delivery took.
    pub max_hops: u16,
}

/// A cluster and its network. Nodes are numbered from 0.
///
/// The settings apply to the nodes that start after they are changed.
#[allow(missing_debug_implementations, reason = "it would print thousands of nodes")]
pub struct Sim {
    /// The settings of the overlay and the member list.
    pub membership: membership::Config,
    /// The settings of the broadcast.
    pub pubsub: pubsub::Config,
    /// The settings of the announcer. By default, nodes have none.
    pub discovery: Option<discovery::Config>,
    /// Whether nodes keep lists of items. That needs the announcer.
    pub has_libraries: bool,
    /// How far back a node's clock is set. A node takes its first epoch from its clock.
    pub clocks_behind: Duration,
    /// What the broadcast has done. Take it to start counting afresh.
    pub tally: Tally,
    /// How many bytes all nodes have sent, with an estimate for headers and handshakes.
    pub bytes_sent: usize,
    pub(super) rng: Xoshiro256PlusPlus,
    started_at: Instant,
    now: Instant,
    /// Each node by its number, or `None` while it is stopped.
    nodes: Vec<Option<Node>>,
    numbers: BTreeMap<PeerId, usize>,
    network: Network,
    frozen_until: BTreeMap<usize, Instant>,
    /// When each text was last published.
    published_at: BTreeMap<Bytes, Instant>,
    agenda: Agenda<Event>,
    trace: blake3::Hasher,
}

// Making a cluster, and looking at it.
impl Sim {
    /// An empty cluster. The seed is printed, so that a failure can be replayed.
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        println!("simulating with seed {seed}");
        Self::new_quiet(seed, conditions)
    }

    /// An empty cluster, for a caller that runs thousands of seeds and reports them itself.
    pub(super) fn new_quiet(seed: u64, conditions: Conditions) -> Self {
        let now = Instant::now();
        Self {
            membership: membership::Config::default(),
            pubsub: pubsub::Config::default(),
            discovery: None,
            has_libraries: false,
            clocks_behind: Duration::ZERO,
            tally: Tally::default(),
            bytes_sent: 0,
            rng: SeedableRng::seed_from_u64(seed),
            started_at: now,
            now,
            nodes: Vec::new(),
            numbers: BTreeMap::new(),
            network: Network::new(conditions, seed),
            frozen_until: BTreeMap::new(),
            published_at: BTreeMap::new(),
            agenda: Agenda::new(),
            trace: blake3::Hasher::new(),
        }
    }

    /// Adds `count` nodes, `pause` apart. Each joins through one that is running.
    pub fn grow(&mut self, count: usize, pause: Duration) {
        for _ in 0..count {
            self.nodes.push(None);
            self.restart(self.nodes.len() - 1);
            self.run(pause);
        }
    }

    /// Adds `count` nodes at once, which know the first of them and nobody else.
    pub fn add_group(&mut self, count: usize) {
        let first = self.nodes.len();
        for number in first..first + count {
            self.nodes.push(None);
            self.start(number, self.addr_of(first));
        }
    }

    /// Starts a node that is not running, with its key and none of its state.
    pub fn restart(&mut self, number: usize) {
        // The contact is the next running node from a random place on, wrapping around at the end.
        let place = self.rng.random_range(..self.nodes.len());
        let contact = self.nodes[place..].iter().chain(&self.nodes).flatten().next();
        self.start(number, contact.map(|node| node.addr().clone()));
    }

    /// Starts a node that is not running, and has it join through `contact`.
    pub(super) fn start(&mut self, number: usize, contact: Option<PeerAddr>) {
        let epoch = self.elapsed().saturating_sub(self.clocks_behind).as_millis() as u64;
        let config = NodeConfig {
            membership: self.membership.clone(),
            pubsub: self.pubsub.clone(),
            discovery: self.discovery.clone(),
            has_library: self.has_libraries,
        };
        let node = Node::new(number, epoch, config, self.rng.random(), self.now);

        self.numbers.insert(node.addr().id(), number);
        self.nodes[number] = Some(node);
        self.network.start(number);

        self.input(number, |node, now| {
            // Even an empty library has a summary to announce.
            node.change_items(&[], now);
            if let Some(contact) = &contact {
                node.join(contact, now);
            }
        });
    }

    /// Has a node publish.
    pub fn publish(&mut self, number: usize, text: &str) {
        self.published_at.insert(text.to_owned().into(), self.now);
        self.input(number, |node, now| node.publish(text, now));
    }

    /// The nodes that are running, with their numbers.
    pub fn running(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.nodes.iter().enumerate().filter_map(|(number, node)| Some((number, node.as_ref()?)))
    }

    /// A hash of every message sent so far, with its time and its two ends.
    pub fn trace(&self) -> blake3::Hash {
        self.trace.finalize()
    }

    /// The node with this number, if it is running.
    pub(super) fn node(&self, number: usize) -> Option<&Node> {
        self.nodes[number].as_ref()
    }

    /// The address of the node with this number, if it is running.
    pub(super) fn addr_of(&self, number: usize) -> Option<PeerAddr> {
        Some(self.node(number)?.addr().clone())
    }

    pub(super) fn number_of(&self, peer: PeerId) -> usize {
        self.numbers[&peer]
    }

    pub(super) fn now(&self) -> Instant {
        self.now
    }

    /// How much virtual time has passed.
    pub(super) fn elapsed(&self) -> Duration {
        self.now - self.started_at
    }
}

// Faults.
impl Sim {
    /// Stops a node without a goodbye.
    pub fn crash(&mut self, number: usize) {
        self.crash_all([number]);
    }

    /// Stops these nodes at once, without a goodbye.
    pub fn crash_all(&mut self, numbers: impl IntoIterator<Item = usize>) {
        let numbers: BTreeSet<usize> = numbers.into_iter().collect();
        for &number in &numbers {
            self.nodes[number] = None;
        }

        let broken = self.network.crash(&numbers);
        self.lose_after_idle_timeout(broken);
    }

    /// Makes a node say goodbye and stop.
    pub fn leave(&mut self, number: usize) {
        self.input(number, |node, now| node.membership.handle_leave(now));
        self.run(GOODBYE_TIME);
        self.crash(number);
    }

    /// Cuts these nodes off from the rest. An empty set ends the partition.
    pub fn partition(&mut self, side: impl IntoIterator<Item = usize>) {
        let broken = self.network.partition(side.into_iter().collect());
        self.lose_after_idle_timeout(broken);
    }

    /// From now on nothing that `from` sends reaches `to`.
    pub fn cut_one_way(&mut self, from: usize, to: usize) {
        let broken = self.network.cut_one_way(from, to);
        self.lose_after_idle_timeout(broken);
    }

    /// Suspends a node for this long. Afterwards it finds that its clock has jumped.
    pub fn freeze(&mut self, number: usize, time: Duration) {
        self.frozen_until.entry(number).or_insert(self.now + time);
    }

    pub(super) fn is_frozen(&self, number: usize) -> bool {
        self.frozen_until.contains_key(&number)
    }

    /// Gives a node a fault from now on. The node need not have started.
    pub fn afflict(&mut self, number: usize, fault: Fault) {
        self.network.set_fault(number, fault);
        if let Fault::Garbage(interval) = fault {
            // A random phase keeps the faulty nodes from all sending in the same instant.
            let first = self.now + interval.mul_f64(self.rng.random());
            self.agenda.schedule(first, Event::Garbage(number));
        }
    }

    /// Ends the partition, the one-way cuts and every [`Fault`]. Stopped nodes stay stopped.
    pub(super) fn heal(&mut self) {
        self.network.heal();
    }

    /// Nobody is told that a connection broke. Its ends find out when it has been silent too long.
    fn lose_after_idle_timeout(&mut self, broken: impl IntoIterator<Item = ConnectionId>) {
        let time = self.now + self.network.conditions().idle_timeout;
        for connection in broken {
            self.agenda.schedule(time, Event::ConnectionLost(connection));
        }
    }
}

// The event loop.
impl Sim {
    /// Lets this much time pass.
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some((time, event)) = self.agenda.pop(end) {
            self.now = time;
            self.frozen_until.retain(|_, until| time < *until);
            self.handle(event);
        }
        self.now = end;
    }

    fn handle(&mut self, event: Event) {
        // A frozen node gets its packets and timers when it wakes, in their original order.
        if let Event::Packet(Packet { to: number, .. }) | Event::Timer(number) = event
            && let Some(&until) = self.frozen_until.get(&number)
        {
            self.agenda.schedule(until, event);
            return;
        }

        match event {
            Event::Packet(packet) => self.deliver(packet),
            Event::Timer(number) => self.input(number, Node::handle_timer),
            Event::ConnectionLost(connection) => self.lose_connection(connection),
            Event::Garbage(number) => self.send_garbage(number),
        }
    }

    fn deliver(&mut self, Packet { connection, from, to, message }: Packet) {
        // The connection may have broken while the packet was on its way.
        if self.network.carries(connection, self.number_of(from)) {
            self.input(to, |node, now| node.handle_message(from, message, now));
        }
    }

    /// Closes a connection, and tells those of its ends that still run.
    fn lose_connection(&mut self, connection: ConnectionId) {
        for end in self.network.close(connection) {
            self.input(end.node, |node, now| node.handle_lost(node::key(end.peer).id(), now));
        }
    }

    /// No bytes are sent. The receiver just does what its driver would do on reading them: it blames
    /// the sender, and closes the connection.
    fn send_garbage(&mut self, number: usize) {
        let Some(Fault::Garbage(interval)) = self.network.fault(number) else { return };
        self.agenda.schedule(self.now + interval, Event::Garbage(number));

        let Some(node) = &self.nodes[number] else { return };
        let sender = node.addr().id();
        let Some(neighbor) = node.membership.neighbors().choose(&mut self.rng) else { return };
        let receiver = self.number_of(neighbor.id());
        let Some(connection) = self.network.connection(number, receiver) else { return };

        self.input(receiver, |node, now| {
            node.membership.handle_conduct(sender, Conduct::Invalid, now);
        });
        self.lose_connection(connection);
    }

    /// Gives a node an input, and carries out what it asks for. A stopped node gets nothing.
    pub(super) fn input(&mut self, number: usize, input: impl FnOnce(&mut Node, Instant)) {
        let Some(node) = &mut self.nodes[number] else { return };
        input(node, self.now);
        let id = node.addr().id();
        let actions = node.poll(self.now);
        node.check_bounds();

        let mut stale_connections = Vec::new();
        for action in actions {
            match action {
                Action::Send(to, message) => stale_connections.extend(self.send(id, to, message)),
                Action::WakeAt(time) => {
                    self.agenda.schedule(time.max(self.now), Event::Timer(number));
                }
                Action::Delivered(text) => {
                    let delay = self.now - self.published_at[&text];
                    self.tally.deliveries.push((number, delay));
                }
                Action::Hops(hops) => self.tally.max_hops = self.tally.max_hops.max(hops),
            }
        }

        // Losing a connection is an input to another node, so it waits until this one is done.
        for connection in stale_connections {
            self.lose_connection(connection);
        }
    }

    /// Puts a message on its way, and returns the connection that this [replaces](Route::replaces).
    fn send(&mut self, from: PeerId, to: PeerId, message: Message) -> Option<ConnectionId> {
        let sender = self.number_of(from);
        if self.network.fault(sender).is_some_and(|fault| message.is_dropped_by(fault)) {
            return None;
        }

        let receiver = self.number_of(to);
        let route = self.network.route(sender, receiver, message.service(), self.now);
        if route.dial_failed {
            let time = self.now + self.network.conditions().dial_timeout;
            self.agenda.schedule(time, Event::ConnectionLost(route.connection));
        }
        self.record(sender, receiver, &message, &route);

        let packet = Packet { connection: route.connection, from, to: receiver, message };
        self.agenda.schedule(route.arrival, Event::Packet(packet));
        route.replaces
    }

    /// Adds a message to the trace and to the counts.
    fn record(&mut self, sender: usize, receiver: usize, message: &Message, route: &Route) {
        let bytes = cbor::encode(message);
        let arrival = (route.arrival - self.started_at).as_micros();
        self.trace.update(&arrival.to_le_bytes());
        self.trace.update(&(sender as u64).to_le_bytes());
        self.trace.update(&(receiver as u64).to_le_bytes());
        self.trace.update(&bytes);

        self.bytes_sent += bytes.len() + MESSAGE_OVERHEAD;
        if route.needs_handshake {
            self.bytes_sent += HANDSHAKE_BYTES;
        }
        if message.has_payload() {
            self.tally.payloads += 1;
        }
    }
}
