//! Plumtree as a pure state machine, for simulators and for other drivers than tokio.
//!
//! Inputs are the `handle_*` methods, outputs come from the `poll_*` methods, and the time is an
//! argument. Messages to one neighbour must arrive in order, unless it goes down.

mod author;
mod cache;
mod link;
mod missing;
mod order;
#[cfg(test)]
mod tests;
mod wire;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;

pub use self::{author::Author, wire::Message};
use self::{
    cache::{Cache, Entry},
    link::{Flow, Link},
    missing::Missing,
    order::Order,
    wire::{Advert, Batch, BatchId, Body, MAX_IDS, Millis},
};
use crate::{
    Config, Event, MAX_PAYLOAD, PublishError, Topic,
    identity::{PeerId, Signed},
    transport::{PeerAddr, Refusal},
};

/// How much too low an age may be, for the time that a batch spent on the wire.
const AGE_SLACK: Duration = Duration::from_secs(2);

/// What the driver is to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Output {
    /// Send this message.
    Send(PeerAddr, Message),
    /// Tell the subscribers. It was published at this time, or a little earlier.
    Event(Event, Instant),
    /// Close the connection to this peer, which sent what no correct node sends.
    Refuse(PeerId, Refusal),
    /// Tell membership that this neighbour sent a run of duplicates after it was told to stop.
    Flooded(PeerId),
    /// Tell membership of a new, valid batch.
    #[non_exhaustive]
    Accepted {
        /// The neighbour that handed it over.
        from: PeerId,
        /// Who signed it.
        author: PeerId,
        /// How far it has come.
        hops: u16,
    },
}

/// One node's part in the broadcast.
#[derive(Debug)]
pub struct Protocol {
    config: Config,
    started: Instant,
    author: Author,
    links: BTreeMap<PeerId, Link>,
    cache: Cache,
    missing: Missing,
    order: Order,
    outputs: VecDeque<Output>,
}

impl Protocol {
    /// A node with no neighbours. Equal inputs give equal outputs.
    pub fn new(author: Author, config: Config, now: Instant) -> Self {
        Self {
            started: now,
            author,
            links: BTreeMap::new(),
            cache: Cache::new(&config),
            missing: Missing::default(),
            order: Order::new(config.clone(), now),
            outputs: VecDeque::new(),
            config,
        }
    }

    /// Whether the neighbours keep up. While they do not, hold back what is to be published.
    pub fn can_publish(&self) -> bool {
        let flows = || self.links.values().map(|link| link.flow);
        let waiting = flows().any(|flow| matches!(flow, Flow::Congested(_)));
        !waiting && (self.links.is_empty() || flows().any(|flow| flow == Flow::Open))
    }

    /// Publishes these payloads, or none if one is too large. Consecutive ones on one topic share a
    /// signature.
    pub fn handle_publish(
        &mut self,
        messages: Vec<(Topic, Bytes)>,
        now: Instant,
    ) -> Result<(), PublishError> {
        if let Some((_, payload)) = messages.iter().find(|(_, p)| p.len() > MAX_PAYLOAD) {
            return Err(PublishError::TooLarge { len: payload.len() });
        }
        let mut queue = messages.into_iter().peekable();
        while let Some(batch) = self.author.sign(&mut queue, now) {
            self.accept(Entry { batch, round: 0, published: now }, None, now);
        }
        Ok(())
    }

    /// This peer is now a neighbour.
    pub fn handle_neighbor_up(&mut self, peer: PeerAddr) {
        self.links.insert(peer.id(), Link::new(peer, &self.cache));
    }

    /// This peer no longer is.
    pub fn handle_neighbor_down(&mut self, peer: PeerId) {
        self.links.remove(&peer);
    }

    pub(crate) fn handle_all_neighbors_down(&mut self) {
        self.links.clear();
    }

    /// No more can be sent to `peer` for now.
    pub fn handle_congested(&mut self, peer: PeerId, now: Instant) {
        if let Some(link) = self.links.get_mut(&peer).filter(|link| link.flow == Flow::Open) {
            link.flow = Flow::Congested(now + self.config.stall_timeout);
        }
    }

    /// More can be sent to `peer` again.
    pub fn handle_drained(&mut self, peer: PeerId) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.flow = Flow::Open;
        }
    }

    /// A message came from a peer, which may not be known as a neighbour yet.
    pub fn handle_message(&mut self, from: PeerId, message: Message, now: Instant) {
        match message.0 {
            Body::Gossip { batch, round, age } => self.on_gossip(from, batch, round, age, now),
            Body::IHave { adverts } => self.on_ihave(from, &adverts, now),
            Body::Graft { ids } => self.on_graft(from, &ids),
            Body::Prune {} => self.set_eager(from, false),
        }
    }

    /// This node is about to stop, and will answer no graft. Its latest messages go out whole on
    /// the lazy links too. Go on until [`has_unsent`](Self::has_unsent) is false.
    pub fn handle_leave(&mut self, now: Instant) {
        let Config { advert_delay, graft_timeout, graft_retry, .. } = self.config;
        let unsure = |entry: &&Entry| {
            entry.batch.author() == self.author.key.id()
                && now <= entry.published + advert_delay + graft_timeout + graft_retry
        };
        for link in self.links.values_mut().filter(|link| !link.eager) {
            self.cache.iter().filter(unsure).for_each(|entry| link.push(entry.id(), &self.cache));
        }
    }

    /// Whether payloads wait for a congested neighbour.
    pub fn has_unsent(&self) -> bool {
        self.links.values().any(Link::has_unsent)
    }

    /// The time of [`poll_timeout`](Self::poll_timeout) has come. Calling early is harmless.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.cache.handle_timeout(now);
        self.order.handle_timeout(now, &mut self.outputs);
        self.links.values_mut().for_each(|link| link.handle_timeout(now));
        let is_neighbor = |peer| self.links.contains_key(&peer);
        for (peer, ids) in self.missing.take_due(is_neighbor, self.config.graft_retry, now) {
            ids.chunks(MAX_IDS).for_each(|ids| self.graft(peer, ids.to_vec()));
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, if ever.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let own =
            [self.cache.poll_timeout(), self.order.poll_timeout(), self.missing.poll_timeout()];
        self.links.values().map(Link::poll_timeout).chain(own).flatten().min()
    }

    /// The next thing to do. Drain these after every input, and report congestion as it arises.
    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        let forward = self.links.values_mut().find_map(|link| {
            let body = link.poll_message(&self.cache, now)?;
            Some(Output::Send(link.addr.clone(), Message(body)))
        });
        forward.or_else(|| self.outputs.pop_front())
    }

    fn on_gossip(
        &mut self,
        from: PeerId,
        batch: Signed<Batch>,
        round: u16,
        age: Millis,
        now: Instant,
    ) {
        let id = BatchId::of(&batch);
        if self.cache.get(id).is_some() {
            if self.links.get_mut(&from).is_some_and(|link| link.is_flooding(now)) {
                self.outputs.push_back(Output::Flooded(from));
            }
            return self.prune(from);
        }
        match batch.verify(&self.author.cluster) {
            // The margin keeps it within the frame limit however its round and age grow.
            Ok(body) if body.is_well_formed() && batch.body_len() < Message::MAX_LEN - 1024 => {}
            Ok(_) => return self.outputs.push_back(Output::Refuse(from, Refusal::Malformed)),
            Err(_) => return self.outputs.push_back(Output::Refuse(from, Refusal::Forged)),
        }
        let wanted = self.missing.remove(id);
        if self.order.is_repeat(&batch) {
            return;
        }
        let published = now.checked_sub(age.get().min(self.config.retention)).unwrap_or(now);
        self.outputs.push_back(Output::Accepted { from, author: batch.author(), hops: round });
        self.accept(Entry { batch, round, published }, Some(from), now);
        match wanted.and_then(|wanted| wanted.shortcut(round, self.config.shortcut_hops)) {
            Some(nearer) if nearer != from && self.links.contains_key(&nearer) => {
                self.graft(nearer, Vec::new());
                self.prune(from);
            }
            _ => {}
        }
    }

    fn on_ihave(&mut self, from: PeerId, adverts: &[Advert], now: Instant) {
        let uptime = now.duration_since(self.started);
        for &Advert(id, round, age) in adverts.iter().take(MAX_IDS) {
            if age.get() <= uptime + AGE_SLACK && self.cache.get(id).is_none() {
                self.missing.add(id, from, round, now + self.config.graft_timeout);
            }
        }
    }

    fn on_graft(&mut self, from: PeerId, ids: &[BatchId]) {
        if let Some(link) = self.links.get_mut(&from) {
            link.set_eager(true);
            ids.iter().take(MAX_IDS).for_each(|id| link.push(*id, &self.cache));
        }
    }

    /// Keeps, forwards and delivers a new batch.
    fn accept(&mut self, entry: Entry, from: Option<PeerId>, now: Instant) {
        let (id, author) = (entry.id(), entry.batch.author());
        self.cache.insert(entry.clone(), now);
        for (&peer, link) in &mut self.links {
            if Some(peer) != from && peer != author {
                link.forward(id, &self.cache, &self.config, now);
            }
        }
        self.order.insert(entry, now, &mut self.outputs);
    }

    fn graft(&mut self, peer: PeerId, ids: Vec<BatchId>) {
        self.set_eager(peer, true);
        self.send(peer, Body::Graft { ids });
    }

    fn prune(&mut self, peer: PeerId) {
        if self.links.contains_key(&peer) {
            self.set_eager(peer, false);
            self.send(peer, Body::Prune {});
        }
    }

    fn set_eager(&mut self, peer: PeerId, eager: bool) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.set_eager(eager);
        }
    }

    fn send(&mut self, peer: PeerId, body: Body) {
        let addr = self.links.get(&peer).map_or(peer.into(), |link| link.addr.clone());
        self.outputs.push_back(Output::Send(addr, Message(body)));
    }
}
