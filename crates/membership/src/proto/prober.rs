//! The failure detector: SWIM's probes (Das, Gupta and Motivala, 2002), with Lifeguard's local
//! health (Dadgar, Phillips and Currey, 2018).
//!
//! # The algorithm
//!
//! A probe starts with a `ping`. If no `ack` comes in time, the node sends `ping-req` to a few
//! neighbours, its *helpers*, which ping the target for it. That tells a dead peer from a bad link.
//! If no helper reaches the target either, the target is unreachable.
//!
//! SWIM probes one random member in each period. Here a node probes a neighbour when its link falls
//! silent, since any message is a sign of life. It probes any other peer only when the caller asks.
//!
//! A probe of a neighbour goes through these stages. Any message from the neighbour ends it.
//!
//! ```text
//!        time-out          a helper reached the target           time-out
//! Direct ───────▶ Indirect ───────────────────────────▶ LinkGrace ───────▶ report LinkFailed
//!                     │                                     ▲
//!                     └── time-out: report Unreachable ─────┘
//! ```
//!
//! A probe of another peer has no link to judge, so it skips `LinkGrace`. If that peer answers, a
//! second ping is timed in the stage `Measuring`, because the first one may have included a dial.
//!
//! The time-outs grow with the measured round trips ([`round_trip`]), and with the signs that this
//! node is itself the slow one ([`local_health`]).
//!
//! # Inputs and outputs
//!
//! The inputs are [`Prober::watch`] and [`Prober::unwatch`] for the neighbours, [`Prober::probe`]
//! for any peer, and [`Prober::heard_from`] and the `handle_*` methods from the network and the
//! timer. [`Prober::handle_timeout`] returns each [`ProbeFailure`]. Messages, measured round trips
//! and the outcomes of pings go to the outbox, and to the scores.
//!
//! # The order of calls
//!
//! Call `heard_from` after [`Prober::handle_message`], and never before it. Call `handle_timeout`
//! at the time of [`Prober::poll_timeout`]. After [`ProbeFailure::LinkFailed`], call `unwatch`.
//!
//! # Invariants
//!
//! - At most one probe of a peer is under way.
//! - Only the probe of a neighbour is ever in the stage `LinkGrace`.
//! - The prober only reports. It changes neither the views nor the member list.

mod link;
mod local_health;
mod ping_req;
mod round_trip;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::seq::SliceRandom;

use self::{
    link::Link,
    local_health::LocalHealth,
    ping_req::{PingReq, PingReqs},
};
use super::{
    context::Context,
    output::{Outbox, Output},
    wire::ProbeMessage,
};
use crate::{Conduct, Outcome, ProbeConfig, identity::PeerId, transport::PeerAddr};

/// With this many probes under way, only neighbours are probed. Any other probe may cost a dial.
const MAX_PROBES: usize = 32;
/// How many round trips an indirect probe is given. It takes a trip to the helper and back, and the
/// helper's own dial and ping.
const INDIRECT_ROUND_TRIPS: u32 = 5;

/// What a probe that was not answered has shown.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum ProbeFailure {
    /// Neither this node nor its helpers reached the peer, so it is to be suspected.
    Unreachable(PeerId),
    /// The neighbour stayed silent, so its link is to be dropped, whether or not others reached it.
    LinkFailed(PeerId),
}

#[derive(Debug)]
struct Probe {
    target: PeerAddr,
    /// The number of the ping, which the `ping-req`s carry too.
    seq: u32,
    stage: Stage,
    /// When the present stage times out.
    deadline: Instant,
}

#[derive(Debug, PartialEq, Eq)]
enum Stage {
    /// The probe waits for the target's own ack.
    Direct,
    /// The probe waits for helpers. These have not answered yet.
    Indirect { silent_helpers: Vec<PeerId> },
    /// The indirect probe is over, and the silent link has until the deadline to recover.
    LinkGrace,
    /// A peer that is no neighbour has answered, and a second ping was sent to be timed.
    Measuring { sent_at: Instant },
}

#[derive(Debug)]
pub(super) struct Prober {
    me: PeerId,
    config: ProbeConfig,
    links: BTreeMap<PeerId, Link>,
    probes: BTreeMap<PeerId, Probe>,
    /// The pings that this node makes as a helper of others.
    ping_reqs: PingReqs,
    health: LocalHealth,
    /// The number of the last ping.
    last_seq: u32,
    typical_rtt: Duration,
}

impl Prober {
    pub(super) fn new(me: PeerId, config: ProbeConfig) -> Self {
        Self {
            me,
            links: BTreeMap::new(),
            probes: BTreeMap::new(),
            ping_reqs: PingReqs::default(),
            health: LocalHealth::new(config.max_slowdown),
            last_seq: 0,
            typical_rtt: Duration::ZERO,
            config,
        }
    }

    /// The time within which the median neighbour nearly always answers, or 0 until one has.
    pub(super) fn typical_rtt(&self) -> Duration {
        self.typical_rtt
    }

    pub(super) fn is_watching(&self, peer: PeerId) -> bool {
        self.links.contains_key(&peer)
    }

    /// Whether another neighbour is about as far away as `peer`, and is not settling. If so, the
    /// link to `peer` is taken not to be the last one to that part of the network.
    pub(super) fn has_alternative_to(&self, peer: PeerId) -> bool {
        let Some(link) = self.links.get(&peer) else { return false };
        self.links.iter().any(|(id, other)| {
            *id != peer && !other.is_peer_settling() && other.is_about_as_long_as(link)
        })
    }

    /// Whether every neighbour said in its last ack that it makes do with fewer neighbours.
    pub(super) fn all_neighbors_are_settling(&self) -> bool {
        self.links.values().all(Link::is_peer_settling)
    }

    /// Starts watching a new neighbour.
    pub(super) fn watch(&mut self, neighbor: PeerAddr, now: Instant, outbox: &mut Outbox) {
        self.probes.remove(&neighbor.id());

        // This ping only measures the link. It is no probe, so nothing follows if it is lost.
        let seq = self.send_ping(&neighbor, outbox);
        self.links.insert(neighbor.id(), Link::new(neighbor, seq, &self.config, now));
    }

    pub(super) fn unwatch(&mut self, peer: PeerId) {
        self.links.remove(&peer);
        self.probes.remove(&peer);
    }

    /// Starts a probe of `target`, unless one is under way.
    pub(super) fn probe(&mut self, target: &PeerAddr, now: Instant, cx: &mut Context) {
        let peer = target.id();
        let has_room = self.is_watching(peer) || self.probes.len() < MAX_PROBES;
        if self.probes.contains_key(&peer) || !has_room || !cx.policy.admits(peer) {
            return;
        }

        let seq = self.send_ping(target, &mut cx.outbox);
        if let Some(link) = self.links.get_mut(&peer) {
            link.on_probe_started(seq, &self.config, now);
        }

        let deadline = now + self.timeout(peer, self.config.direct_timeout, 1);
        let probe = Probe { target: target.clone(), seq, stage: Stage::Direct, deadline };
        self.probes.insert(peer, probe);
    }

    /// A message came from `peer`. For a neighbour, that is as good as an ack.
    pub(super) fn heard_from(&mut self, peer: PeerId, now: Instant) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.on_heard(now);
            self.probes.remove(&peer);
        }
    }

    /// The connection to `peer` is gone. No direct ack can come, so a probe stops waiting for one.
    pub(super) fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        if let Some(probe) = self.probes.get_mut(&peer)
            && probe.stage == Stage::Direct
        {
            probe.deadline = now;
        }
    }

    /// This node had to refute a suspicion, which is a sign that it is slow.
    pub(super) fn note_refutation(&mut self) {
        self.health.worsen();
    }

    /// This node has stalled, so no probe times out before `until`.
    pub(super) fn postpone(&mut self, until: Instant) {
        self.health.worsen();

        // A ping that is under way would measure the stall, and not the network.
        self.probes.retain(|_, probe| !matches!(probe.stage, Stage::Measuring { .. }));
        for link in self.links.values_mut() {
            link.forget_ping();
        }

        for probe in self.probes.values_mut() {
            probe.deadline = probe.deadline.max(until);
        }
    }

    /// Handles a message. `is_settling` is the overlay's state, which each ack reports.
    pub(super) fn handle_message(
        &mut self,
        from: PeerId,
        message: ProbeMessage,
        is_settling: bool,
        now: Instant,
        cx: &mut Context,
    ) {
        match message {
            ProbeMessage::Ping { seq } => {
                // The ping came over a connection, so the id is all the address that the ack needs.
                cx.outbox.send(&from.into(), ProbeMessage::Ack { seq, settling: is_settling });
                if let Some(link) = self.links.get_mut(&from) {
                    link.on_ping_received(self.me);
                }
            }
            ProbeMessage::Ack { seq, settling } => {
                // The ping may have been this node's own, or one that it made for another node.
                // Both are numbered from one counter, so the number tells which.
                self.ping_reqs.on_ack(from, seq, &mut cx.outbox);
                if self.is_watching(from) {
                    self.on_neighbor_ack(from, seq, settling, now, cx);
                } else {
                    self.on_other_ack(from, seq, now, cx);
                }
            }
            ProbeMessage::PingFor { seq, target, patience_ms } => {
                let patience = Duration::from_millis(patience_ms.into());
                let request = PingReq::new(from, seq, target.id(), patience, now);
                if self.ping_reqs.is_full() || !cx.policy.admits(target.id()) {
                    request.send_nack(&mut cx.outbox);
                } else {
                    let own_seq = self.send_ping(&target, &mut cx.outbox);
                    self.ping_reqs.insert(own_seq, request);
                }
            }
            ProbeMessage::Vouch { seq, alive } => self.on_helper_answer(from, seq, alive, now),
        }
    }

    /// Moves on the probes that have timed out, and starts those that are due.
    pub(super) fn handle_timeout(&mut self, now: Instant, cx: &mut Context) -> Vec<ProbeFailure> {
        self.ping_reqs.handle_timeout(now, &mut cx.outbox);

        // The probes are taken out of the table. Each one that has a next stage is put back.
        let timed_out: Vec<(PeerId, Probe)> =
            self.probes.extract_if(.., |_, probe| probe.deadline <= now).collect();
        let mut failures = Vec::new();
        for (_, probe) in timed_out {
            failures.extend(self.on_probe_timeout(probe, now, cx));
        }

        let due: Vec<PeerAddr> = self
            .unprobed_links()
            .filter(|link| link.next_probe(&self.config) <= now)
            .map(|link| link.addr().clone())
            .collect();
        for neighbor in due {
            // A failed link is still watched until the caller has dropped it.
            if !failures.contains(&ProbeFailure::LinkFailed(neighbor.id())) {
                self.probe(&neighbor, now, cx);
            }
        }
        failures
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let starts = self.unprobed_links().map(|link| link.next_probe(&self.config));
        let deadlines = self.probes.values().map(|probe| probe.deadline);
        starts.chain(deadlines).chain(self.ping_reqs.poll_timeout()).min()
    }

    fn unprobed_links(&self) -> impl Iterator<Item = &Link> {
        self.links.values().filter(|link| !self.probes.contains_key(&link.addr().id()))
    }

    /// Sends a ping, and returns its number.
    fn send_ping(&mut self, to: &PeerAddr, outbox: &mut Outbox) -> u32 {
        self.last_seq = self.last_seq.wrapping_add(1);
        outbox.send(to, ProbeMessage::Ping { seq: self.last_seq });
        self.last_seq
    }

    /// Measures the link. The probe itself ends in [`Self::heard_from`], as for any message.
    fn on_neighbor_ack(
        &mut self,
        from: PeerId,
        seq: u32,
        is_peer_settling: bool,
        now: Instant,
        cx: &mut Context,
    ) {
        let Some(link) = self.links.get_mut(&from) else { return };
        let Some(round_trip) = link.on_ack(seq, is_peer_settling, now) else { return };

        // A late ack is still measured, but its ping has already been counted as a failure.
        let is_punctual = self.probes.get(&from).is_none_or(|probe| probe.stage == Stage::Direct);
        if is_punctual {
            self.health.improve();
            report_success(from, cx);
        }
        report_round_trip(from, round_trip.latest(), round_trip.smoothed(), cx);

        // The median keeps a few slow neighbours from stretching every time-out. The list is not
        // empty, since this link has just been measured.
        let mut bounds: Vec<Duration> = self.links.values().filter_map(Link::rtt_bound).collect();
        bounds.sort_unstable();
        self.typical_rtt = bounds[(bounds.len() - 1) / 2];
    }

    /// Handles the ack of a peer that is no neighbour.
    fn on_other_ack(&mut self, from: PeerId, seq: u32, now: Instant, cx: &mut Context) {
        // This is also the way out for the ack of a ping that was made for another node.
        if self.probes.get(&from).is_none_or(|probe| probe.seq != seq) {
            return;
        }
        let Some(mut probe) = self.probes.remove(&from) else { return };

        if let Stage::Measuring { sent_at } = probe.stage {
            // There is only this one sample, so it also stands for the smoothed round trip.
            let sample = now - sent_at;
            report_success(from, cx);
            report_round_trip(from, sample, sample, cx);
        } else {
            probe.seq = self.send_ping(&probe.target, &mut cx.outbox);
            self.enter_stage(
                probe,
                Stage::Measuring { sent_at: now },
                now + self.config.cold_timeout,
            );
        }
    }

    fn on_helper_answer(&mut self, helper: PeerId, seq: u32, is_alive: bool, now: Instant) {
        let Some(probe) = self.probes.values_mut().find(|probe| probe.seq == seq) else { return };
        let Stage::Indirect { silent_helpers } = &mut probe.stage else { return };

        // Only a helper that was asked can answer, and only once.
        if !silent_helpers.contains(&helper) {
            return;
        }
        silent_helpers.retain(|silent| *silent != helper);
        if !is_alive {
            return;
        }

        // The target is alive, so only this node's link to it is in doubt, if there is one.
        let target = probe.target.id();
        if self.links.contains_key(&target) {
            probe.stage = Stage::LinkGrace;
            probe.deadline = probe.deadline.max(now) + self.config.link_timeout;
        } else {
            self.probes.remove(&target);
        }
    }

    /// Takes a probe that has timed out to its next stage, or ends it.
    fn on_probe_timeout(
        &mut self,
        probe: Probe,
        now: Instant,
        cx: &mut Context,
    ) -> Option<ProbeFailure> {
        let peer = probe.target.id();
        match &probe.stage {
            Stage::Direct => {
                // The score judges the direct link, so this counts whatever the helpers find.
                cx.scores.record_probe(peer, false);
                cx.outbox.push(Output::Outcome(peer, Outcome::Timeout));

                let timeout =
                    self.timeout(peer, self.config.indirect_timeout, INDIRECT_ROUND_TRIPS);
                let silent_helpers = self.send_ping_reqs(&probe, timeout, cx);
                self.enter_stage(probe, Stage::Indirect { silent_helpers }, now + timeout);
                None
            }
            Stage::Indirect { silent_helpers } => {
                // A helper that fails sends a nack. If even that is missing, Lifeguard takes this
                // node to be the one that is slow.
                if !silent_helpers.is_empty() {
                    self.health.worsen();
                }
                if self.is_watching(peer) {
                    let grace = self.config.link_timeout.max(self.typical_indirect_time());
                    self.enter_stage(probe, Stage::LinkGrace, now + grace);
                }
                Some(ProbeFailure::Unreachable(peer))
            }
            Stage::LinkGrace => Some(ProbeFailure::LinkFailed(peer)),
            // The peer answered the first ping, so only the measurement is lost.
            Stage::Measuring { .. } => None,
        }
    }

    /// Puts a probe that was taken out of the table back, in a new stage.
    fn enter_stage(&mut self, probe: Probe, stage: Stage, deadline: Instant) {
        self.probes.insert(probe.target.id(), Probe { stage, deadline, ..probe });
    }

    /// Asks some random neighbours to ping the probe's target, and returns whom it asked.
    fn send_ping_reqs(&self, probe: &Probe, timeout: Duration, cx: &mut Context) -> Vec<PeerId> {
        let mut helpers: Vec<PeerId> =
            self.links.keys().copied().filter(|peer| *peer != probe.target.id()).collect();
        helpers.shuffle(&mut cx.rng);

        // A neighbour that has itself missed a ping may be dead too, so it comes last. The sort is
        // stable, which keeps the order among the others random.
        let has_missed_a_ping =
            |peer: &PeerId| self.probes.get(peer).is_some_and(|own| own.stage != Stage::Direct);
        helpers.sort_by_key(has_missed_a_ping);
        helpers.truncate(self.config.helpers);

        let patience_ms = timeout.as_millis().try_into().unwrap_or(u32::MAX);
        for helper in &helpers {
            let target = probe.target.clone();
            let message = ProbeMessage::PingFor { seq: probe.seq, target, patience_ms };
            cx.outbox.send(self.links[helper].addr(), message);
        }
        helpers
    }

    /// The time-out of a stage that takes this many round trips to `peer`, and at least `minimum`.
    fn timeout(&self, peer: PeerId, minimum: Duration, round_trips: u32) -> Duration {
        match self.links.get(&peer).and_then(Link::rtt_bound) {
            Some(bound) => {
                let for_the_network = bound.max(self.typical_rtt) * round_trips;
                self.health.scale(minimum).max(for_the_network)
            }
            // Nothing is known of this peer's round trip, and it may have to be dialled first.
            None => self.config.cold_timeout.max(self.typical_indirect_time()),
        }
    }

    fn typical_indirect_time(&self) -> Duration {
        self.typical_rtt * INDIRECT_ROUND_TRIPS
    }
}

/// Tells the scores and the registry that a ping was answered in time.
fn report_success(peer: PeerId, cx: &mut Context) {
    cx.scores.record_probe(peer, true);
    cx.outbox.push(Output::Outcome(peer, Outcome::Success));
}

/// The scores take each sample, to work out percentiles. The registry takes the smoothed figure.
fn report_round_trip(peer: PeerId, sample: Duration, smoothed: Duration, cx: &mut Context) {
    cx.scores.record(peer, Conduct::RoundTrip(sample));
    cx.outbox.push(Output::Ping(peer, smoothed));
}
