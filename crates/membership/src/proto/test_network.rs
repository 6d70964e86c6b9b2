//! A few nodes for tests, whose messages are delivered in an order that the test chooses.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use super::{Local, Message, Output, Protocol};
use crate::{
    Config, MemberState, Outcome, Policy,
    identity::{ClusterSecret, NodeKey, PeerId},
    transport::{PeerAddr, Refusal},
};

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_SECOND: u32 = 10;

/// The node with the number `n`. Tests name nodes by such numbers.
pub(super) fn local(n: u8) -> Local {
    let key = NodeKey::from_bytes(&[n; 32]);
    let addr = PeerAddr::new(key.id(), [([10, 0, 0, n], 1).into()]);
    Local::new(key, ClusterSecret::from_bytes([0; 32]).scope(), addr)
}

pub(super) fn id(n: u8) -> PeerId {
    local(n).addr.id()
}

pub(super) struct TestNetwork {
    pub(super) nodes: BTreeMap<PeerId, Protocol>,
    /// Each peer that any node has refused, and why.
    pub(super) refusals: Vec<(PeerId, Refusal)>,
    /// How many pings and requests have timed out, on all nodes together.
    pub(super) timeouts: usize,
    pub(super) now: Instant,
    /// The messages under way, by sender and receiver.
    links: BTreeMap<(PeerId, PeerId), VecDeque<Message>>,
    config: Config,
}

impl TestNetwork {
    pub(super) fn new(config: Config) -> Self {
        Self {
            nodes: BTreeMap::new(),
            refusals: Vec::new(),
            timeouts: 0,
            now: Instant::now(),
            links: BTreeMap::new(),
            config,
        }
    }

    /// A cluster of the nodes `0..size`, which have joined through the first.
    pub(super) fn formed(size: u8, config: Config) -> Self {
        let mut net = Self::new(config);
        for n in 0..size {
            net.start(local(n), 0);
        }
        net.run(1);
        net
    }

    /// Starts a node, which joins through `contact`.
    pub(super) fn start(&mut self, node: Local, contact: u8) {
        let id = node.addr.id();
        self.nodes.insert(id, Protocol::new(node, self.config.clone(), 1, self.now));
        self.input(id, |node, now| node.handle_join(local(contact).addr, now));
    }

    /// Stops a node without a word to its peers. Messages to it are lost.
    pub(super) fn crash(&mut self, n: u8) {
        self.nodes.remove(&id(n));
    }

    pub(super) fn set_policy(&mut self, n: u8, policy: Policy) {
        self.input(id(n), |node, now| node.handle_policy(policy.into(), now));
    }

    /// Gives a running node one input, and takes its outputs.
    pub(super) fn input(&mut self, id: PeerId, input: impl FnOnce(&mut Protocol, Instant)) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        input(node, self.now);

        while let Some(output) = node.poll_output() {
            match output {
                Output::Send(to, message) => {
                    self.links.entry((id, to.id())).or_default().push_back(message);
                }
                Output::Refuse(peer, refusal) => self.refusals.push((peer, refusal)),
                Output::Outcome(_, Outcome::Timeout) => self.timeouts += 1,
                _ => {}
            }
        }
    }

    /// Delivers one message, and returns whether any was under way. `choose` is given the number of
    /// links with a message, and returns the index of one.
    pub(super) fn deliver(&mut self, choose: impl FnOnce(usize) -> usize) -> bool {
        self.links.retain(|_, queue| !queue.is_empty());
        let index = choose(self.links.len().max(1));
        let Some((&(from, to), queue)) = self.links.iter_mut().nth(index) else { return false };

        let message = queue.pop_front().unwrap();
        self.input(to, |node, now| node.handle_message(from, message, now));
        true
    }

    pub(super) fn run(&mut self, seconds: u32) {
        for _ in 0..seconds * TICKS_PER_SECOND {
            self.tick();
        }
    }

    /// Delivers every message, moves the clock on, and runs every node's timers.
    pub(super) fn tick(&mut self) {
        while self.deliver(|_| 0) {}
        self.now += TICK;

        let ids: Vec<PeerId> = self.nodes.keys().copied().collect();
        for id in ids {
            self.input(id, Protocol::handle_timeout);
        }
    }

    pub(super) fn node(&self, n: u8) -> &Protocol {
        &self.nodes[&id(n)]
    }

    /// The state in which the node `seen_by` lists the node `of`.
    pub(super) fn state(&self, seen_by: u8, of: u8) -> Option<MemberState> {
        self.node(seen_by).member(id(of)).map(|member| member.state)
    }
}
