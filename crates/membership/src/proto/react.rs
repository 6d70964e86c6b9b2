//! How the parts of the protocol act on each other.

use std::time::Instant;

use rand::seq::IteratorRandom;

use super::{
    Output, Protocol,
    overlay::Plea,
    prober::Verdict,
    wire::{Body, OverlayMessage},
};
use crate::{Conduct, DownReason, Event, Member, MemberState, identity::PeerId};

impl Protocol {
    /// Takes one input, and lets each part react to what the others report.
    pub(super) fn step(&mut self, now: Instant, input: impl FnOnce(&mut Self)) {
        if self.left {
            return;
        }
        if self.awake_by < now && self.poll_timeout().is_some_and(|due| due + self.stall < now) {
            let until = now + 2 * self.stall;
            self.prober.postpone(until);
            self.roster.iter_mut().for_each(|roster| roster.postpone(until));
        }
        self.awake_by = now + self.stall;
        self.io.scores.decay(now);
        input(self);
        self.react(now);
        if self.io.is_settling && self.prober.all_are_settling() {
            self.overlay.stop_settling(&mut self.io);
        }
        if !self.left {
            self.overlay.refill(now, &mut self.io);
            self.ready.append(&mut self.io.outputs);
        }
    }

    pub(super) fn dispatch(&mut self, from: PeerId, body: Body, now: Instant) {
        match (body, &mut self.roster) {
            (Body::Overlay(OverlayMessage::Dismiss {}), _) if self.prober.has_standby_for(from) => {
                self.overlay.step_aside(from, now, &mut self.io);
            }
            (Body::Overlay(message), _) => self.overlay.handle(from, message, now, &mut self.io),
            (Body::Probe(message), _) => self.prober.handle(from, message, now, &mut self.io),
            (Body::Roster(message), Some(roster)) => {
                let incarnation = roster.incarnation();
                roster.handle(from, message, now, &mut self.io);
                // A node that has to refute may be the slow one.
                if roster.incarnation() != incarnation {
                    self.prober.health.worsen();
                }
            }
            (Body::Roster(_), None) => {}
        }
        if !matches!(self.io.outputs.back(), Some(Output::Refuse(..))) {
            self.io.scores.record(from, Conduct::Valid);
        }
    }

    pub(super) fn on_verdict(&mut self, verdict: Verdict, now: Instant) {
        match verdict {
            Verdict::Cut(peer) => self.overlay.expel(peer, DownReason::Lost, &mut self.io),
            Verdict::Unreachable(peer) if self.io.policy.admits(peer) => {
                self.survey.on_unreachable(peer, now);
                self.roster.iter_mut().for_each(|roster| roster.accuse(peer, now, &mut self.io));
            }
            Verdict::Unreachable(_) => {}
        }
    }

    pub(super) fn tend_roster(&mut self, now: Instant) {
        let Some(roster) = &mut self.roster else { return };
        let is_sync = roster.is_sync_due(now);
        if let Some(dead) = roster.handle_timeout(self.overlay.neighbors(), now, &mut self.io) {
            self.overlay.request(dead, Plea::High, now, &mut self.io);
        }
        let is_neighbor = |peer| self.prober.is_watching(peer);
        for addr in self.survey.take_due(roster, is_neighbor, now, &mut self.io) {
            self.prober.check(&addr, now, &mut self.io);
        }
        if is_sync && self.overlay.is_exhausted() {
            let alive = roster
                .alive_after_us()
                .sample(&mut self.io.rng, self.overlay.config().passive_view);
            alive.into_iter().for_each(|addr| self.overlay.learn(addr));
        }
    }

    pub(super) fn react(&mut self, now: Instant) {
        while let Some(output) = self.io.outputs.pop_front() {
            match &output {
                Output::Event(Event::NeighborUp(peer)) if !self.left => {
                    self.bootstrap.remove(peer.id());
                    self.prober.watch(peer.clone(), now, &mut self.io);
                    if let Some(roster) = &mut self.roster {
                        roster.set_neighbor(peer.id(), true);
                        roster.send_digest(peer, &mut self.io);
                    }
                }
                Output::Event(Event::NeighborDown(peer, _)) => {
                    self.prober.unwatch(*peer);
                    self.roster.iter_mut().for_each(|roster| roster.set_neighbor(*peer, false));
                }
                Output::Event(Event::MemberChanged(member)) if !self.is_listed(member.id()) => {
                    continue;
                }
                Output::Event(Event::MemberChanged(member)) => self.on_member(member, now),
                Output::Event(Event::MemberForgotten(peer)) => self.io.scores.forget(*peer),
                _ => {}
            }
            self.ready.push_back(output);
        }
    }

    pub(super) fn is_listed(&self, peer: PeerId) -> bool {
        peer == self.io.me || self.io.policy.admits(peer)
    }

    fn on_member(&mut self, member: &Member, now: Instant) {
        let peer = member.id();
        match member.state {
            _ if peer == self.io.me => {}
            MemberState::Alive => {
                self.bootstrap.remove(peer);
                self.overlay.learn(&member.addr);
                self.survey.on_arrival(now);
            }
            // Its neighbours can confirm that at once.
            MemberState::Suspect if self.prober.is_watching(peer) => {
                self.prober.check(&member.addr, now, &mut self.io);
            }
            MemberState::Suspect => {}
            MemberState::Dead => {
                self.overlay.expel(peer, DownReason::Lost, &mut self.io);
                self.survey.on_departure(now);
            }
            MemberState::Left => {
                self.overlay.forget(peer);
                self.survey.on_departure(now);
            }
        }
    }
}
