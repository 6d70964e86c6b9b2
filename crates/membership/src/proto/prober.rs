//! SWIM's probes, with Lifeguard's local health (Dadgar, Phillips and Currey, 2018).
//!
//! A neighbour is probed when its link falls silent, and any other peer when there is a reason to.
//! A probe that is not answered is tried through other neighbours before it counts as failed.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::seq::SliceRandom;

use super::{
    Io, Output,
    pace::{Health, RoundTrip},
    relay::Relay,
    wire::ProbeMessage as Message,
};
use crate::{Conduct, Outcome, ProbeConfig, identity::PeerId, transport::PeerAddr};

/// The most probes of peers other than neighbours at once. Each may cost a dial.
const MAX_CHECKS: usize = 32;
/// A helper needs a trip to it and back, a dial and a probe of its own.
const INDIRECT_TRIPS: u32 = 5;

/// How a probe that was not answered ended.
#[derive(Debug)]
pub(super) enum Verdict {
    /// Nobody reached the peer.
    Unreachable(PeerId),
    /// The neighbour stayed silent, whether or not others reached it.
    Cut(PeerId),
}

#[derive(Debug)]
struct Neighbor {
    addr: PeerAddr,
    heard: Instant,
    next_sample: Instant,
    /// The last ping and its time, kept so that a late answer is still measured.
    pinged: Option<(u32, Instant)>,
    round_trip: Option<RoundTrip>,
    asked_last: bool,
    is_settling: bool,
}

#[derive(Debug)]
struct Probe {
    addr: PeerAddr,
    seq: u32,
    stage: Stage,
    deadline: Instant,
}

#[derive(Debug, PartialEq, Eq)]
enum Stage {
    Direct,
    /// These helpers have yet to answer.
    Indirect(Vec<PeerId>),
    /// It is known whether the neighbour lives. The link has until the deadline.
    Silent,
    /// The peer answered, perhaps after a dial, and this second ping is the one that is timed.
    Timing(Instant),
}

#[derive(Debug)]
pub(super) struct Prober {
    config: ProbeConfig,
    pub(super) health: Health,
    neighbors: BTreeMap<PeerId, Neighbor>,
    probes: BTreeMap<PeerId, Probe>,
    relay: Relay,
}

impl Prober {
    pub(super) fn new(config: ProbeConfig) -> Self {
        let (neighbors, probes, relay) = Default::default();
        Self { health: Health::new(config.max_slowdown), config, neighbors, probes, relay }
    }

    /// Starts watching a neighbour, and measures it at once.
    pub(super) fn watch(&mut self, addr: PeerAddr, now: Instant, io: &mut Io) {
        self.probes.remove(&addr.id());
        let (pinged, next_sample) = (Some((io.ping(&addr), now)), now + self.config.busy_interval);
        let neighbor = Neighbor {
            addr,
            heard: now,
            next_sample,
            pinged,
            round_trip: None,
            asked_last: false,
            is_settling: false,
        };
        self.neighbors.insert(neighbor.addr.id(), neighbor);
    }

    pub(super) fn unwatch(&mut self, peer: PeerId) {
        self.neighbors.remove(&peer);
        self.probes.remove(&peer);
    }

    pub(super) fn is_watching(&self, peer: PeerId) -> bool {
        self.neighbors.contains_key(&peer)
    }

    /// Probes a peer now, unless a probe of it is under way.
    pub(super) fn check(&mut self, addr: &PeerAddr, now: Instant, io: &mut Io) {
        let peer = addr.id();
        let has_room = self.is_watching(peer) || self.probes.len() < MAX_CHECKS;
        if self.probes.contains_key(&peer) || !has_room || !io.policy.admits(peer) {
            return;
        }
        let (seq, timeout) = (io.ping(addr), self.timeout(peer, self.config.direct_timeout, 1, io));
        if let Some(neighbor) = self.neighbors.get_mut(&peer) {
            (neighbor.pinged, neighbor.asked_last) = (Some((seq, now)), true);
            neighbor.next_sample = now + self.config.busy_interval;
        }
        self.probes.insert(
            peer,
            Probe { addr: addr.clone(), seq, stage: Stage::Direct, deadline: now + timeout },
        );
    }

    /// Any message is a sign of life.
    pub(super) fn heard_from(&mut self, peer: PeerId, now: Instant) {
        if let Some(neighbor) = self.neighbors.get_mut(&peer) {
            neighbor.heard = now;
            self.probes.remove(&peer);
        }
    }

    /// No direct answer can come from `peer` any more.
    pub(super) fn lose(&mut self, peer: PeerId, now: Instant) {
        if let Some(probe) = self.probes.get_mut(&peer).filter(|probe| probe.stage == Stage::Direct)
        {
            probe.deadline = now;
        }
    }

    /// This node was held up, so its timers prove nothing until `until`.
    pub(super) fn postpone(&mut self, until: Instant) {
        self.health.worsen();
        self.probes.retain(|_, probe| !matches!(probe.stage, Stage::Timing(_)));
        self.probes.values_mut().for_each(|probe| probe.deadline = probe.deadline.max(until));
        self.neighbors.values_mut().for_each(|neighbor| neighbor.pinged = None);
    }

    pub(super) fn handle(&mut self, from: PeerId, message: Message, now: Instant, io: &mut Io) {
        match message {
            Message::Ping { seq } => {
                io.send(&from.into(), Message::Ack { seq, settling: io.is_settling });
                // If both asked at once, the ids decide who asks next.
                let asks_next = |neighbor: &Neighbor| neighbor.pinged.is_none() || io.me < from;
                self.neighbors.entry(from).and_modify(|n| n.asked_last = !asks_next(n));
            }
            Message::Ack { seq, settling } => {
                self.relay.on_ack(from, seq, io);
                self.on_ack(from, seq, settling, now, io);
            }
            Message::PingFor { seq, target, patience_ms } => {
                let patience = Duration::from_millis(patience_ms.into());
                self.relay.start((from, seq), &target, patience, now, io);
            }
            Message::Vouch { seq, alive } => self.on_vouch(from, seq, alive, now),
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, io: &mut Io) -> Vec<Verdict> {
        self.relay.handle_timeout(now, io);
        let overdue: Vec<_> =
            self.probes.extract_if(.., |_, probe| probe.deadline <= now).collect();
        let verdicts = overdue.into_iter().filter_map(|(_, probe)| self.escalate(probe, now, io));
        let verdicts: Vec<_> = verdicts.collect();
        let idle =
            self.neighbors.values().filter(|n| self.next_probe(n).is_some_and(|due| due <= now));
        for addr in Vec::from_iter(idle.map(|neighbor| neighbor.addr.clone())) {
            if !verdicts
                .iter()
                .any(|verdict| matches!(verdict, Verdict::Cut(id) if *id == addr.id()))
            {
                self.check(&addr, now, io);
            }
        }
        verdicts
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let idle = self.neighbors.values().filter_map(|neighbor| self.next_probe(neighbor));
        idle.chain(self.probes.values().map(|probe| probe.deadline))
            .chain(self.relay.poll_timeout())
            .min()
    }

    /// Whether another neighbour, which keeps all of its own, is about as far away as `peer`. If
    /// so, the link to `peer` is not the last one to that part of the network.
    pub(super) fn has_standby_for(&self, peer: PeerId) -> bool {
        let Some(round_trip) = self.neighbors.get(&peer).and_then(|n| n.round_trip) else {
            return false;
        };
        self.neighbors.iter().any(|(id, other)| {
            *id != peer
                && !other.is_settling
                && other.round_trip.is_some_and(|o| o.is_like(round_trip))
        })
    }

    /// Whether no neighbour keeps a full view, so that they may be all that each other has.
    pub(super) fn all_are_settling(&self) -> bool {
        self.neighbors.values().all(|neighbor| neighbor.is_settling)
    }

    fn next_probe(&self, neighbor: &Neighbor) -> Option<Instant> {
        // The end that asked last waits a little longer, or both would ask at once.
        let turn = if neighbor.asked_last { self.config.interval / 20 } else { Duration::ZERO };
        let due = (neighbor.heard + self.config.interval + turn).min(neighbor.next_sample);
        (!self.probes.contains_key(&neighbor.addr.id())).then_some(due)
    }

    fn on_ack(&mut self, from: PeerId, seq: u32, settling: bool, now: Instant, io: &mut Io) {
        if let Some(neighbor) = self.neighbors.get_mut(&from) {
            neighbor.is_settling = settling;
            let Some((_, sent)) = neighbor.pinged.take_if(|(own, _)| *own == seq) else { return };
            let round_trip =
                *neighbor.round_trip.insert(RoundTrip::after(neighbor.round_trip, now - sent));
            if self.probes.get(&from).is_none_or(|probe| probe.stage == Stage::Direct) {
                self.health.improve();
                answered(from, io);
            }
            measured(from, now - sent, round_trip.smoothed, io);
            let mut bounds: Vec<_> =
                self.neighbors.values().filter_map(|n| Some(n.round_trip?.bound())).collect();
            bounds.sort_unstable();
            io.usual_trip = bounds[(bounds.len() - 1) / 2];
        } else if let Some(probe) = self.probes.get_mut(&from).filter(|probe| probe.seq == seq) {
            if let Stage::Timing(sent) = probe.stage {
                self.probes.remove(&from);
                answered(from, io);
                measured(from, now - sent, now - sent, io);
            } else {
                (probe.seq, probe.stage) = (io.ping(&probe.addr), Stage::Timing(now));
                probe.deadline = now + self.config.cold_timeout;
            }
        }
    }

    fn on_vouch(&mut self, from: PeerId, seq: u32, alive: bool, now: Instant) {
        let Some((&peer, probe)) = self.probes.iter_mut().find(|(_, p)| p.seq == seq) else {
            return;
        };
        let Stage::Indirect(helpers) = &mut probe.stage else { return };
        if helpers.extract_if(.., |helper| *helper == from).count() == 0 || !alive {
            return;
        }
        (probe.stage, probe.deadline) =
            (Stage::Silent, probe.deadline.max(now) + self.config.link_timeout);
        if !self.neighbors.contains_key(&peer) {
            self.probes.remove(&peer);
        }
    }

    /// Takes a probe whose deadline has passed to its next stage.
    fn escalate(&mut self, mut probe: Probe, now: Instant, io: &mut Io) -> Option<Verdict> {
        let peer = probe.addr.id();
        let (stage, timeout, verdict) = match probe.stage {
            Stage::Timing(_) => return None,
            Stage::Silent => return Some(Verdict::Cut(peer)),
            Stage::Direct => {
                io.scores.record_probe(peer, false);
                io.outputs.push_back(Output::Outcome(peer, Outcome::Timeout));
                let timeout = self.timeout(peer, self.config.indirect_timeout, INDIRECT_TRIPS, io);
                (Stage::Indirect(self.ask_helpers(&probe, timeout, io)), timeout, None)
            }
            Stage::Indirect(silent_helpers) => {
                if !silent_helpers.is_empty() {
                    self.health.worsen();
                }
                let timeout = self.config.link_timeout.max(io.usual_trip * INDIRECT_TRIPS);
                (Stage::Silent, timeout, Some(Verdict::Unreachable(peer)))
            }
        };
        if stage != Stage::Silent || self.is_watching(peer) {
            (probe.stage, probe.deadline) = (stage, now + timeout);
            self.probes.insert(peer, probe);
        }
        verdict
    }

    fn ask_helpers(&self, probe: &Probe, timeout: Duration, io: &mut Io) -> Vec<PeerId> {
        let mut helpers: Vec<_> =
            self.neighbors.keys().copied().filter(|id| *id != probe.addr.id()).collect();
        helpers.shuffle(&mut io.rng);
        helpers.sort_by_key(|id| self.probes.get(id).is_some_and(|own| own.stage != Stage::Direct));
        helpers.truncate(self.config.helpers);
        let patience_ms = timeout.as_millis().try_into().unwrap_or(u32::MAX);
        for helper in &helpers {
            let message =
                Message::PingFor { seq: probe.seq, target: probe.addr.clone(), patience_ms };
            io.send(&self.neighbors[helper].addr, message);
        }
        helpers
    }

    /// At least `least`, and time for this many `trips` to the peer.
    fn timeout(&self, peer: PeerId, least: Duration, trips: u32, io: &Io) -> Duration {
        match self.neighbors.get(&peer).and_then(|neighbor| neighbor.round_trip) {
            Some(own) => self.health.scale(least).max(own.bound().max(io.usual_trip) * trips),
            None => self.config.cold_timeout.max(io.usual_trip * INDIRECT_TRIPS),
        }
    }
}

fn answered(peer: PeerId, io: &mut Io) {
    io.scores.record_probe(peer, true);
    io.outputs.push_back(Output::Outcome(peer, Outcome::Success));
}

fn measured(peer: PeerId, sample: Duration, smoothed: Duration, io: &mut Io) {
    io.scores.record(peer, Conduct::RoundTrip(sample));
    io.outputs.push_back(Output::Ping(peer, smoothed));
}
