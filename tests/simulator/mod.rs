//! Many nodes in one thread, on virtual time. One seed gives one trace.
//!
//! Each node is the product's own membership, broadcast, announcer and lists of items, wired to
//! each other as their drivers wire them. Only the network is a model.

pub mod broadcast;
pub mod chaos;
mod checks;
mod library;
pub mod meeting;
mod network;
mod node;
pub mod scenario;
pub mod swarm;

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

pub use self::{
    network::{Conditions, Fault},
    node::Node,
};
use self::{
    network::{Network, Packet},
    node::Action,
};

/// What a message costs beside its CBOR: Ethernet, IP, UDP and QUIC headers, and a packet that
/// acknowledges it.
const MESSAGE_OVERHEAD: usize = 160;
/// What both ends send to make a connection, keep it for a while and close it.
const HANDSHAKE_BYTES: usize = 10_000;

enum Due {
    Packet(Packet),
    /// A node's deadline, unless it has set an earlier one since.
    Timer(usize),
    /// A broken connection is noticed.
    Break(network::ConnectionId),
    /// A node sends a neighbour something malformed.
    Garbage(usize),
}

/// What a broadcast cost, and how long it took.
#[derive(Debug, Default)]
pub struct Tally {
    /// How many messages with payloads were sent.
    pub payloads: usize,
    /// For each delivery to another node than the author, that node and the time since publishing.
    pub deliveries: Vec<(usize, Duration)>,
    /// The most hops that one took.
    pub max_hops: u16,
}

/// A cluster and its network. Nodes are numbered from 0.
#[allow(missing_debug_implementations, reason = "it would print thousands of nodes")]
pub struct Sim {
    /// The settings of the nodes that start from now on.
    pub membership: membership::Config,
    /// The same for their broadcast.
    pub pubsub: pubsub::Config,
    /// The same for their announcer, which by default they do without.
    pub discovery: Option<discovery::Config>,
    /// Whether they also keep lists of items, which takes the announcer.
    pub has_libraries: bool,
    /// How far back their clocks are set. A node's first epoch is its clock.
    pub clocks_behind: Duration,
    /// What the broadcast has done. Take it to start counting afresh.
    pub tally: Tally,
    /// How many bytes all nodes have sent, with an estimate for headers and handshakes.
    pub bytes_sent: usize,
    start: Instant,
    now: Instant,
    rng: Xoshiro256PlusPlus,
    nodes: Vec<Option<Node>>,
    numbers: BTreeMap<PeerId, usize>,
    network: Network,
    /// Until when each node takes no input.
    thaws: BTreeMap<usize, Instant>,
    /// When each text was last published.
    published: BTreeMap<Bytes, Instant>,
    /// By time, and then in the order of scheduling.
    agenda: BTreeMap<(Instant, u64), Due>,
    scheduled: u64,
    trace: blake3::Hasher,
}

impl Sim {
    /// An empty cluster. The seed is printed, so that a failure can be replayed.
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        println!("simulating with seed {seed}");
        Self::quietly(seed, conditions)
    }

    fn quietly(seed: u64, conditions: Conditions) -> Self {
        let now = Instant::now();
        Self {
            membership: membership::Config::default(),
            pubsub: pubsub::Config::default(),
            discovery: None,
            has_libraries: false,
            clocks_behind: Duration::ZERO,
            tally: Tally::default(),
            published: BTreeMap::new(),
            bytes_sent: 0,
            start: now,
            now,
            rng: SeedableRng::seed_from_u64(seed),
            nodes: Vec::new(),
            numbers: BTreeMap::new(),
            network: Network::new(conditions, seed),
            thaws: BTreeMap::new(),
            agenda: BTreeMap::new(),
            scheduled: 0,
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
            self.start(number, self.nodes[first].as_ref().map(|node| node.addr().clone()));
        }
    }

    /// Starts a node that is not running, with its key and none of its state.
    pub fn restart(&mut self, number: usize) {
        let start = self.rng.random_range(..self.nodes.len());
        let contact = self.nodes[start..].iter().chain(&self.nodes).flatten().next();
        self.start(number, contact.map(|node| node.addr().clone()));
    }

    fn start(&mut self, number: usize, contact: Option<PeerAddr>) {
        let epoch = (self.now - self.start).saturating_sub(self.clocks_behind).as_millis() as u64;
        let configs = (self.membership.clone(), self.pubsub.clone(), self.discovery.clone());
        let seed = self.rng.random();
        let mut node = Node::new(number, epoch, configs, seed, self.now);
        node.library = self.has_libraries.then(|| library::Library::new(seed));
        self.numbers.insert(node.addr().id(), number);
        self.nodes[number] = Some(node);
        self.network.start(number);
        self.input(number, |node, now| {
            node.change_items(&[], now);
            contact.iter().for_each(|at| node.join(at, now));
        });
    }

    /// Stops a node without a goodbye.
    pub fn crash(&mut self, number: usize) {
        self.crash_all([number]);
    }

    /// Stops these nodes at once.
    pub fn crash_all(&mut self, numbers: impl IntoIterator<Item = usize>) {
        let numbers = BTreeSet::from_iter(numbers);
        numbers.iter().for_each(|number| self.nodes[*number] = None);
        let broken = self.network.crash(&numbers);
        self.notice_later(broken);
    }

    /// Cuts these nodes off from the rest. An empty set heals the network.
    pub fn partition(&mut self, side: impl IntoIterator<Item = usize>) {
        let broken = self.network.partition(side.into_iter().collect());
        self.notice_later(broken);
    }

    /// From now on nothing that `from` sends reaches `to`.
    pub fn cut_one_way(&mut self, from: usize, to: usize) {
        let broken = self.network.cut_one_way(from, to);
        self.notice_later(Vec::from_iter(broken));
    }

    /// Stops a node for this long, so that to it the clock then jumps.
    pub fn freeze(&mut self, number: usize, time: Duration) {
        self.thaws.entry(number).or_insert(self.now + time);
    }

    /// Makes a node say goodbye and stop.
    pub fn leave(&mut self, number: usize) {
        self.input(number, |node, now| node.membership.handle_leave(now));
        self.run(Duration::from_millis(200));
        self.crash(number);
    }

    /// Gives a node a fault from now on. It need not have started.
    pub fn afflict(&mut self, number: usize, fault: Fault) {
        self.network.faults.insert(number, fault);
        if let Fault::Garbage(interval) = fault {
            let first = self.now + interval.mul_f64(self.rng.random());
            self.schedule(first, Due::Garbage(number));
        }
    }

    /// Has a node publish.
    pub fn publish(&mut self, number: usize, text: &str) {
        self.published.insert(text.to_owned().into(), self.now);
        self.input(number, |node, now| node.publish(text, now));
    }

    /// Lets this much time pass.
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), due) = next.remove_entry();
            self.now = time;
            self.thaws.retain(|_, thaw| time < *thaw);
            match due {
                Due::Packet(Packet { to: number, .. }) | Due::Timer(number)
                    if self.thaws.contains_key(&number) =>
                {
                    self.schedule(self.thaws[&number], due);
                }
                Due::Packet(packet) => self.deliver(packet),
                Due::Timer(number) => self.input(number, Node::wake),
                Due::Break(connection) => self.notice(connection),
                Due::Garbage(number) => self.send_garbage(number),
            }
        }
        self.now = end;
    }

    /// The nodes that are running, with their numbers.
    pub fn running(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.nodes.iter().enumerate().filter_map(|(number, node)| Some((number, node.as_ref()?)))
    }

    /// A hash of every message sent so far, with its time and its two ends.
    pub fn trace(&self) -> blake3::Hash {
        self.trace.finalize()
    }

    /// The receiver does what its driver would: it blames the sender, and closes the connection.
    fn send_garbage(&mut self, number: usize) {
        let Some(&Fault::Garbage(interval)) = self.network.faults.get(&number) else { return };
        self.schedule(self.now + interval, Due::Garbage(number));
        let Some(node) = &self.nodes[number] else { return };
        let (sender, victim) =
            (node.addr().id(), node.membership.neighbors().choose(&mut self.rng));
        if let Some(victim) = victim.map(|addr| self.numbers[&addr.id()])
            && let Some(connection) = self.network.connection(number, victim)
        {
            self.input(victim, |node, now| {
                node.membership.handle_conduct(sender, Conduct::Invalid, now)
            });
            self.notice(connection);
        }
    }

    fn deliver(&mut self, packet: Packet) {
        if self.network.carries(packet.connection, self.numbers[&packet.author]) {
            let to = packet.to;
            self.input(to, |node, now| node.receive(packet.author, packet.message, now));
        }
    }

    fn notice_later(&mut self, broken: Vec<network::ConnectionId>) {
        let time = self.now + self.network.conditions.idle_timeout;
        broken.into_iter().for_each(|connection| self.schedule(time, Due::Break(connection)));
    }

    fn notice(&mut self, connection: network::ConnectionId) {
        for (number, peer) in self.network.close(connection) {
            self.input(number, |node, now| node.lose(node::key(peer).id(), now));
        }
    }

    /// Gives a node an input, and carries out what it asks for.
    fn input(&mut self, number: usize, input: impl FnOnce(&mut Node, Instant)) {
        let Some(node) = &mut self.nodes[number] else { return };
        input(node, self.now);
        let (author, actions) = (node.addr().id(), node.poll(self.now));
        node.check_bounds();
        let mut replaced = Vec::new();
        for action in actions {
            match action {
                Action::WakeAt(time) => self.schedule(time.max(self.now), Due::Timer(number)),
                Action::Delivered(text) => {
                    self.tally.deliveries.push((number, self.now - self.published[&text]))
                }
                Action::Hops(hops) => self.tally.max_hops = self.tally.max_hops.max(hops),
                Action::Send(_, message)
                    if message.is_dropped_by(self.network.faults.get(&number)) => {}
                Action::Send(to, message) => {
                    self.tally.payloads += usize::from(message.has_payload());
                    let to = self.numbers[&to];
                    let route = self.network.route(number, to, message.service(), self.now);
                    replaced.extend(route.replaces);
                    if route.failed_dial {
                        self.schedule(
                            self.now + self.network.conditions.dial_timeout,
                            Due::Break(route.connection),
                        );
                    }
                    let (bytes, time) =
                        (cbor::encode(&message), (route.arrival - self.start).as_micros());
                    self.trace
                        .update(&time.to_le_bytes())
                        .update(&(number as u64).to_le_bytes())
                        .update(&(to as u64).to_le_bytes())
                        .update(&bytes);
                    self.bytes_sent += bytes.len()
                        + MESSAGE_OVERHEAD
                        + usize::from(route.takes_handshake) * HANDSHAKE_BYTES;
                    let packet = Packet { connection: route.connection, to, author, message };
                    self.schedule(route.arrival, Due::Packet(packet));
                }
            }
        }
        replaced.into_iter().for_each(|connection| self.notice(connection));
    }

    fn schedule(&mut self, time: Instant, due: Due) {
        self.scheduled += 1;
        self.agenda.insert((time, self.scheduled), due);
    }
}
