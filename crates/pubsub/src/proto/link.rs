//! One neighbour: how it stands, whether it keeps up, and what it has yet to be sent.

use std::{
    collections::VecDeque,
    iter,
    time::{Duration, Instant},
};

use super::{
    batch::{Batch, BatchId, TreeId},
    cache::Cache,
    wire::{Body, MAX_IDS},
};
use crate::{Config, membership::Score, transport::PeerAddr};

/// The backlog, in bytes, that slows an author all the way down to [`Config::min_rate`].
const FULL_BACKLOG: usize = 32 << 20;
/// A neighbour that stalled is not waited for again until it has kept up for this long.
const PROBATION: Duration = Duration::from_secs(5);
/// How long a neighbour that was asked for a batch may go without sending any.
const ANSWER_WAIT: Duration = Duration::from_secs(5);
/// An advertisement is withdrawn only from a queue this short, since that takes a search.
const SHORT_QUEUE: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Flow {
    Open,
    /// Its queue in the transport is full. If that lasts until this time, it has stalled.
    Congested(Instant),
    /// It only gets advertisements, once it reads again.
    Stalled,
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) addr: PeerAddr,
    pub(super) opened: Instant,
    pub(super) score: Score,
    /// Whether its score keeps it lazy in every tree.
    pub(super) is_shunned: bool,
    /// When it last sent a batch that it had been asked for.
    pub(super) last_answer: Option<Instant>,
    /// The first batch that it was asked for since it last sent any, and when.
    question: Option<(BatchId, Instant)>,
    /// How many more batches it may ask for: two for each that it was told of.
    credit: usize,
    flow: Flow,
    probation_ends: Instant,
    to_push: VecDeque<Batch>,
    /// The weight of `to_push`.
    backlog: usize,
    to_advertise: VecDeque<BatchId>,
    advert_delay: Duration,
    /// When the advertisements go out. With none, they are due.
    advertise_at: Option<Instant>,
}

impl Link {
    pub(super) fn new(addr: PeerAddr, score: Score, advert_delay: Duration, now: Instant) -> Self {
        Self {
            addr,
            opened: now,
            score,
            is_shunned: false,
            last_answer: None,
            question: None,
            credit: 0,
            flow: Flow::Open,
            probation_ends: now,
            to_push: VecDeque::new(),
            backlog: 0,
            to_advertise: VecDeque::new(),
            advert_delay,
            advertise_at: None,
        }
    }

    /// Its median round trip, once one was measured.
    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.score.percentiles.map(|percentiles| percentiles.p50)
    }

    /// Tells it at once of all that it may have missed.
    pub(super) fn advertise_all(&mut self, cache: &Cache) {
        self.to_advertise = cache.iter().map(Batch::id).collect();
        self.credit += 2 * self.to_advertise.len();
    }

    pub(super) fn advertise(&mut self, id: BatchId, cache: &Cache, now: Instant) {
        if self.to_advertise.is_empty() {
            self.advertise_at = Some(now + self.advert_delay);
        }
        self.to_advertise.push_back(id);
        // What is further back than the cache reaches can no longer be served.
        let reach = cache.len() + MAX_IDS;
        self.to_advertise.drain(..self.to_advertise.len().saturating_sub(reach));
        self.credit = (self.credit + 2).min(2 * reach);
    }

    /// It has this batch, and need not be told of it.
    pub(super) fn withdraw(&mut self, id: BatchId) {
        if self.to_advertise.len() <= SHORT_QUEUE {
            self.to_advertise.retain(|queued| *queued != id);
            self.advertise_at.take_if(|_| self.to_advertise.is_empty());
        }
    }

    pub(super) fn push(&mut self, batch: &Batch, cache: &Cache, config: &Config, now: Instant) {
        if self.backlog > config.retention_bytes.saturating_add(FULL_BACKLOG) {
            self.stall(now);
        }
        if self.flow == Flow::Stalled {
            return self.advertise(batch.id(), cache, now);
        }
        self.backlog += batch.weight();
        self.to_push.push_back(batch.clone());
    }

    /// Turns the batches that wait for it in one tree, or in all, into advertisements.
    pub(super) fn hold_back(&mut self, is_affected: impl Fn(TreeId) -> bool) {
        self.to_push.retain(|batch| {
            let is_held_back = is_affected(batch.id().tree());
            if is_held_back {
                self.backlog -= batch.weight();
                self.to_advertise.push_back(batch.id());
                self.credit += 1;
            }
            !is_held_back
        });
    }

    /// Counts a request, and returns whether it is within the neighbour's credit.
    pub(super) fn may_ask(&mut self) -> bool {
        self.credit.checked_sub(1).map(|left| self.credit = left).is_some()
    }

    pub(super) fn note_question(&mut self, id: BatchId, now: Instant) {
        self.question.get_or_insert((id, now));
    }

    /// A batch or a tip came. Returns how long it took, if it is an answer with nothing before it.
    pub(super) fn note_batch(&mut self, id: BatchId, now: Instant) -> Option<Duration> {
        self.question.take().filter(|(asked, _)| *asked == id).map(|(_, time)| now - time)
    }

    pub(super) fn forget_question(&mut self) {
        self.question = None;
    }

    /// Whether it has now left a request unanswered.
    pub(super) fn take_unanswered(&mut self, now: Instant) -> bool {
        self.question.take_if(|(_, asked)| *asked + ANSWER_WAIT <= now).is_some()
    }

    pub(super) fn is_open(&self) -> bool {
        self.flow == Flow::Open
    }

    /// Whether it is congested, and still worth waiting for.
    pub(super) fn is_waited_for(&self) -> bool {
        matches!(self.flow, Flow::Congested(stalls) if self.probation_ends <= stalls)
    }

    /// How deep its backlog is, out of 255, if authors are to slow down for it.
    pub(super) fn depth(&self) -> u8 {
        let depth = self.backlog.min(FULL_BACKLOG) / FULL_BACKLOG.div_ceil(255);
        if self.is_waited_for() { depth as u8 } else { 0 }
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.to_push.is_empty()
    }

    pub(super) fn handle_congested(&mut self, config: &Config, now: Instant) {
        if self.is_open() {
            self.flow = Flow::Congested(now + config.stall_timeout);
            if now < self.probation_ends {
                self.probation_ends = now + config.stall_timeout + PROBATION;
            }
        }
    }

    pub(super) fn handle_drained(&mut self, now: Instant) {
        if std::mem::replace(&mut self.flow, Flow::Open) == Flow::Stalled {
            self.probation_ends = now + PROBATION;
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.advertise_at.take_if(|due| *due <= now);
        if matches!(self.flow, Flow::Congested(stalls) if stalls <= now) {
            self.stall(now);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let flow = match self.flow {
            Flow::Open => self.advertise_at,
            Flow::Congested(stalls) => Some(stalls),
            Flow::Stalled => None,
        };
        flow.into_iter().chain(self.question.map(|(_, asked)| asked + ANSWER_WAIT)).min()
    }

    pub(super) fn poll_message(&mut self, cache: &Cache, now: Instant) -> Option<Body> {
        if !self.is_open() {
            return None;
        }
        if self.advertise_at.is_none() {
            let ids = iter::from_fn(|| self.to_advertise.pop_front());
            let adverts = ids.filter_map(|id| cache.get(id)).map(|batch| batch.advert(now));
            let adverts = Vec::from_iter(adverts.take(MAX_IDS));
            if !adverts.is_empty() {
                return Some(Body::IHave { adverts });
            }
        }
        let batch = self.to_push.pop_front()?;
        self.backlog -= batch.weight();
        Some(batch.message(now))
    }

    /// By the time that it reads again, others will have given it most of its backlog.
    fn stall(&mut self, now: Instant) {
        self.hold_back(|_| true);
        // Only a link that the transport calls congested is sure to be reported as drained.
        match self.flow {
            Flow::Open => self.probation_ends = now + PROBATION,
            _ => self.flow = Flow::Stalled,
        }
    }
}
