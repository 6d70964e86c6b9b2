//! A way out for a node whose neighbours all answer probes but pass no batch on.
//!
//! Such a node cannot tell this from a cluster in which nobody publishes. So after each
//! [`Config::silence`] without a batch, it sends `Starved` to a member that is not its neighbour.
//! If that member has received something meanwhile, it becomes the node's neighbour, and the usual
//! repair does the rest. A cluster that really is silent keeps its overlay.

use std::time::{Duration, Instant};

use super::{
    cache::Cache,
    millis::Millis,
    output::{Output, Outputs},
    wire::{Body, MAX_IDS, Message},
};
use crate::{Config, identity::PeerId};

#[derive(Debug)]
pub(super) struct Starvation {
    /// The time without a batch after which a report goes out.
    report_after: Duration,
    /// How long a batch may take to reach a node that is not starved.
    delivery_time: Duration,
    /// When another author's batch last came.
    last_batch: Instant,
    /// When the last report went out, or when the node last got a first neighbour.
    last_report: Instant,
}

impl Starvation {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        Self {
            report_after: config.silence,
            delivery_time: config.gap_timeout,
            last_batch: now,
            last_report: now,
        }
    }

    /// Notes that a new batch of another author has come.
    pub(super) fn on_batch(&mut self, now: Instant) {
        self.last_batch = now;
    }

    /// Gives the neighbour of a node that was alone the full time to deliver something.
    pub(super) fn on_first_neighbor(&mut self, now: Instant) {
        self.last_report = now;
    }

    /// When the next report is due. This only applies while the node has neighbours.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.last_batch.max(self.last_report).checked_add(self.report_after)
    }

    pub(super) fn report_if_due(&mut self, outputs: &mut Outputs, now: Instant) {
        if self.poll_timeout().is_some_and(|due| due <= now) {
            self.last_report = now;
            let silence = Millis::between(self.last_batch, now);
            outputs.push(Output::SendToNonNeighbor(Message(Body::Starved { silence })));
        }
    }

    /// Whether this node has batches that should have reached `peer` during its `silence`.
    pub(super) fn can_relieve(
        &self,
        peer: PeerId,
        silence: Millis,
        cache: &Cache,
        now: Instant,
    ) -> bool {
        // If all batches are young, they are the first after a real silence, and may just be on
        // their way to the peer.
        let Some(oldest) = cache.batches().next() else { return false };
        if now - oldest.published <= self.delivery_time {
            return false;
        }

        // The peer's own batches do not end its silence, so they prove nothing.
        let mut newest_first = cache.batches().rev().take(MAX_IDS);
        let Some(latest) = newest_first.find(|batch| batch.author() != peer) else { return false };
        now - latest.published + self.delivery_time < silence.get()
    }
}
