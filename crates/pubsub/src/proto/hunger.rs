//! A way out for a node whose neighbours all answer probes and pass nothing on.
//!
//! To that node the cluster looks silent. So it tells a member that is no neighbour, which becomes
//! one if it has heard something meanwhile. A cluster that really is silent keeps its overlay.

use std::time::Instant;

use super::{
    Message, Output, Protocol,
    batch::Batch,
    wire::{Body, MAX_IDS, Millis},
};
use crate::identity::PeerId;

impl Protocol {
    pub(super) fn hunger_due(&self) -> Option<Instant> {
        let since = self.last_fed.max(self.last_begged);
        since.checked_add(self.config.silence).filter(|_| !self.links.is_empty())
    }

    pub(super) fn beg(&mut self, now: Instant) {
        if self.hunger_due().is_some_and(|due| due <= now) {
            self.last_begged = now;
            let silence = Millis::between(self.last_fed, now);
            self.outputs.push_back(Output::SendAfar(Message(Body::Starved { silence })));
        }
    }

    pub(super) fn on_starved(&mut self, from: PeerId, silence: Millis, now: Instant) {
        let age = |batch: &Batch| now - batch.published;
        // The first batch after a silence may just be on its way there.
        let has_old = self.cache.batches().next().is_some_and(|b| age(b) > self.config.gap_timeout);
        let latest = self.cache.batches().rev().take(MAX_IDS).find(|b| b.author() != from);
        let has_news = latest.is_some_and(|b| age(b) + self.config.gap_timeout < silence.get());
        if has_old && has_news && !self.links.contains_key(&from) {
            self.outputs.push_back(Output::Join(from));
        }
    }
}
