//! Plumtree as a pure state machine, which the driver and the simulator both run.
//!
//! Inputs are the `handle_*` methods, outputs come from the `poll_*` methods, and the time is an
//! argument. Messages to one neighbour must arrive in order, unless it goes down.

mod author;
mod batch;
mod cache;
mod epoch;
mod gossip;
mod hunger;
mod link;
mod missing;
mod order;
mod pace;
mod repair;
mod steer;
#[cfg(test)]
mod tests;
mod tips;
mod trees;
mod wire;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;

pub(crate) use self::wire::SERVICE;
pub use self::{
    author::Author,
    wire::{FORMATS, Message},
};
use self::{
    cache::Cache, link::Link, missing::Missing, order::Order, pace::Pace, trees::Trees, wire::Body,
};
pub use crate::event::Messages;
use crate::{
    Config, Gap, MAX_PAYLOAD, PublishError, Topic,
    identity::PeerId,
    membership::{Conduct, Score},
    transport::{PeerAddr, Refusal},
};

/// An input this long after a deadline shows that the node itself was held up.
const FREEZE: Duration = Duration::from_secs(1);
/// How many bytes of its last batches a node that leaves sends on every link.
const FAREWELL_BYTES: usize = 2 * MAX_PAYLOAD;

/// What the driver is to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Output {
    /// Send this message.
    Send(PeerAddr, Message),
    /// Send this message to a random member that is no neighbour, if one is known.
    SendAfar(Message),
    /// Have membership make this peer a neighbour.
    Join(PeerId),
    /// Give these to the subscribers. They were published at this time, or a little earlier.
    Messages(Messages, Instant),
    /// Tell the subscribers. The last of the missing was published at this time, or a little earlier.
    Gap(Gap, Instant),
    /// Close the connection to this peer, which sent what no correct node sends.
    Refuse(PeerId, Refusal),
    /// Tell membership what this neighbour did.
    Conduct(PeerId, Conduct),
    /// Tell membership that a batch of this author took this many hops.
    Hops(PeerId, u16),
    /// The peers know a later epoch of this key, so the node has moved past it, to this one.
    Epoch(u64),
}

/// One node's part in the broadcast.
#[derive(Debug)]
pub struct Protocol {
    config: Config,
    started: Instant,
    author: Author,
    /// Whether a neighbour has said what it knows of this node's earlier runs. Until then, no batch
    /// goes out.
    is_greeted: bool,
    /// When to stop waiting for that, since a neighbour may run no broadcast.
    greeting_due: Option<Instant>,
    links: BTreeMap<PeerId, Link>,
    scores_due: Instant,
    /// When another's batch last came, and when a member further off was last told that none does.
    last_fed: Instant,
    last_begged: Instant,
    trees: Trees,
    cache: Cache,
    missing: Missing,
    order: Order,
    pace: Pace,
    outputs: VecDeque<Output>,
}

impl Protocol {
    /// A node with no neighbours. Equal inputs give equal outputs.
    pub fn new(author: Author, config: Config, now: Instant) -> Self {
        Self {
            started: now,
            author,
            is_greeted: false,
            greeting_due: None,
            links: BTreeMap::new(),
            scores_due: now,
            last_fed: now,
            last_begged: now,
            trees: Trees::new(now),
            cache: Cache::new(&config),
            missing: Missing::default(),
            order: Order::new(config.clone(), now),
            pace: Pace::default(),
            outputs: VecDeque::new(),
            config,
        }
    }

    /// Whether the cluster keeps up. While it does not, hold back what is to be published.
    pub fn can_publish(&self) -> bool {
        let has_outlet = self.is_greeted && self.links.values().any(Link::is_open);
        (has_outlet || self.links.is_empty())
            && !self.links.values().any(Link::is_waited_for)
            && !self.pace.is_paused()
    }

    /// Publishes these payloads, or none if one is too large. Those on one topic keep their order,
    /// and share a signature.
    pub fn handle_publish(
        &mut self,
        mut messages: Vec<(Topic, Bytes)>,
        now: Instant,
    ) -> Result<(), PublishError> {
        if let Some((_, payload)) = messages.iter().find(|(_, p)| p.len() > MAX_PAYLOAD) {
            return Err(PublishError::TooLarge { len: payload.len() });
        }
        self.pace.gather(&messages, &self.config, now);
        messages.sort_by(|(a, _), (b, _)| a.cmp(b));
        let mut queue = messages.into_iter().peekable();
        while let Some(batch) = self.author.sign(&mut queue, self.config.burst_pause, now) {
            order::deliver(batch.clone(), 0, None, &mut self.outputs);
            self.spread(batch, None, &[], now);
        }
        Ok(())
    }

    /// This peer is now a neighbour. Its score is `None` if nothing is known of it.
    pub fn handle_neighbor_up(&mut self, peer: PeerAddr, score: Option<Score>, now: Instant) {
        let id = peer.id();
        if self.links.is_empty() {
            self.last_begged = now;
        }
        // One end waits longer, so that of two advertisements that would cross only one is sent.
        let advert_delay = self.config.advert_delay * if id < self.author.id() { 2 } else { 1 };
        let mut link = Link::new(peer, score.unwrap_or_default(), advert_delay, now);
        if self.is_greeted {
            link.advertise_all(&self.cache);
        }
        self.links.insert(id, link);
        self.trees.add(id, true);
        self.greet(id, now);
        self.shun_the_worst();
        self.order.wait_anew(now);
    }

    /// This peer no longer is.
    pub fn handle_neighbor_down(&mut self, peer: PeerId, now: Instant) {
        self.links.remove(&peer);
        self.trees.remove(peer);
        self.shun_the_worst();
        // The one that takes its place may have what is missing.
        self.order.wait_anew(now);
    }

    /// No more can be sent to `peer` for now.
    pub fn handle_congested(&mut self, peer: PeerId, now: Instant) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.handle_congested(&self.config, now);
        }
    }

    /// More can be sent to `peer` again.
    pub fn handle_drained(&mut self, peer: PeerId, now: Instant) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.handle_drained(now);
        }
    }

    /// A message came from a peer, which may not be known as a neighbour yet.
    pub fn handle_message(&mut self, from: PeerId, message: Message, now: Instant) {
        self.allow_for_a_freeze(now);
        match message.0 {
            Body::Hello { yours } => self.on_hello(from, yours, now),
            Body::Gossip { header, payloads, round, age } => {
                self.on_gossip(from, header, payloads, round, age, now);
            }
            Body::IHave { adverts } => self.on_ihave(from, &adverts, now),
            Body::Graft { trees, ids } => self.on_graft(from, &trees, &ids, now),
            Body::Prune { tree } => self.on_prune(from, tree, now),
            Body::Tip { header, age } => self.on_tip(from, header, age, now),
            Body::Slow { id, depth } => self.on_slow(id, depth, now),
            Body::Starved { silence } => self.on_starved(from, silence, now),
        }
    }

    /// This node is about to stop, and will answer no graft. So its last messages go out whole to
    /// the neighbours that may yet ask. Go on until [`has_unsent`](Self::has_unsent) is false.
    pub fn handle_leave(&mut self, now: Instant) {
        let (me, mut room) = (self.author.id(), FAREWELL_BYTES);
        let own = self.cache.batches().rev().filter(|batch| batch.author() == me);
        let last = Vec::from_iter(own.map_while(|batch| {
            room = room.checked_sub(batch.weight())?;
            Some(batch)
        }));
        let answer_time = self.graft_timeout() + self.config.graft_retry;
        for (&peer, link) in &mut self.links {
            for batch in last.iter().rev() {
                let was_pushed = self.is_greeted
                    && link.opened < batch.published
                    && self.trees.get(batch.id().tree(), now).feeds(peer);
                if !was_pushed && now <= batch.published.max(link.opened) + answer_time {
                    link.push(batch, &self.cache, &self.config, now);
                }
            }
        }
    }

    /// Whether payloads wait for a congested neighbour.
    pub fn has_unsent(&self) -> bool {
        self.links.values().any(Link::has_unsent)
    }

    /// The time of [`poll_timeout`](Self::poll_timeout) has come. Calling early is harmless.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.allow_for_a_freeze(now);
        if self.links.is_empty() {
            self.order.wait_anew(now);
        }
        self.stop_waiting_for_a_greeting(now);
        self.cache.handle_timeout(now);
        self.order.handle_timeout(now, &mut self.outputs);
        self.pace.handle_timeout(now);
        for (&peer, link) in &mut self.links {
            link.handle_timeout(now);
            if link.take_unanswered(now) {
                self.outputs.push_back(Output::Conduct(peer, Conduct::Withheld));
            }
        }
        self.ask_for_the_missing(now);
        self.beg(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, if ever.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let own = [
            self.cache.poll_timeout(),
            self.order.poll_timeout(),
            self.missing.poll_timeout(),
            self.pace.poll_timeout(),
            self.greeting_due,
            self.hunger_due(),
        ];
        self.links.values().map(Link::poll_timeout).chain(own).flatten().min()
    }

    /// The next thing to do. Drain these after every input, and report congestion as it arises.
    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        // A greeting goes before all else on its link. Otherwise the neighbours come first.
        if matches!(self.outputs.front(), Some(Output::Send(..))) {
            return self.outputs.pop_front();
        }
        let forward = self.links.values_mut().find_map(|link| {
            let body = link.poll_message(&self.cache, now)?;
            Some(Output::Send(link.addr.clone(), Message(body)))
        });
        forward.or_else(|| self.outputs.pop_front())
    }

    /// The name, the size and the bound of each table.
    pub fn tables(&self) -> impl Iterator<Item = (&'static str, usize, usize)> {
        [self.cache.table(), self.missing.table()].into_iter().chain(self.order.tables())
    }

    pub(crate) fn is_neighbor(&self, peer: PeerId) -> bool {
        self.links.contains_key(&peer)
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.links.is_empty()
    }

    pub(crate) fn tree(&self) -> impl Iterator<Item = PeerId> {
        self.trees.shared_links()
    }

    pub(crate) fn handle_all_neighbors_down(&mut self) {
        std::mem::take(&mut self.links).into_keys().for_each(|peer| self.trees.remove(peer));
    }

    /// What did not come while this node was held up is neither lost nor withheld.
    fn allow_for_a_freeze(&mut self, now: Instant) {
        if self.poll_timeout().is_some_and(|deadline| deadline + FREEZE < now) {
            self.order.wait_anew(now);
            self.links.values_mut().for_each(Link::forget_question);
        }
    }

    fn send(&mut self, peer: PeerId, body: Body) {
        let addr = self.links.get(&peer).map_or(peer.into(), |link| link.addr.clone());
        self.outputs.push_back(Output::Send(addr, Message(body)));
    }

    fn report(&mut self, peer: PeerId, conduct: Conduct) {
        self.outputs.push_back(Output::Conduct(peer, conduct));
    }
}
