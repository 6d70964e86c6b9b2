//! What the prober knows of the link to one neighbour, and when it probes that link next.
//!
//! One ping and its ack show both ends that the link works. So the ends of an idle link take turns:
//! the end that pinged last waits a little longer, and the other end's ping then comes first.

use std::time::{Duration, Instant};

use super::round_trip::RoundTripEstimate;
use crate::{ProbeConfig, identity::PeerId, transport::PeerAddr};

/// The end that pinged last waits longer than the interval, by the interval divided by this.
const TURN_DELAY_DIVISOR: u32 = 20;

/// Which end of the link is to send the next ping.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Turn {
    Ours,
    Theirs,
}

#[derive(Debug, Clone, Copy)]
struct SentPing {
    seq: u32,
    sent_at: Instant,
}

#[derive(Debug)]
pub(super) struct Link {
    addr: PeerAddr,
    last_heard: Instant,
    /// When the link is probed even if it is never silent, to keep its round trip known.
    next_measurement: Instant,
    /// The last ping, until its ack comes. It outlives its probe, so that a late ack is measured.
    unanswered: Option<SentPing>,
    round_trip: Option<RoundTripEstimate>,
    turn: Turn,
    is_peer_settling: bool,
}

impl Link {
    /// A new link, over which the ping numbered `seq` has just been sent.
    pub(super) fn new(addr: PeerAddr, seq: u32, config: &ProbeConfig, now: Instant) -> Self {
        Self {
            addr,
            last_heard: now,
            next_measurement: now + config.busy_interval,
            unanswered: Some(SentPing { seq, sent_at: now }),
            round_trip: None,
            turn: Turn::Ours,
            is_peer_settling: false,
        }
    }

    pub(super) fn addr(&self) -> &PeerAddr {
        &self.addr
    }

    pub(super) fn is_peer_settling(&self) -> bool {
        self.is_peer_settling
    }

    /// The time within which nearly every ack comes, once one has come.
    pub(super) fn rtt_bound(&self) -> Option<Duration> {
        self.round_trip.map(RoundTripEstimate::bound)
    }

    /// Whether both links are measured, and have similar round trips.
    pub(super) fn is_about_as_long_as(&self, other: &Self) -> bool {
        match (self.round_trip, other.round_trip) {
            (Some(ours), Some(theirs)) => ours.is_similar_to(theirs),
            _ => false,
        }
    }

    pub(super) fn next_probe(&self, config: &ProbeConfig) -> Instant {
        let delay = match self.turn {
            Turn::Ours => Duration::ZERO,
            Turn::Theirs => config.interval / TURN_DELAY_DIVISOR,
        };
        let silent_too_long = self.last_heard + config.interval + delay;
        silent_too_long.min(self.next_measurement)
    }

    pub(super) fn on_heard(&mut self, now: Instant) {
        self.last_heard = now;
    }

    pub(super) fn on_probe_started(&mut self, seq: u32, config: &ProbeConfig, now: Instant) {
        self.unanswered = Some(SentPing { seq, sent_at: now });
        self.next_measurement = now + config.busy_interval;
        self.turn = Turn::Theirs;
    }

    pub(super) fn on_ping_received(&mut self, me: PeerId) {
        // If the pings of the two ends crossed, the end with the lower id goes next.
        let pings_crossed = self.unanswered.is_some();
        self.turn = if !pings_crossed || me < self.addr.id() { Turn::Ours } else { Turn::Theirs };
    }

    /// Returns the new estimate if the ack answers the last ping.
    pub(super) fn on_ack(
        &mut self,
        seq: u32,
        is_peer_settling: bool,
        now: Instant,
    ) -> Option<RoundTripEstimate> {
        self.is_peer_settling = is_peer_settling;

        let ping = self.unanswered.take_if(|ping| ping.seq == seq)?;
        let sample = now - ping.sent_at;
        self.round_trip = Some(match self.round_trip {
            Some(estimate) => estimate.updated(sample),
            None => RoundTripEstimate::new(sample),
        });
        self.round_trip
    }

    /// Makes sure that the ack of the last ping is not measured.
    pub(super) fn forget_ping(&mut self) {
        self.unanswered = None;
    }
}
