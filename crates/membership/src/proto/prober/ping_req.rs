//! The helper's side of SWIM's indirect probe: the pings that this node makes for others.
//!
//! Each `ping-req` gets exactly one answer. That is an ack if the target answered this node's ping,
//! and otherwise Lifeguard's nack, which shows the requester that it can still hear its helpers.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{
    identity::PeerId,
    proto::{output::Outbox, wire::ProbeMessage},
};

/// The most requests at once. A further one gets a nack straight away.
const MAX_PING_REQS: usize = 64;
/// The requester says how long it will wait, but cannot hold an entry for longer than this.
const MAX_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct PingReq {
    requester: PeerId,
    /// The requester's number for its probe, which the answer repeats.
    requester_seq: u32,
    target: PeerId,
    /// When the nack is sent.
    deadline: Instant,
}

impl PingReq {
    pub(super) fn new(
        requester: PeerId,
        requester_seq: u32,
        target: PeerId,
        patience: Duration,
        now: Instant,
    ) -> Self {
        // The last quarter of the time is left for the nack to get back to the requester.
        let deadline = now + patience.min(MAX_PATIENCE) * 3 / 4;
        Self { requester, requester_seq, target, deadline }
    }

    pub(super) fn send_nack(self, outbox: &mut Outbox) {
        let nack = ProbeMessage::Vouch { seq: self.requester_seq, alive: false };
        outbox.send(&self.requester.into(), nack);
    }

    fn send_ack(self, outbox: &mut Outbox) {
        let ack = ProbeMessage::Vouch { seq: self.requester_seq, alive: true };
        outbox.send(&self.requester.into(), ack);
    }
}

/// The requests that wait for their target's ack, by the number of this node's own ping.
#[derive(Debug, Default)]
pub(super) struct PingReqs(BTreeMap<u32, PingReq>);

impl PingReqs {
    pub(super) fn is_full(&self) -> bool {
        self.0.len() >= MAX_PING_REQS
    }

    pub(super) fn insert(&mut self, own_seq: u32, request: PingReq) {
        self.0.insert(own_seq, request);
    }

    pub(super) fn on_ack(&mut self, from: PeerId, own_seq: u32, outbox: &mut Outbox) {
        // The numbers are easy to guess, so an ack counts only if the target itself sent it.
        let is_from_target = self.0.get(&own_seq).is_some_and(|request| request.target == from);
        if is_from_target && let Some(request) = self.0.remove(&own_seq) {
            request.send_ack(outbox);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        for (_, request) in self.0.extract_if(.., |_, request| request.deadline <= now) {
            request.send_nack(outbox);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.0.values().map(|request| request.deadline).min()
    }
}
