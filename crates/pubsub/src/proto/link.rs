//! One neighbour: whether it is on the tree, and what it has yet to be sent.
//!
//! The queues hold ids and are read only while the neighbour keeps up, so a frozen one costs no
//! payload memory.

use std::{
    collections::VecDeque,
    iter,
    time::{Duration, Instant},
};

use super::{
    cache::Cache,
    wire::{BatchId, Body, MAX_IDS},
};
use crate::{Config, transport::PeerAddr};

/// How long after a prune duplicates may still be on their way.
const PRUNE_GRACE: Duration = Duration::from_secs(2);
/// How many duplicates after that are a flood.
const FLOOD: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Flow {
    Open,
    /// Its queue in the transport is full. Publishing waits for it, until this time.
    Congested(Instant),
    /// It has been congested for too long to wait for.
    Stalled,
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) addr: PeerAddr,
    pub(super) eager: bool,
    pub(super) flow: Flow,
    /// When it was told to stop, and how many duplicates it has sent too long after that.
    pruned: Option<(Instant, u32)>,
    to_push: VecDeque<BatchId>,
    to_advertise: VecDeque<BatchId>,
    /// When the advertisements go out. With none, they are due.
    advertise_at: Option<Instant>,
}

impl Link {
    /// A new neighbour starts eager, and is told of all that it may have missed.
    pub(super) fn new(addr: PeerAddr, cache: &Cache) -> Self {
        Self {
            addr,
            eager: true,
            flow: Flow::Open,
            pruned: None,
            to_push: VecDeque::new(),
            to_advertise: cache.iter().map(|entry| entry.id()).collect(),
            advertise_at: None,
        }
    }

    pub(super) fn set_eager(&mut self, eager: bool) {
        self.eager = eager;
        self.pruned.take_if(|_| eager);
    }

    /// Notes a duplicate, which is answered with a prune. Returns whether it completes a flood.
    pub(super) fn is_flooding(&mut self, now: Instant) -> bool {
        let (since, count) = self.pruned.get_or_insert((now, 0));
        *count += u32::from(*since + PRUNE_GRACE <= now);
        self.pruned.take_if(|(_, count)| *count >= FLOOD).is_some()
    }

    /// Passes on a new batch, whole or as an advertisement.
    pub(super) fn forward(&mut self, id: BatchId, cache: &Cache, config: &Config, now: Instant) {
        if self.eager && self.flow != Flow::Stalled {
            return self.push(id, cache);
        }
        if self.to_advertise.is_empty() {
            self.advertise_at = Some(now + config.advert_delay);
        }
        enqueue(&mut self.to_advertise, id, cache);
    }

    pub(super) fn push(&mut self, id: BatchId, cache: &Cache) {
        enqueue(&mut self.to_push, id, cache);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.advertise_at.take_if(|due| *due <= now);
        if matches!(self.flow, Flow::Congested(patience) if patience <= now) {
            // By the time it reads again, others will have given it most of this.
            self.flow = Flow::Stalled;
            self.to_advertise.append(&mut self.to_push);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        match self.flow {
            Flow::Open => self.advertise_at,
            Flow::Congested(patience) => Some(patience),
            Flow::Stalled => None,
        }
    }

    pub(super) fn poll_message(&mut self, cache: &Cache, now: Instant) -> Option<Body> {
        if self.flow != Flow::Open {
            return None;
        }
        if let Some(entry) = iter::from_fn(|| self.to_push.pop_front()).find_map(|id| cache.get(id))
        {
            return Some(entry.gossip(now));
        }
        if self.advertise_at.is_some() {
            return None;
        }
        let cached = iter::from_fn(|| self.to_advertise.pop_front()).filter_map(|id| cache.get(id));
        let adverts: Vec<_> = cached.map(|entry| entry.advert(now)).take(MAX_IDS).collect();
        (!adverts.is_empty()).then_some(Body::IHave { adverts })
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.to_push.is_empty()
    }
}

/// A queue that is longer than the cache holds ids that can no longer be served, or repeats.
fn enqueue(queue: &mut VecDeque<BatchId>, id: BatchId, cache: &Cache) {
    queue.push_back(id);
    queue.drain(..queue.len().saturating_sub(cache.len() + MAX_IDS));
}
