//! How a node whose clock or files went back learns its last epoch from its peers.

use std::time::{Duration, Instant};

use super::{
    Output, Protocol,
    batch::{Batch, Header},
    cache::Cache,
    gossip::AGE_SLACK,
    wire::{Body, Message},
};
use crate::identity::{PeerId, Signed};

/// How long the first neighbour has to greet.
const GREETING_WAIT: Duration = Duration::from_secs(2);

impl Protocol {
    pub(super) fn greet(&mut self, peer: PeerId, now: Instant) {
        if !self.is_greeted {
            self.greeting_due.get_or_insert(now + GREETING_WAIT);
        }
        let yours = self.cache.tips.latest(peer).map(|tip| tip.header.clone());
        let hello = Message(Body::Hello { yours });
        self.outputs.push_front(Output::Send(self.links[&peer].addr.clone(), hello));
    }

    pub(super) fn on_hello(&mut self, from: PeerId, yours: Option<Signed<Header>>, now: Instant) {
        let known = match yours.filter(|header| header.author() == self.author.id()) {
            Some(header) if !self.is_genuine(from, &header) => return,
            header => header.map(|header| header.peek().epoch),
        };
        match known {
            _ if !self.is_greeted => self.release(known, now),
            Some(epoch) => self.on_own_epoch(epoch),
            None => {}
        }
    }

    pub(super) fn stop_waiting_for_a_greeting(&mut self, now: Instant) {
        if self.greeting_due.take_if(|due| *due <= now).is_some() && !self.links.is_empty() {
            self.release(None, now);
        }
    }

    /// Lets out this run's batches. Nobody has seen them, so they can all move past a `known` epoch.
    fn release(&mut self, known: Option<u64>, now: Instant) {
        let cache = std::mem::replace(&mut self.cache, Cache::new(&self.config));
        let mut batches = Vec::from_iter(cache.iter().cloned());
        if let Some(known) = known.filter(|known| *known >= self.author.epoch) {
            self.author.outrun(known);
            self.outputs.push_back(Output::Epoch(self.author.epoch));
            for batch in batches.iter_mut().filter(|batch| batch.author() == self.author.id()) {
                *batch = self.author.sign_again(batch.clone());
            }
        }
        (self.is_greeted, self.greeting_due) = (true, None);
        let is_recent = |batch: &Batch| now <= batch.published + AGE_SLACK;
        let (recent, old): (Vec<_>, Vec<_>) = batches.into_iter().partition(is_recent);
        old.into_iter().for_each(|batch| self.cache.insert(batch, None, now));
        self.links.values_mut().for_each(|link| link.advertise_all(&self.cache));
        recent.into_iter().for_each(|batch| self.spread(batch, None, &[], now));
    }

    /// This key has signed in `epoch`. The first neighbour may not have known.
    pub(super) fn on_own_epoch(&mut self, epoch: u64) {
        if self.is_greeted && epoch > self.author.epoch {
            self.author.start_over(epoch);
            self.outputs.push_back(Output::Epoch(self.author.epoch));
        }
    }

    /// Answers a batch of an earlier run with the latest tip, which spreads until it reaches the
    /// author. Its clock may have gone back.
    pub(super) fn remind(&mut self, from: PeerId, author: PeerId, now: Instant) {
        if let Some(tip) = self.cache.tips.latest(author) {
            self.send(from, tip.message(now));
        }
    }
}
