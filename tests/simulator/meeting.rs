//! Nodes that find each other through a DHT.
//!
//! Each node of a [`Sim`] gets the product's own rendezvous machine, which is polled once a tick.
//! The DHT is modelled as one table, and a request to it takes 0.3 to 1.5 s.

use std::{collections::HashMap, ops::Range, time::Duration};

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

use super::{Node, Sim, agenda::Agenda, node};

const TICK: Duration = Duration::from_millis(20);
/// How long a request to the DHT takes, in milliseconds.
const REQUEST_MS: Range<u64> = 300..1500;
/// The Unix time at which the nodes begin to look. Slots change every minute, and this is one second
/// before such a change.
const START_TIME: Duration = Duration::from_secs(60 * 1000 - 1);

/// What one node has beside its [`Node`].
struct Seeker {
    rendezvous: Rendezvous,
    /// What this node's clock showed when the simulation began, as Unix time.
    clock_origin: Duration,
    was_alone: bool,
}

/// A get or a put that is on its way to the DHT.
struct Request {
    number: usize,
    output: Output,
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
    /// How many puts all nodes have made.
    pub puts: usize,
    /// How often a node has joined a peer that it read of.
    pub joins: usize,
    seekers: Vec<Seeker>,
    slots: HashMap<Slot, Value>,
    requests: Agenda<Request>,
}

impl Meeting {
    /// Has all nodes of `sim` begin to look. The clocks of those with odd numbers are `ahead`.
    pub fn new(mut sim: Sim, config: &Config, ahead: Duration) -> Self {
        let addrs: Vec<PeerAddr> = sim.running().map(|(_, node)| node.addr().clone()).collect();
        let now = sim.now();

        let mut seekers = Vec::new();
        for (number, addr) in addrs.into_iter().enumerate() {
            let key = node::key(number);
            let seed = sim.rng.random();
            let mut rendezvous =
                Rendezvous::new(key, node::secret(), addr, config.clone(), seed, now);
            // These nodes have no announcer, so this stands for a message that no other group heard.
            rendezvous.handle_message(&number.to_le_bytes(), now);

            let mut clock_origin = START_TIME - sim.elapsed();
            if number % 2 == 1 {
                clock_origin += ahead;
            }
            seekers.push(Seeker { rendezvous, clock_origin, was_alone: true });
        }

        Self {
            sim,
            first_write_wins: true,
            gets: 0,
            puts: 0,
            joins: 0,
            seekers,
            slots: HashMap::new(),
            requests: Agenda::new(),
        }
    }

    /// Runs until all nodes are one overlay, and returns how many whole seconds that took. It gives
    /// up after `max_seconds`.
    pub fn until_one(&mut self, max_seconds: u32) -> Option<u32> {
        for second in 1..=max_seconds {
            self.run(Duration::from_secs(1));
            if self.sim.largest_overlay() == self.seekers.len() {
                return Some(second);
            }
        }
        None
    }

    /// Lets this much time pass.
    pub fn run(&mut self, duration: Duration) {
        for _ in 0..duration.as_millis() / TICK.as_millis() {
            self.sim.run(TICK);
            while let Some((_, request)) = self.requests.pop(self.sim.now()) {
                self.answer(request);
            }
            for number in 0..self.seekers.len() {
                self.poll(number);
            }
        }
    }

    /// Plays the DHT's part.
    fn answer(&mut self, request: Request) {
        let rendezvous = &mut self.seekers[request.number].rendezvous;
        let now = self.sim.now();
        match request.output {
            Output::Get(id, slot) => {
                if let Some(value) = self.slots.get(&slot) {
                    rendezvous.handle_value(id, value.clone(), now);
                }
                rendezvous.handle_read(id, now);
                self.gets += 1;
            }
            Output::Put(id, slot, value) => {
                let old_stays = self.slots.get(&slot).is_some_and(|old| {
                    old.seq > value.seq || (old.seq == value.seq && self.first_write_wins)
                });
                if !old_stays {
                    self.slots.insert(slot, value);
                }
                // The writer is told of success even if its value lost.
                rendezvous.handle_put(id, true, now);
                self.puts += 1;
            }
            other => panic!("unexpected: {other:?}"),
        }
    }

    /// Plays the driver's part for one node.
    fn poll(&mut self, number: usize) {
        let Some(node) = self.sim.node(number) else { return };
        let seeker = &mut self.seekers[number];
        let now = self.sim.now();

        let is_alone = node.membership.neighbors().next().is_none();
        if is_alone != seeker.was_alone {
            seeker.was_alone = is_alone;
            seeker.rendezvous.handle_neighbors(now);
        }
        if seeker.rendezvous.poll_timeout() <= now {
            let clock = seeker.clock_origin + self.sim.elapsed();
            seeker.rendezvous.handle_timeout(node, now, clock);
        }

        while let Some(output) = seeker.rendezvous.poll_output() {
            if let Output::Join(peer) = output {
                self.sim.input(number, |node, now| node.membership.handle_discovered(peer, now));
                self.joins += 1;
            } else {
                let delay = Duration::from_millis(self.sim.rng.random_range(REQUEST_MS));
                self.requests.schedule(now + delay, Request { number, output });
            }
        }
    }
}

impl Group for Node {
    fn neighbors(&self) -> Vec<PeerAddr> {
        self.membership.neighbors().cloned().collect()
    }

    fn contains(&self, peer: PeerId) -> bool {
        self.lists_as_living(peer)
    }
}
