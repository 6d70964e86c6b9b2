//! Membership as a pure state machine, which the driver and the simulator both run.
//!
//! # The algorithm
//!
//! Two protocols work together. HyParView gives each node a few neighbours, so that all nodes form
//! one connected overlay. SWIM gives each node a list of all members, and detects those that fail.
//! SWIM as published probes and gossips with random members, which here would cost a QUIC
//! connection each time. So it runs over the overlay's links: a node probes its neighbours, and
//! floods changes to them.
//!
//! [`Protocol`] is made of these parts. Each owns its state, and its module describes it.
//!
//! | part | its job |
//! |---|---|
//! | `overlay` | HyParView: keeps the active view and the passive view |
//! | `prober` | SWIM's failure detector: finds the peers that do not answer |
//! | `roster` | SWIM's member list: who is alive, suspect, dead or left |
//! | `sweep` | finds a dead member whose neighbours all died with it |
//! | `survey` | picks members that are no neighbours, to measure their round trips |
//! | `bootstrap` | rejoins through the peers of earlier runs |
//! | `crate::score` | keeps the evidence of how each peer behaves |
//!
//! The overlay, the prober and the roster never call each other. The module `dispatch` passes on
//! what each of them reports:
//!
//! ```text
//! overlay ── neighbour up or down ──▶ prober, roster
//! prober ─── link failed ───────────▶ overlay
//! prober ─── peer unreachable ──────▶ roster, sweep
//! prober ─── typical round trip ────▶ overlay, roster
//! roster ─── member changed ────────▶ overlay, prober, sweep, survey, bootstrap
//! ```
//!
//! # Inputs and outputs
//!
//! The inputs are the `handle_*` methods. The outputs come from [`Protocol::poll_output`] and
//! [`Protocol::poll_timeout`]. The machine reads no clock and does no I/O, so equal seeds and
//! inputs give equal outputs.
//!
//! # The order of calls
//!
//! 1. After [`Protocol::new`], pass in what earlier runs left, with
//!    [`handle_saved_scores`](Protocol::handle_saved_scores) and
//!    [`handle_remembered`](Protocol::handle_remembered).
//! 2. Pass in one input.
//! 3. Call `poll_output` until it returns `None`, and carry out each [`Output`] in order.
//! 4. Set a timer to `poll_timeout`, which any input may have moved. When the timer fires, the next
//!    input is [`handle_timeout`](Protocol::handle_timeout). Go on at step 2.
//! 5. After [`handle_leave`](Protocol::handle_leave), drain the outputs once more. From then on
//!    `poll_timeout` returns `None`.
//!
//! The caller must keep two rules. `now` never goes back. And the messages to one peer arrive in
//! order, or else both ends get [`handle_lost`](Protocol::handle_lost).
//!
//! # Invariants
//!
//! - The prober watches exactly the peers of the active view.
//! - A peer that the [`Policy`] does not admit is no neighbour, is not listed, and its messages are
//!   dropped. The roster still holds its record and passes it on, since other nodes may admit it.
//! - Each table that [`Protocol::tables`] names stays within its bound.

mod bootstrap;
mod context;
mod dispatch;
mod local;
mod output;
mod overlay;
mod prober;
mod roster;
mod stall;
mod survey;
mod sweep;
mod wire;

#[cfg(test)]
mod overlay_tests;
#[cfg(test)]
mod roster_tests;
#[cfg(test)]
mod test_network;

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

pub(crate) use self::wire::SERVICE;
use self::{
    bootstrap::Bootstrap,
    context::Context,
    overlay::{Overlay, RequestKind},
    prober::Prober,
    roster::Roster,
    stall::StallDetector,
    survey::Survey,
    sweep::Sweep,
};
pub use self::{
    local::Local,
    output::Output,
    wire::{FORMATS, Message},
};
pub use crate::score::SavedScores;
use crate::{
    Conduct, Config, DownReason, Event, Member, Policy, Score,
    identity::{PeerId, Role},
    transport::PeerAddr,
};

/// One node's overlay, member list and scores. The docs of its module give its contract.
#[derive(Debug)]
pub struct Protocol {
    me: PeerId,
    overlay: Overlay,
    prober: Prober,
    /// `None` if the member list is turned off. The sweep and the survey then never run.
    roster: Option<Roster>,
    sweep: Sweep,
    survey: Survey,
    bootstrap: Bootstrap,
    stall: StallDetector,
    cx: Context,
    /// The outputs that the parts have reacted to, and that wait for `poll_output`.
    ready: VecDeque<Output>,
    has_left: bool,
}

impl Protocol {
    /// Makes a node that knows nobody. Equal seeds and inputs give equal outputs.
    pub fn new(local: Local, config: Config, seed: u64, now: Instant) -> Self {
        let me = local.addr.id();
        let mut cx = Context::new(config.score, seed, now);

        // Both of these draw their first timers from the generator, so a seed pins their order.
        let overlay = Overlay::new(local.addr.clone(), config.overlay.clone(), now, &mut cx);
        let survey = Survey::new(&config.probe, now, &mut cx.rng);
        let stall = StallDetector::new(config.probe.stall, now);

        Self {
            me,
            overlay,
            prober: Prober::new(me, config.probe),
            roster: config.roster.map(|config| Roster::new(local, config, now)),
            sweep: Sweep::new(),
            survey,
            bootstrap: Bootstrap::new(&config.overlay),
            stall,
            cx,
            ready: VecDeque::new(),
            has_left: false,
        }
    }

    /// Joins through `contact`, and keeps trying until it answers or is listed as alive.
    pub fn handle_join(&mut self, contact: PeerAddr, now: Instant) {
        self.step(now, |this| this.overlay.join(contact, now, &mut this.cx));
    }

    /// Joins through a peer that may be gone, or may be no member. The peer is tried again only
    /// while this node is alone.
    pub fn handle_discovered(&mut self, peer: PeerAddr, now: Instant) {
        // A member that is listed as alive and still has to be joined is taken to be in an overlay
        // that split from ours. The new link may be the only one between the two.
        if self.is_living(peer.id()) {
            self.overlay.mark_bridge(peer.id());
        }
        self.step(now, |this| this.overlay.request(peer, RequestKind::Join, now, &mut this.cx));
    }

    /// Adds a peer that is known from an earlier run. Such peers are tried in turn, the best first.
    pub fn handle_remembered(&mut self, addr: PeerAddr, role: Role, now: Instant) {
        if addr.id() != self.me {
            self.bootstrap.add(addr, role, now);
        }
    }

    /// Stops trying to join this peer. This makes no output.
    pub fn handle_forget(&mut self, peer: PeerId) {
        self.overlay.give_up(peer);
        self.bootstrap.remove(peer);
    }

    /// Restores the scores that an earlier run saved `age` ago.
    pub fn handle_saved_scores(&mut self, scores: SavedScores, age: Duration, now: Instant) {
        self.cx.scores.restore(scores, age, now);
    }

    /// A message came from a peer.
    pub fn handle_message(&mut self, from: PeerId, Message(body): Message, now: Instant) {
        self.step(now, |this| {
            if !this.cx.policy.admits(from) {
                return;
            }

            // A request over the rate is dropped unanswered, and does not count as a sign of life.
            if body.is_request() && !this.cx.scores.allow_request(from, now) {
                return;
            }

            match this.dispatch(from, body, now) {
                Ok(()) => this.cx.scores.record(from, Conduct::Valid),
                // The driver scores the fault when the connection ends, so it is not scored here.
                Err(refusal) => this.cx.outbox.push(Output::Refuse(from, refusal)),
            }

            // This comes last because it ends any probe of the sender, and the prober needs that
            // probe to tell a punctual ack from a late one.
            this.prober.heard_from(from, now);
        });
    }

    /// Another layer heard from `peer` itself, which saves a probe. This makes no output.
    pub fn handle_heard(&mut self, peer: PeerId, now: Instant) {
        self.prober.heard_from(peer, now);
    }

    /// Adds to the evidence behind a peer's score. This makes no output. The driver also calls it
    /// for a peer whose connection was closed for a fault.
    pub fn handle_conduct(&mut self, peer: PeerId, conduct: Conduct, now: Instant) {
        self.cx.scores.decay(now);
        self.cx.scores.record(peer, conduct);
    }

    /// The connection to `peer` ended, or could not be made.
    pub fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        self.step(now, |this| {
            this.prober.handle_lost(peer, now);
            let was_in_use = this.overlay.handle_lost(peer, now, &mut this.cx);
            if !was_in_use {
                return;
            }

            // The prober must learn that the neighbour is down before the probe below starts,
            // because it drops the probes of a neighbour that goes.
            this.react_to_events(now);

            // So far only the link is known to have failed. A probe shows whether the member has.
            if let Some(member) = this.member(peer)
                && member.state.is_living()
            {
                this.prober.probe(&member.addr, now, &mut this.cx);
            }
        });
    }

    /// Replaces the rules of admission. The members that they keep out are no longer listed, but
    /// their records are still passed on.
    pub fn handle_policy(&mut self, policy: Arc<Policy>, now: Instant) {
        self.step(now, |this| {
            let old_policy = std::mem::replace(&mut this.cx.policy, policy);
            this.drop_unadmitted_neighbors();
            this.report_admission_changes(&old_policy);
        });
    }

    /// The address at which this node listens has changed to `addr`.
    pub fn handle_addr(&mut self, addr: PeerAddr, now: Instant) {
        self.step(now, |this| {
            this.overlay.set_addr(addr.clone());
            if let Some(roster) = &mut this.roster {
                roster.set_addr(addr, now, &mut this.cx.outbox);
            }
        });
    }

    /// Says goodbye. From then on, inputs are ignored.
    pub fn handle_leave(&mut self, now: Instant) {
        self.step(now, |this| {
            // The roster goes first, while there are still neighbours to take its goodbye.
            if let Some(roster) = &mut this.roster {
                roster.leave(this.overlay.neighbors(), now, &mut this.cx.outbox);
            }
            this.overlay.leave(&mut this.cx);
            this.has_left = true;
        });
    }

    /// The time of [`poll_timeout`](Self::poll_timeout) has come. Calling early is harmless.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.step(now, |this| {
            this.overlay.handle_timeout(now, &mut this.cx);

            for failure in this.prober.handle_timeout(now, &mut this.cx) {
                this.on_probe_failure(failure, now);
            }

            let is_alone = this.overlay.is_alone();
            for peer in this.bootstrap.take_due(is_alone, now, &mut this.cx) {
                this.overlay.request(peer, RequestKind::Join, now, &mut this.cx);
            }

            this.run_roster_timers(now);
        });
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, or `None` once the node has left.
    pub fn poll_timeout(&self) -> Option<Instant> {
        if self.has_left {
            return None;
        }

        // The sweep and the survey pick from the roster. Without one they never run, so their
        // timers must not wake the caller.
        let roster_due = self.roster.as_ref().and_then(|roster| {
            earliest([
                Some(roster.poll_timeout()),
                Some(self.survey.poll_timeout()),
                self.sweep.poll_timeout(),
            ])
        });
        earliest([
            Some(self.overlay.poll_timeout()),
            self.prober.poll_timeout(),
            self.bootstrap.poll_timeout(self.overlay.is_alone()),
            roster_due,
        ])
    }

    /// The next thing to do. Drain these after every input.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.ready.pop_front()
    }

    /// The active view.
    pub fn neighbors(&self) -> impl Iterator<Item = &PeerAddr> {
        self.overlay.neighbors().values()
    }

    /// A random peer of the passive view.
    pub fn reserve_peer(&mut self) -> Option<PeerAddr> {
        // The passive view takes in whatever peers others name, admitted or not.
        let peer = self.overlay.random_passive_peer(&mut self.cx.rng)?;
        self.cx.policy.admits(peer.id()).then_some(peer)
    }

    /// The member list in the order of ids, this node included.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.roster.iter().flat_map(Roster::members).filter(|member| self.is_listed(member.id()))
    }

    /// One entry of the member list.
    pub fn member(&self, id: PeerId) -> Option<Member> {
        if !self.is_listed(id) {
            return None;
        }
        self.roster.as_ref()?.member(id)
    }

    /// A peer's score, if anything has been seen of the peer.
    pub fn score(&self, peer: PeerId) -> Option<Score> {
        self.cx.scores.get(peer)
    }

    /// The name, the size and the bound of each table, for tests to check.
    pub fn tables(&self) -> impl Iterator<Item = (&'static str, usize, usize)> {
        let overlay = self.overlay.table_sizes();
        let roster = self.roster.as_ref().map(Roster::table_size);
        let scores = self.cx.scores.table_size();
        overlay.into_iter().chain(roster).chain([scores])
    }

    /// What to give [`handle_saved_scores`](Self::handle_saved_scores) in the next run.
    pub fn saved_scores(&self, now: Instant) -> SavedScores {
        self.cx.scores.save(now)
    }

    /// Whether the users may see this peer in the member list.
    fn is_listed(&self, peer: PeerId) -> bool {
        peer == self.me || self.cx.policy.admits(peer)
    }

    fn is_living(&self, peer: PeerId) -> bool {
        self.member(peer).is_some_and(|member| member.state.is_living())
    }

    fn drop_unadmitted_neighbors(&mut self) {
        let neighbors: Vec<PeerId> = self.neighbors().map(PeerAddr::id).collect();
        for peer in neighbors {
            if !self.cx.policy.admits(peer) {
                self.overlay.drop_peer(peer, DownReason::NotAdmitted, &mut self.cx);
            }
        }
    }

    /// Tells the users of each member that the change from `old_policy` hides or reveals.
    fn report_admission_changes(&mut self, old_policy: &Policy) {
        let Some(roster) = &self.roster else { return };
        for member in roster.members().filter(|member| member.id() != self.me) {
            let was_admitted = old_policy.admits(member.id());
            let is_admitted = self.cx.policy.admits(member.id());
            if was_admitted && !is_admitted {
                self.cx.outbox.emit(Event::MemberForgotten(member.id()));
            } else if is_admitted && !was_admitted {
                self.cx.outbox.emit(Event::MemberChanged(member));
            }
        }
    }
}

fn earliest(times: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    times.into_iter().flatten().min()
}
