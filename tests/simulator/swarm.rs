//! The real swarm state machines on links of limited bandwidth.
//!
//! Time moves in ticks. In each, the connections that have an answer to send share the uplink at
//! one end and the downlink at the other evenly, and what one cannot use goes to the others.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::{Duration, Instant},
};

use dunlin::{
    identity::{PeerId, cbor},
    library::proto::{Holder, Message, Request, RequestId, Swarm, Verdict},
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

const TICK: Duration = Duration::from_millis(5);
/// One-way delays are from one tick to this many.
const MAX_DELAY: usize = 8;
/// What a link carries in a tick: 50 Mbit/s.
const LINK: usize = 31_250;
/// What a message costs beside its own CBOR: the item's id and hash, and the packet's headers.
const OVERHEAD: usize = 150;
/// A chunk's share of the manifest.
const MANIFEST_BYTES: usize = 38;
/// The ticks until all have heard who is downloading, or that a member has left.
const NEWS: usize = 80;

/// How a member that has all the content behaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// It does as it should.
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
    /// When each receiver had all, in rising order. One that has not after 10 is missing.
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
    Ask(Request),
    Cancel(RequestId),
    /// With no request, it is the manifest.
    Answer(Option<Request>),
    Refusal(RequestId),
}

/// What one node has yet to send to another, each answer with the bytes that are left of it.
type Answers = VecDeque<(Option<Request>, usize)>;

struct Room {
    sources: Vec<Source>,
    lengths: Vec<usize>,
    swarms: Vec<Swarm>,
    asked: Vec<HashMap<RequestId, usize>>,
    /// By the tick of arrival, modulo their number.
    wires: Vec<Vec<(usize, usize, Packet)>>,
    answers: BTreeMap<(usize, usize), Answers>,
    /// What messages have taken of each uplink, and is yet to be paid.
    debts: Vec<usize>,
    sent: Vec<usize>,
    is_spread: Vec<bool>,
    left: Option<usize>,
    seed: u64,
    start: Instant,
    tick: usize,
}

/// All `receivers` ask for `bytes` of content in the same instant.
pub fn run(seed: u64, sources: &[Source], receivers: usize, bytes: usize) -> Report {
    println!("simulating a swarm with seed {seed}");
    let mut room = Room::new(seed, sources, receivers, bytes);
    let size: usize = room.lengths.iter().sum();
    let copies = |ticks: usize| (ticks * LINK) as f64 / size as f64;
    let mut times = Vec::new();
    while times.len() < receivers && copies(room.tick) < 10.0 {
        times.extend((0..room.step()).map(|_| copies(room.tick)));
    }
    let sent = |nodes: &[usize]| nodes.iter().sum::<usize>() as f64 / size as f64;
    Report {
        times,
        left: room.left.map(copies),
        from_sources: sent(&room.sent[..sources.len()]),
        overhead: 1.0 - receivers as f64 / sent(&room.sent),
    }
}

impl Room {
    fn new(seed: u64, sources: &[Source], receivers: usize, bytes: usize) -> Self {
        let (mut rng, count) = (Xoshiro256PlusPlus::seed_from_u64(seed), sources.len() + receivers);
        // About as FastCDC cuts.
        let mut length = || rng.random_range(256 << 10..384 << 10);
        let lengths = Vec::from_iter((0..bytes / (320 << 10)).map(|_| length()));
        let manifest = || Answers::from([(None, lengths.len() * MANIFEST_BYTES)]);
        Self {
            sources: sources.to_vec(),
            swarms: (0..count).map(|_| Swarm::default()).collect(),
            asked: vec![HashMap::new(); count],
            wires: (0..=MAX_DELAY).map(|_| Vec::new()).collect(),
            answers: (sources.len()..count).map(|node| ((0, node), manifest())).collect(),
            debts: vec![0; count],
            sent: vec![0; count],
            is_spread: vec![false; lengths.len()],
            left: None,
            lengths,
            seed,
            start: Instant::now(),
            tick: 0,
        }
    }

    /// Returns how many receivers finished.
    fn step(&mut self) -> usize {
        self.tick += 1;
        let (now, slot) = (self.start + TICK * self.tick as u32, self.tick % self.wires.len());
        let mut finished = 0;
        for (from, to, packet) in std::mem::take(&mut self.wires[slot]) {
            if !self.has_left(to) {
                let was_done = self.swarms[to].is_done();
                self.deliver(from, to, packet, now);
                finished += usize::from(!was_done && self.swarms[to].is_done());
                self.poll(to, now);
            }
        }
        if self.sources.contains(&Source::Leaving) && !self.is_spread.contains(&false) {
            self.left.get_or_insert(self.tick);
        }
        let has_news = self.tick == NEWS || self.left.is_some_and(|left| self.tick == left + NEWS);
        for node in self.sources.len()..self.swarms.len() {
            if has_news {
                self.tell_holders(node, now);
            }
            if self.swarms[node].poll_timeout().is_some_and(|due| due <= now) {
                self.swarms[node].handle_timeout(now);
                self.poll(node, now);
            }
        }
        self.transmit();
        finished
    }

    fn deliver(&mut self, from: usize, to: usize, packet: Packet, now: Instant) {
        let swarm = &mut self.swarms[to];
        match packet {
            Packet::Message(message) => swarm.handle_message(id(from), message, now),
            Packet::Ask(request) if swarm.handle_ask(id(from), &request.chunks, now) => {
                let bytes = request.chunks.iter().map(|chunk| self.lengths[*chunk]).sum();
                self.answers.entry((to, from)).or_default().push_back((Some(request), bytes));
            }
            Packet::Ask(request) => self.send(to, from, Packet::Refusal(request.id), 0),
            Packet::Refusal(request) => swarm.handle_failure(request, now),
            Packet::Cancel(request) => {
                let is_other = |(other, _): &(Option<Request>, _)| {
                    other.as_ref().is_none_or(|r| r.id != request)
                };
                self.answers.entry((to, from)).or_default().retain(is_other);
            }
            Packet::Answer(None) => {
                let all = Vec::from_iter(0..self.lengths.len());
                swarm.handle_start(self.lengths.clone(), &all, self.seed << 32 | to as u64);
                self.tell_holders(to, now);
            }
            Packet::Answer(Some(Request { id, chunks, .. })) => {
                self.asked[to].remove(&id);
                let is_lie = self.sources.get(from) == Some(&Source::Lying);
                if swarm.handle_answer(id, if is_lie { &chunks } else { &[] }, now) > 0 {
                    chunks.into_iter().for_each(|chunk| self.is_spread[chunk] = true);
                }
            }
        }
    }

    /// They are ranked by their distance, as the registry would.
    fn tell_holders(&mut self, node: usize, now: Instant) {
        let known = if self.tick < NEWS { self.sources.len() } else { self.swarms.len() };
        let others = (0..known).filter(|other| *other != node && !self.has_left(*other));
        let mut others = Vec::from_iter(others);
        others.sort_by_key(|other| self.distance(node, *other));
        let holders = others.into_iter().map(|other| {
            let mut holder = Holder::new(id(other), other < self.sources.len());
            holder.ping = TICK * 2 * self.delay(node, other) as u32;
            holder
        });
        let holders = holders.collect();
        self.swarms[node].handle_holders(holders, now);
        self.poll(node, now);
    }

    fn poll(&mut self, node: usize, now: Instant) {
        while let Some(verdict) = self.swarms[node].poll_verdict() {
            if let Verdict::Cancel(request) = verdict
                && let Some(peer) = self.asked[node].remove(&request)
            {
                self.send(node, peer, Packet::Cancel(request), 0);
            }
        }
        while let Some((peer, message)) = self.swarms[node].poll_message() {
            let bytes = cbor::encode(&message).len();
            self.send(node, number(peer), Packet::Message(message), bytes);
        }
        while let Some(request) = self.swarms[node].poll_request(usize::MAX, now) {
            let (peer, bytes) = (number(request.peer), 3 * request.chunks.len());
            self.asked[node].insert(request.id, peer);
            self.send(node, peer, Packet::Ask(request), bytes);
        }
    }

    fn send(&mut self, from: usize, to: usize, packet: Packet, bytes: usize) {
        self.debts[from] += OVERHEAD + bytes;
        self.sent[from] += OVERHEAD + bytes;
        let slot = (self.tick + self.delay(from, to)) % self.wires.len();
        self.wires[slot].push((from, to, packet));
    }

    fn transmit(&mut self) {
        let mut answers = std::mem::take(&mut self.answers);
        answers.retain(|(from, _), queue| !queue.is_empty() && !self.has_left(*from));
        let mut up = Vec::from_iter(self.debts.iter_mut().enumerate().map(|(node, debt)| {
            let link =
                if self.sources.get(node) == Some(&Source::Crawling) { LINK / 1000 } else { LINK };
            let paid = link.min(*debt);
            *debt -= paid;
            link - paid
        }));
        let (mut down, mut flows) = (vec![LINK; up.len()], Vec::from_iter(&mut answers));
        for _ in 0..3 {
            flows.retain(|((from, to), queue)| up[*from] > 0 && down[*to] > 0 && !queue.is_empty());
            let (mut senders, mut takers) = (vec![0; up.len()], vec![0; up.len()]);
            for ((from, to), _) in &flows {
                senders[*from] += 1;
                takers[*to] += 1;
            }
            for (&(from, to), queue) in flows.iter_mut().map(|(ends, queue)| (*ends, queue)) {
                let share = up[from].div_ceil(senders[from]).min(down[to].div_ceil(takers[to]));
                let bytes = share.min(queue[0].1);
                (up[from], senders[from]) = (up[from] - bytes, senders[from] - 1);
                (down[to], takers[to]) = (down[to] - bytes, takers[to] - 1);
                self.sent[from] += bytes;
                queue[0].1 -= bytes;
                if let Some((request, _)) = queue.pop_front_if(|(_, left)| *left == 0) {
                    self.send(from, to, Packet::Answer(request), 0);
                }
            }
        }
        self.answers = answers;
    }

    fn has_left(&self, node: usize) -> bool {
        self.left.is_some() && self.sources.get(node) == Some(&Source::Leaving)
    }

    fn delay(&self, a: usize, b: usize) -> usize {
        1 + ((self.distance(a, b) as usize * MAX_DELAY) >> 16)
    }

    fn distance(&self, a: usize, b: usize) -> u16 {
        let pair = (a.min(b) << 20 | a.max(b)) as u64;
        Xoshiro256PlusPlus::seed_from_u64(self.seed << 40 | pair).random()
    }
}

fn id(node: usize) -> PeerId {
    let mut bytes = [0; 32];
    bytes[..4].copy_from_slice(&(node as u32).to_le_bytes());
    PeerId::from_bytes(bytes)
}

fn number(peer: PeerId) -> usize {
    let [a, b, c, d, ..] = *peer.as_bytes();
    u32::from_le_bytes([a, b, c, d]) as usize
}
