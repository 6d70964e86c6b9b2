//! The real swarm state machines on links of limited bandwidth.
//!
//! Time moves in ticks. Small messages only suffer a delay, and their bytes are charged to the
//! sender's uplink afterwards. Answers with chunks queue up for each pair of nodes, and each such
//! queue is a *flow*. In each tick the flows share the uplink at one end and the downlink at the
//! other evenly, and what one flow cannot use goes to the others.
//!
//! The sources have the lowest numbers, and the receivers follow. Every receiver first gets the
//! manifest from node 0.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    ops::Range,
    time::{Duration, Instant},
};

use dunlin::{
    identity::{PeerId, cbor},
    transfer::internal::proto::{
        Action, ChunkRequest, Holder, Message, Patience, RequestId, Swarm,
    },
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

/// A download's wait and its time-out for a request, as a node has them by default.
const PATIENCE: Duration = Duration::from_secs(120);
const TICK: Duration = Duration::from_millis(5);
/// One-way delays are from one tick to this many.
const MAX_DELAY_TICKS: usize = 8;
/// What a link carries in a tick, in each direction: 50 Mbit/s.
const LINK_BYTES_PER_TICK: usize = 31_250;
/// How often in one tick the capacity that flows left unused is shared out.
const SHARING_ROUNDS: usize = 3;
/// What a message costs beside its own CBOR: the item's id and hash, and the packet's headers.
const MESSAGE_OVERHEAD: usize = 150;
/// The bytes that each chunk adds to the manifest.
const MANIFEST_BYTES_PER_CHUNK: usize = 38;
/// The bytes that each chunk adds to a request.
const REQUEST_BYTES_PER_CHUNK: usize = 3;
/// The lengths of chunks, about as FastCDC cuts them.
const CHUNK_LENGTHS: Range<usize> = (256 << 10)..(384 << 10);
const MEAN_CHUNK_LENGTH: usize = (CHUNK_LENGTHS.start + CHUNK_LENGTHS.end) / 2;
/// The ticks until all have heard who is downloading, or that a member has left.
const GOSSIP_TICKS: usize = 80;
/// When a run is given up, as a multiple of the time that one copy takes.
const TIME_LIMIT: f64 = 10.0;

/// How a member that has all the content behaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// It serves correctly, and stays.
    Sound,
    /// It leaves as soon as each chunk is with some receiver.
    Leaving,
    /// Its uplink is a thousandth of the others'.
    Crawling,
    /// All its bytes are wrong.
    Lying,
}

/// How a download went. Times are multiples of what one copy takes on a link.
#[derive(Debug)]
pub struct Report {
    /// When each receiver finished, in rising order. One that took longer than 10 is left out.
    pub times: Vec<f64>,
    /// When a source left, if one did.
    pub left: Option<f64>,
    /// How many copies the sources sent.
    pub from_sources: f64,
    /// The share of all bytes that were not a chunk's first arrival.
    pub overhead: f64,
}

enum Packet {
    Message(Message),
    Request(ChunkRequest),
    Cancel(RequestId),
    /// The last byte of an answer.
    Answer(Answer),
    Refusal(RequestId),
}

enum Answer {
    Manifest,
    /// The chunks that this request asked for.
    Chunks(ChunkRequest),
}

struct InFlight {
    from: usize,
    to: usize,
    packet: Packet,
}

/// An answer that has not been sent in full.
struct Upload {
    answer: Answer,
    bytes_left: usize,
}

/// What one node has yet to send to another, in order.
type Flow = VecDeque<Upload>;

#[derive(Default)]
struct Member {
    swarm: Swarm,
    /// The node that each of this member's open requests went to.
    open_requests: HashMap<RequestId, usize>,
    /// The bytes of small messages that have yet to be charged to the uplink.
    uncharged_bytes: usize,
    bytes_sent: usize,
}

/// What is left of one uplink or downlink in the current tick.
#[derive(Clone)]
struct Capacity {
    bytes: usize,
    /// How many flows have yet to take their share in the current round.
    flows: usize,
}

impl Capacity {
    fn new(bytes: usize) -> Self {
        Self { bytes, flows: 0 }
    }

    fn fair_share(&self) -> usize {
        self.bytes.div_ceil(self.flows)
    }

    /// One flow takes its turn, and uses this much.
    fn take(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.flows -= 1;
    }
}

/// One download by many receivers.
struct SwarmSim {
    sources: Vec<Source>,
    members: Vec<Member>,
    chunk_lengths: Vec<usize>,
    /// The packets on their way. Those that arrive in tick `t` are at `t` modulo the length.
    in_flight: Vec<Vec<InFlight>>,
    /// By sender and receiver.
    flows: BTreeMap<(usize, usize), Flow>,
    /// For each chunk, whether some receiver has it.
    has_spread: Vec<bool>,
    /// The tick in which the [`Source::Leaving`] left.
    left_at: Option<usize>,
    seed: u64,
    start: Instant,
    tick: usize,
}

/// Has all `receivers` ask for `bytes` of content in the same instant.
pub fn run(seed: u64, sources: &[Source], receivers: usize, bytes: usize) -> Report {
    println!("simulating a swarm with seed {seed}");
    let mut sim = SwarmSim::new(seed, sources, receivers, bytes);
    let size: usize = sim.chunk_lengths.iter().sum();
    let copy_times = |ticks: usize| (ticks * LINK_BYTES_PER_TICK) as f64 / size as f64;

    let mut times = Vec::new();
    while times.len() < receivers && copy_times(sim.tick) < TIME_LIMIT {
        let finished = sim.step();
        times.extend(std::iter::repeat_n(copy_times(sim.tick), finished));
    }

    let copies_sent = |members: &[Member]| {
        let bytes: usize = members.iter().map(|member| member.bytes_sent).sum();
        bytes as f64 / size as f64
    };
    Report {
        times,
        left: sim.left_at.map(copy_times),
        from_sources: copies_sent(&sim.members[..sources.len()]),
        overhead: 1.0 - receivers as f64 / copies_sent(&sim.members),
    }
}

impl SwarmSim {
    fn new(seed: u64, sources: &[Source], receivers: usize, bytes: usize) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let chunk_count = bytes / MEAN_CHUNK_LENGTH;
        let chunk_lengths = (0..chunk_count).map(|_| rng.random_range(CHUNK_LENGTHS)).collect();

        let member_count = sources.len() + receivers;
        let mut flows = BTreeMap::new();
        for receiver in sources.len()..member_count {
            let bytes_left = chunk_count * MANIFEST_BYTES_PER_CHUNK;
            flows.insert(
                (0, receiver),
                Flow::from([Upload { answer: Answer::Manifest, bytes_left }]),
            );
        }

        Self {
            sources: sources.to_vec(),
            members: (0..member_count).map(|_| Member::default()).collect(),
            chunk_lengths,
            in_flight: (0..=MAX_DELAY_TICKS).map(|_| Vec::new()).collect(),
            flows,
            has_spread: vec![false; chunk_count],
            left_at: None,
            seed,
            start: Instant::now(),
            tick: 0,
        }
    }

    /// Runs one tick, and returns how many receivers finished in it.
    fn step(&mut self) -> usize {
        self.tick += 1;
        let now = self.start + TICK * self.tick as u32;

        let finished = self.deliver_arrivals(now);
        if self.sources.contains(&Source::Leaving) && !self.has_spread.contains(&false) {
            self.left_at.get_or_insert(self.tick);
        }

        let hear_of_receivers = self.tick == GOSSIP_TICKS;
        let hear_of_leaving = self.left_at.is_some_and(|left| self.tick == left + GOSSIP_TICKS);
        for node in self.sources.len()..self.members.len() {
            if hear_of_receivers || hear_of_leaving {
                self.tell_holders(node, now);
            }
            let swarm = &mut self.members[node].swarm;
            if swarm.poll_timeout().is_some_and(|due| due <= now) {
                swarm.handle_timeout(now);
                self.poll(node, now);
            }
        }

        self.transmit();
        finished
    }

    /// Delivers the packets that arrive in this tick, and returns how many receivers they finished.
    fn deliver_arrivals(&mut self, now: Instant) -> usize {
        let slot = self.tick % self.in_flight.len();
        let mut finished = 0;
        for InFlight { from, to, packet } in std::mem::take(&mut self.in_flight[slot]) {
            if self.has_left(to) {
                continue;
            }

            let was_done = self.members[to].swarm.is_done();
            self.deliver(from, to, packet, now);
            if !was_done && self.members[to].swarm.is_done() {
                finished += 1;
            }
            self.poll(to, now);
        }
        finished
    }

    fn deliver(&mut self, from: usize, to: usize, packet: Packet, now: Instant) {
        let Member { swarm, open_requests, .. } = &mut self.members[to];
        match packet {
            Packet::Message(message) => swarm.handle_message(peer_id(from), message, now),
            Packet::Request(request) => {
                if swarm.handle_ask(peer_id(from), &request.chunks, now) {
                    let lengths = request.chunks.iter().map(|chunk| self.chunk_lengths[*chunk]);
                    let bytes_left = lengths.sum();
                    let upload = Upload { answer: Answer::Chunks(request), bytes_left };
                    self.flows.entry((to, from)).or_default().push_back(upload);
                } else {
                    self.send(to, from, Packet::Refusal(request.id), 0);
                }
            }
            Packet::Refusal(request) => swarm.handle_failure(request, "it refused", now),
            Packet::Cancel(cancelled) => {
                let flow = self.flows.entry((to, from)).or_default();
                flow.retain(|upload| match &upload.answer {
                    Answer::Chunks(request) => request.id != cancelled,
                    Answer::Manifest => true,
                });
            }
            Packet::Answer(Answer::Manifest) => {
                let missing: Vec<usize> = (0..self.chunk_lengths.len()).collect();
                let seed = self.seed << 32 | to as u64;
                swarm.handle_start(0, Patience::new(PATIENCE, PATIENCE), now);
                swarm.handle_stage(self.chunk_lengths.clone(), &missing, seed, now);
                self.tell_holders(to, now);
            }
            Packet::Answer(Answer::Chunks(ChunkRequest { id, chunks, .. })) => {
                open_requests.remove(&id);
                let is_lie = self.sources.get(from) == Some(&Source::Lying);
                let wrong: &[usize] = if is_lie { &chunks } else { &[] };
                if swarm.handle_answer(id, wrong, now) > 0 {
                    for chunk in chunks {
                        self.has_spread[chunk] = true;
                    }
                }
            }
        }
    }

    /// Tells a receiver who holds the content, nearest first, as the registry would rank them.
    fn tell_holders(&mut self, node: usize, now: Instant) {
        // At first only the sources are known to hold anything.
        let known = if self.tick < GOSSIP_TICKS { self.sources.len() } else { self.members.len() };
        let mut others: Vec<usize> =
            (0..known).filter(|other| *other != node && !self.has_left(*other)).collect();
        others.sort_by_key(|other| self.distance(node, *other));

        let mut holders = Vec::new();
        for other in others {
            let is_complete = other < self.sources.len();
            let mut holder = Holder::new(peer_id(other), is_complete);
            holder.ping = TICK * 2 * self.delay(node, other) as u32;
            holders.push(holder);
        }
        self.members[node].swarm.handle_holders(holders, now);
        self.poll(node, now);
    }

    /// Sends whatever a node's machine wants sent.
    fn poll(&mut self, node: usize, now: Instant) {
        while let Some(action) = self.members[node].swarm.poll_action() {
            if let Action::Cancel(request) = action
                && let Some(peer) = self.members[node].open_requests.remove(&request)
            {
                self.send(node, peer, Packet::Cancel(request), 0);
            }
        }

        while let Some((peer, message)) = self.members[node].swarm.poll_message() {
            let bytes = cbor::encode(&message).len();
            self.send(node, number_of(peer), Packet::Message(message), bytes);
        }

        while let Some(request) = self.members[node].swarm.poll_request(usize::MAX, now) {
            let peer = number_of(request.peer);
            let bytes = REQUEST_BYTES_PER_CHUNK * request.chunks.len();
            self.members[node].open_requests.insert(request.id, peer);
            self.send(node, peer, Packet::Request(request), bytes);
        }
    }

    /// Sends a small packet with a body of `bytes`. It does not wait for the uplink.
    fn send(&mut self, from: usize, to: usize, packet: Packet, bytes: usize) {
        let sender = &mut self.members[from];
        sender.uncharged_bytes += MESSAGE_OVERHEAD + bytes;
        sender.bytes_sent += MESSAGE_OVERHEAD + bytes;

        let slot = (self.tick + self.delay(from, to)) % self.in_flight.len();
        self.in_flight[slot].push(InFlight { from, to, packet });
    }

    /// Moves one tick's worth of bytes along the flows.
    fn transmit(&mut self) {
        // The flows are taken out of `self` for a moment, since finishing an upload calls `send`.
        let mut flows = std::mem::take(&mut self.flows);
        flows.retain(|(from, _), flow| !flow.is_empty() && !self.has_left(*from));

        let count = self.members.len();
        let mut uplinks: Vec<Capacity> = (0..count).map(|node| self.charge_uplink(node)).collect();
        let mut downlinks = vec![Capacity::new(LINK_BYTES_PER_TICK); count];

        let mut active: Vec<_> = flows.iter_mut().map(|(ends, flow)| (*ends, flow)).collect();
        for _ in 0..SHARING_ROUNDS {
            active.retain(|((from, to), flow)| {
                uplinks[*from].bytes > 0 && downlinks[*to].bytes > 0 && !flow.is_empty()
            });
            for ((from, to), _) in &active {
                uplinks[*from].flows += 1;
                downlinks[*to].flows += 1;
            }

            for ((from, to), flow) in &mut active {
                let share = uplinks[*from].fair_share().min(downlinks[*to].fair_share());
                let bytes = self.upload(*from, *to, flow, share);
                uplinks[*from].take(bytes);
                downlinks[*to].take(bytes);
            }
        }
        self.flows = flows;
    }

    /// Charges a node's small messages to its uplink, and returns what that leaves in this tick.
    fn charge_uplink(&mut self, node: usize) -> Capacity {
        let bytes = match self.sources.get(node) {
            Some(Source::Crawling) => LINK_BYTES_PER_TICK / 1000,
            _ => LINK_BYTES_PER_TICK,
        };

        let member = &mut self.members[node];
        let charged = bytes.min(member.uncharged_bytes);
        member.uncharged_bytes -= charged;
        Capacity::new(bytes - charged)
    }

    /// Sends up to `share` bytes of the first upload of `flow`, and returns how many it sent.
    fn upload(&mut self, from: usize, to: usize, flow: &mut Flow, share: usize) -> usize {
        let bytes = share.min(flow[0].bytes_left);
        flow[0].bytes_left -= bytes;
        self.members[from].bytes_sent += bytes;

        if let Some(done) = flow.pop_front_if(|upload| upload.bytes_left == 0) {
            self.send(from, to, Packet::Answer(done.answer), 0);
        }
        bytes
    }

    fn has_left(&self, node: usize) -> bool {
        self.left_at.is_some() && self.sources.get(node) == Some(&Source::Leaving)
    }

    /// The one-way delay between two nodes, in ticks.
    fn delay(&self, a: usize, b: usize) -> usize {
        1 + ((usize::from(self.distance(a, b)) * MAX_DELAY_TICKS) >> u16::BITS)
    }

    /// A random number that is fixed for each seed and pair of nodes, whichever of them asks.
    fn distance(&self, a: usize, b: usize) -> u16 {
        let pair = (a.min(b) << 20 | a.max(b)) as u64;
        Xoshiro256PlusPlus::seed_from_u64(self.seed << 40 | pair).random()
    }
}

/// Nothing is signed here, so an id need not be a key, and simply holds the node's number.
fn peer_id(node: usize) -> PeerId {
    let mut bytes = [0; 32];
    bytes[..4].copy_from_slice(&(node as u32).to_le_bytes());
    PeerId::from_bytes(bytes)
}

fn number_of(peer: PeerId) -> usize {
    let bytes = peer.as_bytes().first_chunk().expect("an id has more than four bytes");
    u32::from_le_bytes(*bytes) as usize
}
