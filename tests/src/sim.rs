//! Many nodes in one thread, on virtual time. One seed gives one trace.
//!
//! Each node is the product's own membership and broadcast state machines, wired to each other as
//! their drivers wire them. Only the network is a model.

mod network;
mod node;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use dunlin::{
    identity::{PeerId, cbor},
    membership,
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

pub use self::{network::Conditions, node::Node};
use self::{
    network::{Network, Packet},
    node::Action,
};

enum Due {
    Packet(Packet),
    /// A node's deadline, unless it has set an earlier one since.
    Timer(usize),
    /// A broken connection is noticed.
    Break(network::ConnectionId),
}

/// A cluster and its network. Nodes are numbered from 0.
#[allow(missing_debug_implementations, reason = "it would print thousands of nodes")]
pub struct Sim {
    /// The settings of the nodes that start from now on.
    pub membership: membership::Config,
    /// How many messages with payloads have been sent.
    pub payloads_sent: usize,
    start: Instant,
    now: Instant,
    rng: Xoshiro256PlusPlus,
    nodes: Vec<Option<Node>>,
    numbers: BTreeMap<PeerId, usize>,
    network: Network,
    /// By time, and then in the order of scheduling.
    agenda: BTreeMap<(Instant, u64), Due>,
    scheduled: u64,
    trace: blake3::Hasher,
}

impl Sim {
    /// An empty cluster. The seed is printed, so that a failure can be replayed.
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        println!("simulating with seed {seed}");
        let now = Instant::now();
        Self {
            membership: membership::Config::default(),
            payloads_sent: 0,
            start: now,
            now,
            rng: SeedableRng::seed_from_u64(seed),
            nodes: Vec::new(),
            numbers: BTreeMap::new(),
            network: Network::new(conditions, seed),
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

    /// Starts a node that is not running, with its key and none of its state.
    pub fn restart(&mut self, number: usize) {
        let running: Vec<_> = self.running().map(|(_, node)| node.addr().clone()).collect();
        let contact =
            (!running.is_empty()).then(|| &running[self.rng.random_range(..running.len())]);
        let epoch = (self.now - self.start).as_millis() as u64;
        let node = Node::new(number, epoch, self.membership.clone(), self.rng.random(), self.now);
        self.numbers.insert(node.addr().id(), number);
        self.nodes[number] = Some(node);
        self.network.start(number);
        self.input(number, |node, now| contact.into_iter().for_each(|at| node.join(at, now)));
    }

    /// Stops a node without a goodbye.
    pub fn crash(&mut self, number: usize) {
        self.nodes[number] = None;
        let broken = self.network.crash(number);
        self.notice_later(broken);
    }

    /// Cuts these nodes off from the rest. An empty set heals the network.
    pub fn partition(&mut self, side: impl IntoIterator<Item = usize>) {
        let broken = self.network.partition(side.into_iter().collect());
        self.notice_later(broken);
    }

    /// Has a node publish.
    pub fn publish(&mut self, number: usize, text: &str) {
        self.input(number, |node, now| node.publish(text, now));
    }

    /// Lets this much time pass.
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), due) = next.remove_entry();
            self.now = time;
            match due {
                Due::Packet(packet) => self.deliver(packet),
                Due::Timer(number) => self.input(number, Node::wake),
                Due::Break(connection) => self.notice(connection),
            }
        }
        self.now = end;
    }

    /// The nodes that are running, with their numbers.
    pub fn running(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.nodes.iter().enumerate().filter_map(|(number, node)| Some((number, node.as_ref()?)))
    }

    /// A hash of every message delivered so far, with its time and its two ends.
    pub fn trace(&self) -> blake3::Hash {
        self.trace.finalize()
    }

    /// Checks that the running nodes are one overlay, in which each is its neighbours' neighbour.
    pub fn check_overlay(&self) -> anyhow::Result<()> {
        let view = |node: &Node| -> BTreeSet<_> {
            node.membership.neighbors().map(|peer| self.numbers[&peer.id()]).collect()
        };
        let views: BTreeMap<_, _> = self.running().map(|(at, node)| (at, view(node))).collect();
        let mut reached: BTreeSet<_> = views.keys().take(1).collect();
        let mut frontier = Vec::from_iter(reached.clone());
        while let Some(number) = frontier.pop() {
            anyhow::ensure!(views[number].len() <= self.membership.overlay.active_view);
            for peer in &views[number] {
                let is_mutual = views.get(peer).is_some_and(|back| back.contains(number));
                anyhow::ensure!(is_mutual, "{number} has {peer} as a neighbour, but not in return");
                frontier.extend(reached.insert(peer).then_some(peer));
            }
        }
        anyhow::ensure!(
            reached.len() == views.len(),
            "{} of {} connect",
            reached.len(),
            views.len()
        );
        Ok(())
    }

    fn deliver(&mut self, packet: Packet) {
        if self.network.is_intact(packet.connection) {
            let (time, from, to) = ((self.now - self.start).as_micros(), packet.from, packet.to);
            self.trace.update(&cbor::encode(&(time as u64, from, to, &packet.message)));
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
        let mut replaced = Vec::new();
        for action in actions {
            match action {
                Action::WakeAt(time) => self.schedule(time.max(self.now), Due::Timer(number)),
                Action::Send(to, message) => {
                    self.payloads_sent += usize::from(message.has_payload());
                    let to = self.numbers[&to];
                    let route = self.network.route(number, to, message.service(), self.now);
                    replaced.extend(route.replaces);
                    self.notice_later(Vec::from_iter(
                        route.failed_dial.then_some(route.connection),
                    ));
                    let packet =
                        Packet { connection: route.connection, from: number, to, author, message };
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
