//! The swarm of one content as a pure state machine, which the driver and the simulator both run.
//!
//! A member that lacks chunks takes a seat at up to twelve holders, whether those have all of the
//! content or are downloading it too. A holder tells those it has seated what it has, and gives each
//! a stripe of the chunks to begin with. A complete one tells them what the others have asked for. So
//! a lone source sends every chunk once, nearly in order,
//! and the receivers fetch the other stripes from each other.
//!
//! Inputs are the `handle_*` methods, outputs come from the `poll_*` methods, and the time is an
//! argument. Messages to one peer must arrive in order, unless it is reported as lost. The chunks
//! themselves do not pass through here.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{ChunkSet, Message, scheduler::Scheduler, seats::Seats, wire::Body};
use crate::{identity::PeerId, membership::Outcome};

/// A member that has the content, or is downloading it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holder {
    /// The member.
    pub id: PeerId,
    /// Whether it has all of it.
    pub is_complete: bool,
    /// The round trip to it. A far holder is asked for more at a time.
    pub ping: Duration,
}

impl Holder {
    /// A holder that is near.
    pub fn new(id: PeerId, is_complete: bool) -> Self {
        Self { id, is_complete, ping: Duration::ZERO }
    }
}

/// Tells a swarm's requests apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(super) u64);

/// Chunks to fetch. The driver ends it with an answer or a failure, unless it is cancelled.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// This request.
    pub id: RequestId,
    /// Whom to ask.
    pub peer: PeerId,
    /// The chunks by their numbers, in rising order.
    pub chunks: Vec<usize>,
}

/// What has become of the requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The answer to this one is no longer needed.
    Cancel(RequestId),
    /// This is how one to that peer has ended, for its reliability.
    Judge(PeerId, Outcome),
}

/// The messages that wait to be sent.
pub(super) type Outbox = VecDeque<(PeerId, Message)>;

/// This member's part in the swarm of one content. Unless it is downloading, it has all of it.
#[derive(Debug, Default)]
pub struct Swarm {
    seats: Seats,
    scheduler: Option<Scheduler>,
    outbox: Outbox,
}

impl Swarm {
    /// A download begins, of the chunks that are `missing` among those with these `lengths`.
    pub fn handle_start(&mut self, lengths: Vec<usize>, missing: &[usize], seed: u64) {
        self.handle_stop();
        self.seats.dismiss_all(&mut self.outbox);
        self.scheduler = Some(Scheduler::new(lengths, missing, seed));
    }

    /// The download has ended, well or not.
    pub fn handle_stop(&mut self) {
        let Some(mut scheduler) = self.scheduler.take() else { return };
        scheduler.leave_all(&mut self.outbox);
        if !scheduler.is_done() {
            self.seats.dismiss_all(&mut self.outbox);
        }
    }

    /// These are now the holders, the best first.
    pub fn handle_holders(&mut self, holders: Vec<Holder>, now: Instant) {
        self.schedule(|scheduler, outbox| scheduler.handle_holders(holders, now, outbox));
    }

    /// A peer sent this.
    pub fn handle_message(&mut self, from: PeerId, Message(body): Message, now: Instant) {
        match body {
            Body::Join {} => {
                let has = self.scheduler.as_ref().map(Scheduler::has);
                self.seats.handle_join(from, has, now, &mut self.outbox);
            }
            Body::Leave {} => self.seats.handle_leave(from, &mut self.outbox),
            body => self.schedule(|scheduler, out| scheduler.handle_message(from, body, now, out)),
        }
    }

    /// The connection to a peer has ended, or could not be made.
    pub fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        self.seats.handle_leave(peer, &mut self.outbox);
        self.schedule(|scheduler, _| scheduler.handle_lost(peer, now));
    }

    /// A peer asks for these chunks. Returns whether they are here.
    pub fn handle_ask(&mut self, peer: PeerId, chunks: &[usize], now: Instant) -> bool {
        self.seats.handle_ask(peer, now);
        match &self.scheduler {
            Some(scheduler) => chunks.iter().all(|chunk| scheduler.has().contains(*chunk)),
            None => {
                self.seats.note_given(peer, chunks, &mut self.outbox);
                true
            }
        }
    }

    /// A request was answered, and all but the `wrong` chunks are kept. Returns how many bytes are
    /// new.
    pub fn handle_answer(&mut self, id: RequestId, wrong: &[usize], now: Instant) -> u64 {
        let Some(scheduler) = &mut self.scheduler else { return 0 };
        let (chunks, bytes) = scheduler.handle_answer(id, wrong, now, &mut self.outbox);
        self.seats.announce(chunks, &mut self.outbox);
        bytes
    }

    /// A request was refused, or broke off.
    pub fn handle_failure(&mut self, id: RequestId, now: Instant) {
        self.schedule(|scheduler, outbox| scheduler.handle_failure(id, now, outbox));
    }

    /// The time of [`poll_timeout`](Self::poll_timeout) has come.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.schedule(|scheduler, outbox| scheduler.handle_timeout(now, outbox));
    }

    /// The next message to send.
    pub fn poll_message(&mut self) -> Option<(PeerId, Message)> {
        self.outbox.pop_front()
    }

    /// The next request to make. It is for at most `max_bytes`, or for one chunk.
    pub fn poll_request(&mut self, max_bytes: usize, now: Instant) -> Option<Request> {
        self.scheduler.as_mut()?.poll_request(max_bytes, now)
    }

    /// The next thing to do about a request that was made.
    pub fn poll_verdict(&mut self) -> Option<Verdict> {
        self.scheduler.as_mut()?.poll_verdict()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.scheduler.as_ref()?.poll_timeout()
    }

    /// Whether all chunks are here.
    pub fn is_done(&self) -> bool {
        self.scheduler.as_ref().is_none_or(Scheduler::is_done)
    }

    /// Whether no answer is awaited, to a request or to a wish for a seat.
    pub fn is_waiting(&self) -> bool {
        self.scheduler.as_ref().is_some_and(Scheduler::is_waiting)
    }

    /// Whether it does nothing, and can be dropped.
    pub(crate) fn is_idle(&self) -> bool {
        self.scheduler.is_none() && self.seats.is_empty() && self.outbox.is_empty()
    }

    pub(crate) fn has_messages(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// The chunks that a download has so far.
    pub(crate) fn has(&self) -> Option<&ChunkSet> {
        self.scheduler.as_ref().map(Scheduler::has)
    }

    fn schedule(&mut self, work: impl FnOnce(&mut Scheduler, &mut Outbox)) {
        if let Some(scheduler) = &mut self.scheduler {
            work(scheduler, &mut self.outbox);
        }
    }
}
