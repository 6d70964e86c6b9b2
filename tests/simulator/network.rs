//! The network as the transport presents it: a message arrives in order, or its connection is lost.
//!
//! The model holds no messages. It says when one would arrive and whether its connection still
//! carries it, and the simulation does the rest. It has delay and loss, but no limit on bandwidth.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

/// The one-way trips that QUIC's handshake and the proof of the secret take.
const HANDSHAKE_TRIPS: u32 = 4;
/// After how many one-way delays a lost packet is first sent again.
const RETRANSMIT_TRIPS: u32 = 3;
/// The transport closes a connection that was unused this long, so it needs a new handshake.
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
        Self {
            latency: Duration::from_millis(5)..=Duration::from_millis(40),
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
    /// It is at a remote site, which adds this delay. Nodes with the same delay share a site, and
    /// have no added delay among themselves.
    Remote(Duration),
}

pub(super) type ConnectionId = u64;
/// Tells one start of a node from the next.
type RunId = u64;

/// Each service has a stream of its own on a connection, so a lost packet holds up only its service.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Service {
    Membership,
    PubSub,
    Library,
}

/// How one message travels.
pub(super) struct Route {
    pub(super) connection: ConnectionId,
    pub(super) arrival: Instant,
    /// The connection is new, and the other end cannot be reached.
    pub(super) dial_failed: bool,
    pub(super) needs_handshake: bool,
    /// The connection is new, and takes the place of one that the other end still had, such as one
    /// to an earlier run of the sender.
    pub(super) replaces: Option<ConnectionId>,
}

/// One end of a connection.
pub(super) struct End {
    pub(super) node: usize,
    /// The node at the other end.
    pub(super) peer: usize,
    /// The run of `node` that has the connection.
    run: RunId,
}

struct Connection {
    /// The ends that know of it. After a failed dial, that is only the dialler.
    ends: Vec<End>,
    /// A connection that is not intact carries nothing, though its ends have yet to notice.
    intact: bool,
    /// The end whose packets a one-way cut drops.
    cut_sender: Option<usize>,
    latency: Duration,
    handshake_done_at: Instant,
    last_used: Option<Instant>,
    /// When the latest message of each sender and service arrives.
    last_arrivals: BTreeMap<(usize, Service), Instant>,
}

pub(super) struct Network {
    conditions: Conditions,
    faults: BTreeMap<usize, Fault>,
    rng: Xoshiro256PlusPlus,
    /// The current run of each node that is running.
    runs: BTreeMap<usize, RunId>,
    /// The nodes on one side of the partition. It is empty if there is none.
    cut_off: BTreeSet<usize>,
    /// The senders and receivers between which nothing arrives.
    one_way_cuts: BTreeSet<(usize, usize)>,
    connections: BTreeMap<ConnectionId, Connection>,
    /// The connection that a node uses to reach a peer, by node and peer.
    in_use: BTreeMap<(usize, usize), ConnectionId>,
    last_run: RunId,
    last_connection: ConnectionId,
}

impl Network {
    pub(super) fn new(conditions: Conditions, seed: u64) -> Self {
        Self {
            conditions,
            faults: BTreeMap::new(),
            // The simulation's own generator has the plain seed, and the two must not draw alike.
            rng: SeedableRng::seed_from_u64(!seed),
            runs: BTreeMap::new(),
            cut_off: BTreeSet::new(),
            one_way_cuts: BTreeSet::new(),
            connections: BTreeMap::new(),
            in_use: BTreeMap::new(),
            last_run: 0,
            last_connection: 0,
        }
    }

    pub(super) fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    pub(super) fn fault(&self, node: usize) -> Option<Fault> {
        self.faults.get(&node).copied()
    }

    pub(super) fn set_fault(&mut self, node: usize, fault: Fault) {
        self.faults.insert(node, fault);
    }

    /// Begins a new run of `node`.
    pub(super) fn start(&mut self, node: usize) {
        self.last_run += 1;
        self.runs.insert(node, self.last_run);
    }

    /// Ends the runs of `nodes`, and returns the connections that this breaks.
    pub(super) fn crash(&mut self, nodes: &BTreeSet<usize>) -> Vec<ConnectionId> {
        self.runs.retain(|node, _| !nodes.contains(node));
        // Only the crashed ends forget their connections. Their peers go on sending into them.
        self.in_use.retain(|(node, _), _| !nodes.contains(node));
        self.break_where(|a, b| nodes.contains(&a) || nodes.contains(&b))
    }

    /// Cuts `side` off from the rest, and returns the connections that this breaks.
    pub(super) fn partition(&mut self, side: BTreeSet<usize>) -> Vec<ConnectionId> {
        let broken = self.break_where(|a, b| side.contains(&a) != side.contains(&b));
        self.cut_off = side;
        broken
    }

    /// Drops what `from` sends to `to`, and returns the connection that this breaks. That connection
    /// still works in the other direction, until it is closed.
    pub(super) fn cut_one_way(&mut self, from: usize, to: usize) -> Option<ConnectionId> {
        self.one_way_cuts.insert((from, to));
        let id = self.connection(from, to)?;
        self.connections.get_mut(&id)?.cut_sender.get_or_insert(from);
        Some(id)
    }

    /// Ends the partition, the one-way cuts and the faults. Broken connections stay broken.
    pub(super) fn heal(&mut self) {
        self.cut_off.clear();
        self.one_way_cuts.clear();
        self.faults.clear();
    }

    /// Whether a connection still carries what `from` sends.
    pub(super) fn carries(&self, id: ConnectionId, from: usize) -> bool {
        let Some(connection) = self.connections.get(&id) else { return false };
        connection.intact && connection.cut_sender != Some(from)
    }

    /// The connection that `from` uses to reach `to`, whether or not it is intact.
    pub(super) fn connection(&self, from: usize, to: usize) -> Option<ConnectionId> {
        self.in_use.get(&(from, to)).copied()
    }

    /// Dials if need be, and works out when a message arrives.
    pub(super) fn route(
        &mut self,
        from: usize,
        to: usize,
        service: Service,
        now: Instant,
    ) -> Route {
        let mut dial_failed = false;
        let mut replaces = None;
        let id = match self.connection(from, to) {
            Some(id) => id,
            None => {
                let id = self.dial(from, to, now);
                if self.connections[&id].intact {
                    replaces = self.in_use.insert((to, from), id);
                } else {
                    dial_failed = true;
                }
                id
            }
        };

        let latency = self.connections[&id].latency + self.added_latency(from, to);
        let retransmission = self.draw_retransmission_time(from, to, latency);
        let connection = self.connections.get_mut(&id).expect("a connection in use exists");

        // An idle connection is not really closed here. Its next message just pays for a handshake.
        let needs_handshake = connection.last_used.is_none_or(|last| last + LINGER < now);
        connection.last_used = Some(now);
        if needs_handshake {
            connection.handshake_done_at = now + HANDSHAKE_TRIPS * latency;
        }

        // A stream is ordered, so a message cannot overtake the one before it.
        let earliest = now.max(connection.handshake_done_at) + latency + retransmission;
        let last_arrival = connection.last_arrivals.entry((from, service)).or_insert(earliest);
        *last_arrival = earliest.max(*last_arrival);

        Route { connection: id, arrival: *last_arrival, dial_failed, needs_handshake, replaces }
    }

    /// The one-way delay that the faults of two nodes add between them.
    fn added_latency(&self, a: usize, b: usize) -> Duration {
        let faults = [self.fault(a), self.fault(b)];
        let same_site = faults[0] == faults[1];

        let mut added = Duration::ZERO;
        for fault in faults {
            match fault {
                Some(Fault::Slow(delay)) => added += delay,
                Some(Fault::Remote(delay)) if !same_site => added += delay,
                _ => {}
            }
        }
        added
    }

    /// Draws how often a packet is lost, and returns the time that sending it again takes.
    fn draw_retransmission_time(&mut self, from: usize, to: usize, latency: Duration) -> Duration {
        let mut chance_to_arrive = 1.0 - self.conditions.loss;
        for node in [from, to] {
            if let Some(Fault::Lossy(loss)) = self.fault(node) {
                chance_to_arrive *= 1.0 - loss;
            }
        }

        // As in QUIC, the timeout doubles with each loss.
        let mut total = Duration::ZERO;
        let mut timeout = RETRANSMIT_TRIPS * latency;
        while !self.rng.random_bool(chance_to_arrive) {
            total += timeout;
            timeout = (timeout * 2).min(self.conditions.idle_timeout);
        }
        total
    }

    /// Forgets a connection, and returns the ends that are to be told.
    pub(super) fn close(&mut self, id: ConnectionId) -> Vec<End> {
        let Some(Connection { mut ends, .. }) = self.connections.remove(&id) else {
            return Vec::new();
        };

        // A node that has restarted knows nothing of its earlier run's connections.
        ends.retain(|end| self.runs.get(&end.node) == Some(&end.run));
        for end in &ends {
            // The end may have a newer connection to that peer, which stays.
            if self.connection(end.node, end.peer) == Some(id) {
                self.in_use.remove(&(end.node, end.peer));
            }
        }
        ends
    }

    /// Makes a connection for `from`. It is intact only if `to` runs and can be reached.
    fn dial(&mut self, from: usize, to: usize, now: Instant) -> ConnectionId {
        let mut connection = Connection {
            ends: vec![End { node: from, peer: to, run: self.runs[&from] }],
            intact: false,
            cut_sender: None,
            latency: self.rng.random_range(self.conditions.latency.clone()),
            handshake_done_at: now,
            last_used: None,
            last_arrivals: BTreeMap::new(),
        };
        if let Some(&run) = self.runs.get(&to)
            && self.can_handshake(from, to)
        {
            connection.ends.push(End { node: to, peer: from, run });
            connection.intact = true;
        }

        self.last_connection += 1;
        self.connections.insert(self.last_connection, connection);
        self.in_use.insert((from, to), self.last_connection);
        self.last_connection
    }

    /// Whether packets get through in both directions.
    fn can_handshake(&self, a: usize, b: usize) -> bool {
        let same_side = self.cut_off.contains(&a) == self.cut_off.contains(&b);
        same_side && !self.one_way_cuts.contains(&(a, b)) && !self.one_way_cuts.contains(&(b, a))
    }

    /// Breaks the intact connections between nodes for which `is_cut` holds, and returns them.
    fn break_where(&mut self, is_cut: impl Fn(usize, usize) -> bool) -> Vec<ConnectionId> {
        let mut broken = Vec::new();
        for (&id, connection) in &mut self.connections {
            if connection.intact && connection.ends.iter().any(|end| is_cut(end.node, end.peer)) {
                connection.intact = false;
                broken.push(id);
            }
        }
        broken
    }
}
