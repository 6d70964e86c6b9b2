//! When this node announces.
//!
//! Every member hears every announcement, so the times stretch with the number of peers, to keep
//! the total rate bounded. The *interval* between regular announcements keeps it to
//! [`Config::idle_rate`]. A *round* is the shorter time in which all members can announce once at
//! [`Config::max_rate`], as they do to answer a newcomer. Each node has its own *phase*, taken from
//! its id, which spreads the members over a round or an interval without any agreement.

use std::time::{Duration, Instant};

use crate::{Config, identity::PeerId};

#[derive(Debug)]
pub(super) struct Schedule {
    config: Config,
    /// This node's own point in a period, from 0 to 1.
    phase: f64,
    last_sent: Option<Instant>,
    due: Instant,
    /// Whether the next announcement answers a newcomer, as those of all other members do.
    is_answering: bool,
}

impl Schedule {
    pub(super) fn new(me: PeerId, config: &Config, now: Instant) -> Self {
        let [high, low, ..] = *me.as_bytes();
        let phase = f64::from(u16::from_be_bytes([high, low])) / (f64::from(u16::MAX) + 1.0);
        Self { config: config.clone(), phase, last_sent: None, due: now, is_answering: false }
    }

    /// When the next announcement is due.
    pub(super) fn due(&self) -> Instant {
        self.due
    }

    /// How far into a round this node's turn comes, among so many `peers`.
    pub(super) fn offset(&self, peers: usize) -> Duration {
        self.round(peers).mul_f64(self.phase)
    }

    /// Makes the next announcement due as soon as [`Config::min_interval`] allows.
    pub(super) fn announce_soon(&mut self, now: Instant) {
        self.bring_forward(now, self.config.min_interval);
    }

    /// Makes the next announcement due at this node's turn. However many newcomers there are, that
    /// happens only once in a round.
    pub(super) fn answer_newcomer(&mut self, peers: usize, now: Instant) {
        self.is_answering = true;
        self.bring_forward(now + self.offset(peers), self.round(peers));
    }

    /// Plans the next announcement after one that goes out now. Returns the interval for it to
    /// name.
    pub(super) fn on_announced(&mut self, peers: usize, now: Instant) -> Duration {
        let round = self.round(peers);
        let idle_interval = time_for_all(peers, self.config.idle_rate);
        let interval = self.config.interval.max(idle_interval).max(round);
        self.last_sent = Some(now);
        self.due = now + interval;

        // All members have answered within one round, and would stay bunched up from then on.
        // Announcements that cross on the way are each sent over more links than they need, so each
        // member shortens this one interval by its own amount.
        if self.is_answering {
            self.is_answering = false;
            self.due -= (interval - round).mul_f64(1.0 - self.phase);
        }
        interval
    }

    /// Lets an interval pass without an announcement, for a node that only listens.
    pub(super) fn skip(&mut self, peers: usize, now: Instant) {
        self.due = now + self.config.interval.max(self.round(peers));
    }

    fn round(&self, peers: usize) -> Duration {
        time_for_all(peers, self.config.max_rate).max(self.config.min_interval)
    }

    /// Brings the next announcement forward to `wanted`, but no nearer than `pause` to the last.
    fn bring_forward(&mut self, wanted: Instant, pause: Duration) {
        let allowed = match self.last_sent {
            Some(last) => wanted.max(last + pause),
            None => wanted,
        };
        // An announcement is never put off, since the others expect it within its interval.
        self.due = self.due.min(allowed);
    }
}

/// How long it takes so many `peers` to announce once each, at `rate` announcements a second.
fn time_for_all(peers: usize, rate: u32) -> Duration {
    Duration::from_secs(peers as u64) / rate
}
