//! The network as the transport presents it: a message arrives in order, or its connection is lost.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use dunlin::identity::PeerId;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::node::Message;

/// QUIC's handshake and the proof of the secret.
const DIAL_TRIPS: u32 = 4;
/// A connection that was unused this long has been closed, and takes a new handshake.
const LINGER: Duration = Duration::from_secs(15);

/// What the network is like.
#[derive(Debug, Clone)]
pub struct Conditions {
    /// The one-way delay. Each connection draws its own.
    pub latency: RangeInclusive<Duration>,
    /// The chance that a packet is lost. It is then sent again, and holds up those behind it.
    pub loss: f64,
    /// How long it takes the transport to notice that a connection is broken.
    pub idle_timeout: Duration,
    /// How long it takes a dial to fail.
    pub dial_timeout: Duration,
}

impl Default for Conditions {
    fn default() -> Self {
        let latency = Duration::from_millis(5)..=Duration::from_millis(40);
        Self {
            latency,
            loss: 0.0,
            idle_timeout: Duration::from_secs(10),
            dial_timeout: Duration::from_secs(5),
        }
    }
}

/// What is wrong with one node.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// Its link adds this delay in each direction.
    Slow(Duration),
    /// Its link loses this share of the packets.
    Lossy(f64),
    /// It sends a neighbour something malformed this often.
    Garbage(Duration),
    /// It passes on nothing that others publish, neither whole nor as an advertisement.
    Mute,
    /// It advertises what others publish, and never sends it.
    Withholding,
    /// It is at a site that is this far from the rest, with the other nodes that are.
    Remote(Duration),
}

pub(super) type ConnectionId = u64;

pub(super) struct Packet {
    pub(super) connection: ConnectionId,
    pub(super) to: usize,
    pub(super) author: PeerId,
    pub(super) message: Message,
}

pub(super) struct Route {
    pub(super) connection: ConnectionId,
    pub(super) arrival: Instant,
    /// The connection is new, and the other end cannot be reached.
    pub(super) failed_dial: bool,
    pub(super) takes_handshake: bool,
    /// The connection that the other end still had to an earlier run of the sender.
    pub(super) replaces: Option<ConnectionId>,
}

struct Connection {
    /// Each end that knows of it, with its run and the other end.
    ends: Vec<(usize, u64, usize)>,
    intact: bool,
    /// The end whose packets no longer arrive.
    unheard: Option<usize>,
    latency: Duration,
    established: Instant,
    last_used: Option<Instant>,
    /// By sender and service, since each is a stream of its own.
    last_arrivals: BTreeMap<(usize, u8), Instant>,
}

pub(super) struct Network {
    pub(super) conditions: Conditions,
    pub(super) faults: BTreeMap<usize, Fault>,
    rng: Xoshiro256PlusPlus,
    /// The nodes that are running, each with a number that is new at every start.
    runs: BTreeMap<usize, u64>,
    cut_off: BTreeSet<usize>,
    /// The senders and receivers between which nothing arrives.
    pub(super) one_way_cuts: BTreeSet<(usize, usize)>,
    connections: BTreeMap<ConnectionId, Connection>,
    /// What a node uses to reach a peer.
    routes: BTreeMap<(usize, usize), ConnectionId>,
    counter: u64,
}

impl Network {
    pub(super) fn new(conditions: Conditions, seed: u64) -> Self {
        let (runs, cut_off, connections, routes) = Default::default();
        let rng = SeedableRng::seed_from_u64(!seed);
        Self {
            conditions,
            faults: BTreeMap::new(),
            rng,
            runs,
            cut_off,
            one_way_cuts: BTreeSet::new(),
            connections,
            routes,
            counter: 0,
        }
    }

    pub(super) fn start(&mut self, node: usize) {
        self.counter += 1;
        self.runs.insert(node, self.counter);
    }

    /// Returns the connections that this breaks.
    pub(super) fn crash(&mut self, nodes: &BTreeSet<usize>) -> Vec<ConnectionId> {
        self.runs.retain(|node, _| !nodes.contains(node));
        self.routes.retain(|(owner, _), _| !nodes.contains(owner));
        self.break_where(|a, b| nodes.contains(&a) || nodes.contains(&b))
    }

    /// Returns the connections that this breaks.
    pub(super) fn partition(&mut self, side: BTreeSet<usize>) -> Vec<ConnectionId> {
        let broken = self.break_where(|a, b| side.contains(&a) != side.contains(&b));
        self.cut_off = side;
        broken
    }

    /// Returns the connection that this breaks. It carries the other way until that is noticed.
    pub(super) fn cut_one_way(&mut self, from: usize, to: usize) -> Option<ConnectionId> {
        self.one_way_cuts.insert((from, to));
        let id = self.connection(from, to)?;
        self.connections.get_mut(&id)?.unheard.get_or_insert(from);
        Some(id)
    }

    pub(super) fn carries(&self, id: ConnectionId, from: usize) -> bool {
        self.is_intact(id) && self.connections[&id].unheard != Some(from)
    }

    pub(super) fn connection(&self, from: usize, to: usize) -> Option<ConnectionId> {
        self.routes.get(&(from, to)).copied()
    }

    fn is_intact(&self, id: ConnectionId) -> bool {
        self.connections.get(&id).is_some_and(|connection| connection.intact)
    }

    /// Dials if need be, and works out when a message arrives.
    pub(super) fn route(&mut self, from: usize, to: usize, service: u8, now: Instant) -> Route {
        let (mut failed_dial, mut replaces) = (false, None);
        let id = self.routes.get(&(from, to)).copied().unwrap_or_else(|| {
            let id = self.dial(from, to, now);
            failed_dial = !self.is_intact(id);
            if !failed_dial {
                replaces = self.routes.insert((to, from), id);
            }
            id
        });
        let connection = self.connections.get_mut(&id).expect("a route has its connection");
        let (mut latency, mut delivered) = (connection.latency, 1.0 - self.conditions.loss);
        let faults = [from, to].map(|node| self.faults.get(&node));
        for fault in faults.iter().flatten() {
            match **fault {
                Fault::Slow(delay) => latency += delay,
                Fault::Lossy(loss) => delivered *= 1.0 - loss,
                Fault::Remote(delay) if faults[0] != faults[1] => latency += delay,
                _ => {}
            }
        }
        let takes_handshake =
            connection.last_used.replace(now).is_none_or(|last| last + LINGER < now);
        if takes_handshake {
            connection.established = now + DIAL_TRIPS * latency;
        }
        let mut arrival = now.max(connection.established) + latency;
        let mut retransmit_after = 3 * latency;
        while !self.rng.random_bool(delivered) {
            arrival += retransmit_after;
            retransmit_after = (retransmit_after * 2).min(self.conditions.idle_timeout);
        }
        let last = connection.last_arrivals.entry((from, service)).or_insert(arrival);
        *last = arrival.max(*last);
        Route { connection: id, arrival: *last, failed_dial, takes_handshake, replaces }
    }

    /// Forgets a connection, and returns who is to be told that they lost whom.
    pub(super) fn close(&mut self, id: ConnectionId) -> Vec<(usize, usize)> {
        let ends = self.connections.remove(&id).map(|closed| closed.ends).unwrap_or_default();
        let living = ends.into_iter().filter(|(node, run, _)| self.runs.get(node) == Some(run));
        let told: Vec<_> = living.map(|(node, _, peer)| (node, peer)).collect();
        for pair in &told {
            if self.routes.get(pair) == Some(&id) {
                self.routes.remove(pair);
            }
        }
        told
    }

    fn dial(&mut self, from: usize, to: usize, now: Instant) -> ConnectionId {
        let same_side = self.cut_off.contains(&from) == self.cut_off.contains(&to);
        let is_cut = [(from, to), (to, from)].iter().any(|way| self.one_way_cuts.contains(way));
        let answered =
            self.runs.get(&to).filter(|_| same_side && !is_cut).map(|run| (to, *run, from));
        let latency = self.rng.random_range(self.conditions.latency.clone());
        let connection = Connection {
            ends: [(from, self.runs[&from], to)].into_iter().chain(answered).collect(),
            intact: answered.is_some(),
            unheard: None,
            latency,
            established: now,
            last_used: None,
            last_arrivals: BTreeMap::new(),
        };
        self.counter += 1;
        self.connections.insert(self.counter, connection);
        self.routes.insert((from, to), self.counter);
        self.counter
    }

    fn break_where(&mut self, is_cut: impl Fn(usize, usize) -> bool) -> Vec<ConnectionId> {
        let cut = self.connections.iter_mut().filter(|(_, connection)| {
            connection.intact && connection.ends.iter().any(|(a, _, b)| is_cut(*a, *b))
        });
        cut.map(|(id, connection)| {
            connection.intact = false;
            *id
        })
        .collect()
    }
}
