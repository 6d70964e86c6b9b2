//! Hands each input to the part that it is for, and each part's reports to the other parts.
//!
//! Every rule that involves two parts is here, so that the parts need not know each other.

use std::time::Instant;

use rand::seq::IteratorRandom;

use super::{
    Protocol,
    output::Output,
    overlay::RequestKind,
    prober::ProbeFailure,
    wire::{Body, OverlayMessage, ProbeMessage, RosterMessage},
};
use crate::{
    DownReason, Event, Member, MemberState,
    identity::PeerId,
    transport::{PeerAddr, Refusal},
};

impl Protocol {
    /// Runs one input, with the work that comes before and after every input.
    pub(super) fn step(&mut self, now: Instant, input: impl FnOnce(&mut Self)) {
        if self.has_left {
            return;
        }
        self.check_for_stall(now);
        self.cx.scores.decay(now);

        input(self);
        self.react_to_events(now);

        // Nodes that all make do with fewer neighbours may be left with only each other.
        if self.overlay.is_settling() && self.prober.all_neighbors_are_settling() {
            self.overlay.stop_settling();
        }

        // Any input may have cost a neighbour, or brought a peer to ask. A refill only sends
        // requests, so no part has to react to its outputs.
        if !self.has_left {
            self.overlay.refill(now, &mut self.cx);
            while let Some(output) = self.cx.outbox.pop() {
                self.ready.push_back(output);
            }
        }
    }

    fn check_for_stall(&mut self, now: Instant) {
        if self.stall.has_stalled(|| self.poll_timeout(), now) {
            let until = self.stall.end_of_grace(now);
            self.prober.postpone(until);
            if let Some(roster) = &mut self.roster {
                roster.postpone(until);
            }
        }
        self.stall.note_input(now);
    }

    /// Hands a message to its part. The error says why the sender must be refused.
    pub(super) fn dispatch(
        &mut self,
        from: PeerId,
        body: Body,
        now: Instant,
    ) -> Result<(), Refusal> {
        match body {
            Body::Overlay(message) => self.on_overlay_message(from, message, now),
            Body::Roster(message) => self.on_roster_message(from, message, now),
            Body::Probe(message) => {
                self.on_probe_message(from, message, now);
                Ok(())
            }
        }
    }

    fn on_overlay_message(
        &mut self,
        from: PeerId,
        message: OverlayMessage,
        now: Instant,
    ) -> Result<(), Refusal> {
        // Whether this node can do without a link depends on round trips, which the prober knows.
        if matches!(message, OverlayMessage::Dismiss {}) && self.prober.has_alternative_to(from) {
            self.overlay.accept_dismissal(from, now, &mut self.cx);
            return Ok(());
        }
        self.overlay.handle_message(from, message, now, &mut self.cx)
    }

    fn on_roster_message(
        &mut self,
        from: PeerId,
        message: RosterMessage,
        now: Instant,
    ) -> Result<(), Refusal> {
        // A node without a member list ignores these messages. They are no fault of the sender.
        let Some(roster) = &mut self.roster else { return Ok(()) };
        let incarnation = roster.incarnation();
        let result = roster.handle_message(from, message, now, &mut self.cx);

        // A new incarnation means that this node had to refute. Lifeguard counts that as a sign
        // that the node itself is slow.
        if roster.incarnation() != incarnation {
            self.prober.note_refutation();
        }
        result
    }

    fn on_probe_message(&mut self, from: PeerId, message: ProbeMessage, now: Instant) {
        let is_settling = self.overlay.is_settling();
        self.prober.handle_message(from, message, is_settling, now, &mut self.cx);

        // The message may have been an ack, which measures a round trip. The time-outs of the
        // other parts grow with the round trips too.
        let typical_rtt = self.prober.typical_rtt();
        self.overlay.set_typical_rtt(typical_rtt);
        if let Some(roster) = &mut self.roster {
            roster.set_typical_rtt(typical_rtt);
        }
    }

    pub(super) fn on_probe_failure(&mut self, failure: ProbeFailure, now: Instant) {
        match failure {
            ProbeFailure::LinkFailed(peer) => {
                self.overlay.drop_peer(peer, DownReason::Lost, &mut self.cx);
            }
            ProbeFailure::Unreachable(peer) => {
                // This node drops the acks of a peer that it has stopped admitting, so the silence
                // of such a peer proves nothing.
                if !self.cx.policy.admits(peer) {
                    return;
                }
                self.sweep.on_unreachable(peer, now);
                if let Some(roster) = &mut self.roster {
                    roster.accuse(peer, now, &mut self.cx.outbox);
                }
            }
        }
    }

    /// Runs the timers of the roster, and of the two parts that pick members from it.
    pub(super) fn run_roster_timers(&mut self, now: Instant) {
        let Some(roster) = &mut self.roster else { return };
        let cx = &mut self.cx;
        roster.handle_timeout(self.overlay.neighbors(), now, &mut cx.outbox);

        let is_sync_due = roster.is_sync_due(now);
        if is_sync_due {
            roster.sync(self.overlay.neighbors(), now, cx);

            // A dead member may only be on the other side of a partition. The request has high
            // priority because the views on both sides may be full.
            if let Some(dead) = roster.pick_dead_member(&mut cx.rng) {
                self.overlay.request(dead, RequestKind::HighPriority, now, cx);
            }
        }

        let is_neighbor = |peer| self.prober.is_watching(peer);
        let mut to_probe = self.sweep.take_due(roster, is_neighbor, &cx.policy, now);
        to_probe.extend(self.survey.take_due(roster, is_neighbor, now, cx));
        for peer in to_probe {
            self.prober.probe(&peer, now, cx);
        }

        // After a mass failure the passive view may have run dry, while the member list still
        // knows of survivors.
        if is_sync_due && self.overlay.is_out_of_candidates() {
            let count = self.overlay.passive_capacity();
            for member in roster.alive_successors().sample(&mut cx.rng, count) {
                self.overlay.on_member_alive(member);
            }
        }
    }

    /// Moves the outputs to `ready`, and shows each event among them to the parts that it concerns.
    /// What those parts put out in turn is handled by the same loop.
    pub(super) fn react_to_events(&mut self, now: Instant) {
        while let Some(output) = self.cx.outbox.pop() {
            if let Output::Event(event) = &output {
                match event {
                    Event::NeighborUp(peer) if !self.has_left => self.on_neighbor_up(peer, now),
                    Event::NeighborDown(peer, _) => self.on_neighbor_down(*peer),
                    // The roster also tracks members that are not admitted. Neither the users nor
                    // the other parts hear of their changes.
                    Event::MemberChanged(member) if !self.is_listed(member.id()) => continue,
                    Event::MemberChanged(member) => self.on_member_changed(member, now),
                    Event::MemberForgotten(peer) => self.cx.scores.forget(*peer),
                    _ => {}
                }
            }
            self.ready.push_back(output);
        }
    }

    fn on_neighbor_up(&mut self, peer: &PeerAddr, now: Instant) {
        self.bootstrap.remove(peer.id());
        self.prober.watch(peer.clone(), now, &mut self.cx.outbox);
        if let Some(roster) = &mut self.roster {
            roster.on_neighbor_up(peer, &mut self.cx.outbox);
        }
    }

    fn on_neighbor_down(&mut self, peer: PeerId) {
        self.prober.unwatch(peer);
        if let Some(roster) = &mut self.roster {
            roster.on_neighbor_down(peer);
        }
    }

    fn on_member_changed(&mut self, member: &Member, now: Instant) {
        let peer = member.id();
        if peer == self.me {
            return;
        }
        match member.state {
            MemberState::Alive => {
                // The member is in this node's cluster, so there is nothing to rejoin through it.
                self.bootstrap.remove(peer);
                self.overlay.on_member_alive(&member.addr);
                self.survey.on_member_alive(now);
            }
            MemberState::Suspect => {
                // The suspect's neighbours have a connection to it, so they can confirm the
                // suspicion soonest. Each confirmation shortens it.
                if self.prober.is_watching(peer) {
                    self.prober.probe(&member.addr, now, &mut self.cx);
                }
            }
            MemberState::Dead => {
                self.overlay.drop_peer(peer, DownReason::Lost, &mut self.cx);
                self.sweep.on_departure(now);
            }
            MemberState::Left => {
                self.overlay.on_member_left(peer);
                self.sweep.on_departure(now);
            }
        }
    }
}
