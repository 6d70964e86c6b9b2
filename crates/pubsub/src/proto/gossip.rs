//! A batch's way through this node: checked, passed on, and put in order.

use std::time::{Duration, Instant};

use super::{
    Output, Protocol,
    batch::{Batch, BatchId, Header, MAX_HEADER},
    missing::Source,
    wire::{Body, Millis},
};
use crate::{
    identity::{PeerId, Signed, internal::SignedExt},
    membership::Conduct,
    payloads::Payloads,
    transport::Refusal,
};

/// How much too low an age may be, for the time that a batch spent on the wire.
pub(super) const AGE_SLACK: Duration = Duration::from_secs(2);
/// A shallower backlog is not worth a message.
const MIN_DEPTH: u8 = 8;

impl Protocol {
    pub(super) fn on_gossip(
        &mut self,
        from: PeerId,
        header: Signed<Header>,
        payloads: Payloads,
        round: u16,
        age: Millis,
        now: Instant,
    ) {
        let (id, author) = (BatchId::of(&header), header.author());
        self.time_answer(from, id, now);
        if self.cache.has_seen(id) {
            return self.on_duplicate(from, id, now);
        } else if !self.is_genuine(from, &header) {
            return;
        } else if payloads.digest() != header.peek().digest {
            return self.outputs.push_back(Output::Refuse(from, Refusal::Forged));
        } else if !payloads.holds(header.peek().count) {
            return self.outputs.push_back(Output::Refuse(from, Refusal::Malformed));
        }

        let sources = self.missing.remove(id);
        self.on_delivery(from, id, round, &sources, now);
        let published = now.checked_sub(age.get().min(self.config.retention)).unwrap_or(now);
        let batch = Batch { header, payloads: Some(payloads), round, published };
        if author == self.author.id() {
            return self.on_own_epoch(batch.header.peek().epoch);
        } else if self.order.is_outdated(&batch.header) {
            self.remind(from, author, now);
        }
        if !self.order.is_repeat(&batch) {
            self.report(from, Conduct::Valid);
            self.last_fed = now;
            self.outputs.push_back(Output::Hops(author, round));
            self.spread(batch.clone(), Some(from), &sources, now);
            self.order.insert(batch, self.graft_timeout(), now, &mut self.outputs);
        }
    }

    /// Tips are few and small, so they are flooded. The batch itself may still come from elsewhere.
    pub(super) fn on_tip(
        &mut self,
        from: PeerId,
        header: Signed<Header>,
        age: Millis,
        now: Instant,
    ) {
        self.time_answer(from, BatchId::of(&header), now);
        if !self.is_genuine(from, &header) {
            return;
        } else if header.author() == self.author.id() {
            return self.on_own_epoch(header.peek().epoch);
        }
        let published = now.checked_sub(age.get()).unwrap_or(self.started);
        let tip = Batch { header, payloads: None, round: 0, published };
        if self.cache.tips.advance(&tip) {
            for (_, link) in self.links.iter_mut().filter(|(peer, _)| **peer != from) {
                link.push(&tip, &self.cache, &self.config, now);
            }
        }
        if self.started < published && !self.order.is_repeat(&tip) {
            self.order.insert(tip, self.graft_timeout(), now, &mut self.outputs);
        }
    }

    /// Checks a header, and refuses the neighbour that handed over a bad one.
    pub(super) fn is_genuine(&mut self, from: PeerId, header: &Signed<Header>) -> bool {
        let refusal = match header.verify(&self.author.cluster) {
            Ok(fields) if fields.is_well_formed() && header.body_len() <= MAX_HEADER => {
                return true;
            }
            Ok(_) => Refusal::Malformed,
            Err(_) => Refusal::Forged,
        };
        self.outputs.push_back(Output::Refuse(from, refusal));
        false
    }

    /// Keeps a new batch, and passes it on to the neighbours that are not known to have it: whole on
    /// the eager links, and as an advertisement on the lazy ones.
    pub(super) fn spread(
        &mut self,
        batch: Batch,
        from: Option<PeerId>,
        sources: &[Source],
        now: Instant,
    ) {
        let (id, mut depth) = (batch.id(), 0);
        self.cache.insert(batch.clone(), from, now);
        if !self.is_greeted {
            return;
        }
        let tree = self.trees.get(id.tree(), now);
        for (&peer, link) in &mut self.links {
            let has_it = Some(peer) == from || sources.iter().any(|source| source.peer == peer);
            if has_it || peer == batch.author() {
                continue;
            } else if tree.feeds(peer) {
                link.push(&batch, &self.cache, &self.config, now);
                depth = depth.max(link.depth());
            } else {
                link.advertise(id, &self.cache, now);
            }
        }
        if from.is_some() && depth >= MIN_DEPTH {
            self.on_slow(id, depth, now);
        }
    }

    /// A batch met a backlog, here or further on. Word of it goes back to the author, who pauses.
    pub(super) fn on_slow(&mut self, id: BatchId, depth: u8, now: Instant) {
        let Some(entry) = self.cache.entry(id).filter(|entry| entry.depth < depth) else { return };
        let before = std::mem::replace(&mut entry.depth, depth);
        match entry.from {
            Some(from) if self.links.contains_key(&from) => {
                self.send(from, Body::Slow { id, depth })
            }
            Some(_) => {}
            None => self.pace.charge(entry.batch.weight(), before..depth, &self.config, now),
        }
    }

    fn time_answer(&mut self, from: PeerId, id: BatchId, now: Instant) {
        if let Some(time) = self.links.get_mut(&from).and_then(|link| link.note_batch(id, now)) {
            self.report(from, Conduct::RoundTrip(time));
        }
    }
}
