//! One neighbour: what waits to be sent to it, whether it keeps up, and what it has been asked for.
//!
//! A link has two queues: whole batches for eager push, and ids for lazy push (the paper's
//! *lazyQueue*). [`Link::poll_message`] takes from them only while the link is open.
//!
//! ```text
//!        the transport's queue fills              `stall_timeout` passes
//! Open ------------------------------> Congested ------------------------> Stalled
//!   ^                                      |                                  |
//!   +--------- the queue drains -----------+----------------------------------+
//! ```
//!
//! Publishing waits for a congested link, but not for a stalled one, whose queued batches turn into
//! advertisements. After a stall the link is *on probation*: it is not waited for again until it
//! has kept up for a while. So one slow neighbour holds the others up only briefly.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    batch::Batch,
    cache::Cache,
    header::{BatchId, TreeId},
    output::Outputs,
    wire::{Advert, Body, MAX_DEPTH, MAX_IDS},
};
use crate::{
    Config,
    identity::PeerId,
    membership::{Conduct, Score},
    transport::PeerAddr,
};

/// The backlog, in bytes, that slows an author all the way down to [`Config::min_rate`].
const FULL_BACKLOG: usize = 32 << 20;
/// A neighbour that stalled is not waited for again until it has kept up for this long.
const PROBATION: Duration = Duration::from_secs(5);
/// How long a neighbour that was asked for a batch may go without sending any.
const ANSWER_WAIT: Duration = Duration::from_secs(5);
/// An advertisement is withdrawn only from a queue this short, since that takes a search.
const SHORT_QUEUE: usize = 32;
/// How many batches a neighbour may ask for, for each one that is advertised to it.
const CREDIT_PER_ADVERT: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Flow {
    /// The transport takes more.
    Open,
    /// The transport's queue is full.
    Congested { stalls_at: Instant },
    /// The queue has been full for too long. New batches are only advertised, once it drains.
    Stalled,
}

/// A request for a batch, after which the neighbour has sent none.
#[derive(Debug, Clone, Copy)]
struct PendingGraft {
    /// The first batch that was asked for.
    id: BatchId,
    sent: Instant,
}

#[derive(Debug)]
pub(super) struct Link {
    addr: PeerAddr,
    opened: Instant,
    pub(super) score: Score,
    /// Whether its score keeps it lazy in every tree.
    pub(super) is_demoted: bool,
    /// When it last sent a batch that it had been asked for.
    pub(super) last_answer: Option<Instant>,
    pending_graft: Option<PendingGraft>,
    /// How many more batches it may ask for. Without a limit, a few small grafts could make this
    /// node send its cache again and again.
    graft_credit: usize,
    flow: Flow,
    probation_ends: Instant,
    eager_queue: VecDeque<Batch>,
    /// The weight of `eager_queue`.
    backlog: usize,
    lazy_queue: VecDeque<BatchId>,
    advert_delay: Duration,
    /// Until when ids collect in `lazy_queue`. Without such a time they are sent at once.
    collecting_until: Option<Instant>,
}

impl Link {
    /// Creates the link from the node `me` to the neighbour at `addr`.
    pub(super) fn new(
        addr: PeerAddr,
        me: PeerId,
        score: Score,
        config: &Config,
        now: Instant,
    ) -> Self {
        // One end waits longer, so that of two advertisements that would cross only one is sent.
        let advert_delay = config.advert_delay * if addr.id() < me { 2 } else { 1 };
        Self {
            addr,
            opened: now,
            score,
            is_demoted: false,
            last_answer: None,
            pending_graft: None,
            graft_credit: 0,
            flow: Flow::Open,
            probation_ends: now,
            eager_queue: VecDeque::new(),
            backlog: 0,
            lazy_queue: VecDeque::new(),
            advert_delay,
            collecting_until: None,
        }
    }

    pub(super) fn addr(&self) -> &PeerAddr {
        &self.addr
    }

    /// When the peer became a neighbour.
    pub(super) fn opened(&self) -> Instant {
        self.opened
    }

    /// The neighbour's median round trip, once one has been measured.
    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.score.percentiles.map(|percentiles| percentiles.p50)
    }

    /// Eager push: queues a whole batch or a tip. On a stalled link it is advertised instead.
    pub(super) fn push(&mut self, batch: &Batch, cache: &Cache, config: &Config, now: Instant) {
        // The limit leaves room for a neighbour that has asked for the whole cache.
        if self.backlog > config.retention_bytes.saturating_add(FULL_BACKLOG) {
            self.stall(now);
        }
        if self.flow == Flow::Stalled {
            return self.advertise(batch.id(), cache, now);
        }
        self.backlog += batch.weight();
        self.eager_queue.push_back(batch.clone());
    }

    /// Lazy push: queues a batch's id, to go out with others in one IHAVE.
    pub(super) fn advertise(&mut self, id: BatchId, cache: &Cache, now: Instant) {
        // The first id starts the wait, and later ones do not extend it.
        if self.lazy_queue.is_empty() {
            self.collecting_until = Some(now + self.advert_delay);
        }
        self.lazy_queue.push_back(id);

        // Batches that are further back than the cache reaches can no longer be served.
        let reach = cache.len() + MAX_IDS;
        self.lazy_queue.drain(..self.lazy_queue.len().saturating_sub(reach));
        self.graft_credit = (self.graft_credit + CREDIT_PER_ADVERT).min(CREDIT_PER_ADVERT * reach);
    }

    /// Advertises the whole cache, since a new neighbour may have missed any of it.
    pub(super) fn advertise_all(&mut self, cache: &Cache) {
        self.lazy_queue = cache.iter().map(Batch::id).collect();
        self.graft_credit += CREDIT_PER_ADVERT * self.lazy_queue.len();
    }

    /// Drops the queued advertisement of a batch that the neighbour turns out to have.
    pub(super) fn withdraw_advert(&mut self, id: BatchId) {
        if self.lazy_queue.len() > SHORT_QUEUE {
            return;
        }
        self.lazy_queue.retain(|queued| *queued != id);
        if self.lazy_queue.is_empty() {
            self.collecting_until = None;
        }
    }

    /// Turns the queued batches of the affected trees into advertisements.
    pub(super) fn advertise_instead_of_pushing(&mut self, is_affected: impl Fn(TreeId) -> bool) {
        self.eager_queue.retain(|batch| {
            if !is_affected(batch.id().tree()) {
                return true;
            }
            self.backlog -= batch.weight();
            self.lazy_queue.push_back(batch.id());
            self.graft_credit += 1;
            false
        });
    }

    /// Counts the neighbour's request for one batch, and returns whether it had the credit.
    pub(super) fn take_graft_credit(&mut self) -> bool {
        if self.graft_credit == 0 {
            return false;
        }
        self.graft_credit -= 1;
        true
    }

    /// Notes that the neighbour was asked for a batch, unless it has yet to answer an earlier
    /// graft.
    pub(super) fn note_graft(&mut self, id: BatchId, now: Instant) {
        if self.pending_graft.is_none() {
            self.pending_graft = Some(PendingGraft { id, sent: now });
        }
    }

    /// Notes that the neighbour sent a batch or a tip. Returns the round trip, if that is the
    /// answer to a graft and was not queued behind anything else.
    pub(super) fn note_answer(&mut self, id: BatchId, now: Instant) -> Option<Duration> {
        // Any batch ends the wait, since it shows that the neighbour is sending.
        let graft = self.pending_graft.take()?;
        if graft.id == id { Some(now - graft.sent) } else { None }
    }

    /// Stops waiting for an answer, without holding that against the neighbour.
    pub(super) fn forget_graft(&mut self) {
        self.pending_graft = None;
    }

    pub(super) fn is_open(&self) -> bool {
        self.flow == Flow::Open
    }

    /// Whether publishing waits for this link: it is congested, and not on probation.
    pub(super) fn is_waited_for(&self) -> bool {
        matches!(self.flow, Flow::Congested { stalls_at } if self.probation_ends <= stalls_at)
    }

    /// How deep the backlog is, out of [`MAX_DEPTH`], or 0 if no author is to slow down for it.
    pub(super) fn backlog_depth(&self) -> u8 {
        if !self.is_waited_for() {
            return 0;
        }
        let step = FULL_BACKLOG.div_ceil(MAX_DEPTH.into());
        (self.backlog.min(FULL_BACKLOG) / step) as u8
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.eager_queue.is_empty()
    }

    pub(super) fn handle_congested(&mut self, config: &Config, now: Instant) {
        if !self.is_open() {
            return;
        }
        let stalls_at = now + config.stall_timeout;
        self.flow = Flow::Congested { stalls_at };
        // A neighbour on probation has failed to keep up, so its probation starts again.
        if now < self.probation_ends {
            self.probation_ends = stalls_at + PROBATION;
        }
    }

    pub(super) fn handle_drained(&mut self, now: Instant) {
        if self.flow == Flow::Stalled {
            self.probation_ends = now + PROBATION;
        }
        self.flow = Flow::Open;
    }

    pub(super) fn handle_timeout(&mut self, outputs: &mut Outputs, now: Instant) {
        if self.collecting_until.is_some_and(|until| until <= now) {
            self.collecting_until = None;
        }
        if matches!(self.flow, Flow::Congested { stalls_at } if stalls_at <= now) {
            self.stall(now);
        }
        if self.answer_deadline().is_some_and(|deadline| deadline <= now) {
            self.pending_graft = None;
            outputs.report(self.addr.id(), Conduct::Withheld);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        // A link that cannot send needs no wake-up for its advertisements.
        let flow_deadline = match self.flow {
            Flow::Open => self.collecting_until,
            Flow::Congested { stalls_at } => Some(stalls_at),
            Flow::Stalled => None,
        };
        flow_deadline.into_iter().chain(self.answer_deadline()).min()
    }

    /// Returns the next message for the neighbour. Advertisements that are due go before batches.
    pub(super) fn poll_message(&mut self, cache: &Cache, now: Instant) -> Option<Body> {
        if !self.is_open() {
            return None;
        }
        if self.collecting_until.is_none() {
            let adverts = self.take_adverts(cache, now);
            if !adverts.is_empty() {
                return Some(Body::IHave { adverts });
            }
        }

        let batch = self.eager_queue.pop_front()?;
        self.backlog -= batch.weight();
        Some(batch.message(now))
    }

    /// Takes the advertisements for one IHAVE, and skips batches that have left the cache.
    fn take_adverts(&mut self, cache: &Cache, now: Instant) -> Vec<Advert> {
        let mut adverts = Vec::new();
        while adverts.len() < MAX_IDS
            && let Some(id) = self.lazy_queue.pop_front()
        {
            if let Some(batch) = cache.get(id) {
                adverts.push(batch.advert(now));
            }
        }
        adverts
    }

    fn answer_deadline(&self) -> Option<Instant> {
        self.pending_graft.map(|graft| graft.sent + ANSWER_WAIT)
    }

    fn stall(&mut self, now: Instant) {
        // By the time that the neighbour reads again, others will have given it most of its
        // backlog.
        self.advertise_instead_of_pushing(|_| true);

        // Only a link that the transport called congested is sure to be reported as drained. An
        // open link would stay stalled for ever, so it only goes on probation.
        if self.is_open() {
            self.probation_ends = now + PROBATION;
        } else {
            self.flow = Flow::Stalled;
        }
    }
}
