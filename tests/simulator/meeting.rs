//! Nodes that find each other through a DHT: the real rendezvous, beside each node of a [`Sim`].
//!
//! The DHT is one table, and a request to it takes 0.3 to 1.5 s.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use dunlin::{
    discovery::{
        dht::Config,
        internal::{
            Group,
            dht::{Output, Rendezvous, Slot, Value},
        },
    },
    identity::PeerId,
    transport::PeerAddr,
};
use rand::RngExt;

use super::{Node, Sim, node};

const TICK: Duration = Duration::from_millis(20);
/// The Unix time at the start, by a clock that is right. A minute ends a second later.
const CLOCK: Duration = Duration::from_secs(60 * 1000 - 1);

struct Part {
    rendezvous: Rendezvous,
    /// Its Unix time at the start.
    clock: Duration,
    was_alone: bool,
}

/// A cluster whose nodes look for each other.
#[allow(missing_debug_implementations, reason = "it would print thousands of nodes")]
pub struct Meeting {
    /// The nodes and their network.
    pub sim: Sim,
    /// Whether the first of two writes with one sequence number stays, or the last.
    pub first_write_wins: bool,
    /// How many gets all nodes have made.
    pub gets: usize,
    /// How many puts.
    pub puts: usize,
    /// How many joins.
    pub joins: usize,
    parts: Vec<Part>,
    slots: HashMap<Slot, Value>,
    requests: BTreeMap<(Instant, usize), (usize, Output)>,
}

impl Meeting {
    /// Has all nodes of `sim` begin to look. The clocks of the odd ones are `ahead`.
    pub fn new(mut sim: Sim, config: &Config, ahead: Duration) -> Self {
        let addrs = Vec::from_iter(sim.running().map(|(_, node)| node.addr().clone()));
        let parts = Vec::from_iter(addrs.into_iter().enumerate().map(|(number, addr)| {
            let (key, seed) = (node::key(number), sim.rng.random());
            let mut rendezvous =
                Rendezvous::new(key, node::secret(), addr, config.clone(), seed, sim.now);
            // The simulator has no announcer, so this stands for a message that only its group heard.
            rendezvous.handle_message(&number.to_le_bytes(), sim.now);
            let clock = CLOCK - (sim.now - sim.start) + ahead * (number as u32 % 2);
            Part { rendezvous, clock, was_alone: true }
        }));
        let (slots, requests) = Default::default();
        Self { sim, first_write_wins: true, gets: 0, puts: 0, joins: 0, parts, slots, requests }
    }

    /// Returns in how many whole seconds all are one overlay, unless it takes more than `most`.
    pub fn until_one(&mut self, most: u32) -> Option<u32> {
        (1..=most).find(|_| {
            self.run(Duration::from_secs(1));
            self.sim.largest_overlay() == self.parts.len()
        })
    }

    /// Lets this much time pass.
    pub fn run(&mut self, duration: Duration) {
        for _ in 0..duration.as_millis() / TICK.as_millis() {
            self.sim.run(TICK);
            while let Some(next) =
                self.requests.first_entry().filter(|next| next.key().0 <= self.sim.now)
            {
                let (number, request) = next.remove();
                self.answer(number, request);
            }
            (0..self.parts.len()).for_each(|number| self.poll(number));
        }
    }

    fn answer(&mut self, number: usize, request: Output) {
        let (rendezvous, now) = (&mut self.parts[number].rendezvous, self.sim.now);
        match request {
            Output::Get(id, slot) => {
                self.slots
                    .get(&slot)
                    .inspect(|value| rendezvous.handle_value(id, (*value).clone(), now));
                rendezvous.handle_read(id, now);
                self.gets += 1;
            }
            Output::Put(id, slot, value) => {
                let stays = |old: &Value| {
                    old.seq > value.seq || old.seq == value.seq && self.first_write_wins
                };
                if !self.slots.get(&slot).is_some_and(stays) {
                    self.slots.insert(slot, value);
                }
                rendezvous.handle_put(id, true, now);
                self.puts += 1;
            }
            other => panic!("unexpected: {other:?}"),
        }
    }

    fn poll(&mut self, number: usize) {
        let (part, now) = (&mut self.parts[number], self.sim.now);
        let Some(node) = &self.sim.nodes[number] else { return };
        let is_alone = node.membership.neighbors().next().is_none();
        if std::mem::replace(&mut part.was_alone, is_alone) != is_alone {
            part.rendezvous.handle_neighbors(now);
        }
        if part.rendezvous.poll_timeout() <= now {
            part.rendezvous.handle_timeout(node, now, part.clock + (now - self.sim.start));
        }
        while let Some(output) = part.rendezvous.poll_output() {
            if let Output::Join(peer) = output {
                self.sim.input(number, |node, now| node.membership.handle_discovered(peer, now));
                self.joins += 1;
            } else {
                let delay = Duration::from_millis(self.sim.rng.random_range(300..1500));
                self.sim.scheduled += 1;
                self.requests.insert((now + delay, self.sim.scheduled as usize), (number, output));
            }
        }
    }
}

impl Group for Node {
    fn neighbors(&self) -> Vec<PeerAddr> {
        self.membership.neighbors().cloned().collect()
    }

    fn contains(&self, peer: PeerId) -> bool {
        self.membership.member(peer).is_some_and(|member| member.state.is_living())
    }
}
