//! Membership as a pure state machine, which the driver and the simulator both run.
//!
//! Inputs are the `handle_*` methods, outputs come from the `poll_*` methods, and the time is an
//! argument. Messages to one peer must arrive in order, or be followed by
//! [`handle_lost`](Protocol::handle_lost) on both ends.

mod bootstrap;
mod contacts;
mod io;
mod overlay;
mod pace;
mod passive;
mod prober;
mod react;
mod relay;
mod roster;
mod survey;
mod suspicion;
mod table;
#[cfg(test)]
mod tests;
mod wire;

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

pub(crate) use self::wire::SERVICE;
pub use self::wire::{FORMATS, Message};
use self::{
    bootstrap::Bootstrap,
    io::Io,
    overlay::{Overlay, Plea},
    prober::Prober,
    roster::Roster,
    survey::Survey,
};
pub use crate::score::SavedScores;
use crate::{
    Conduct, Config, DownReason, Event, Member, Outcome, Policy, Profile, Score,
    identity::{ClusterScope, NodeKey, PeerId, Role},
    transport::{PeerAddr, Refusal},
};

/// Who a node is.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Local {
    /// Its key.
    pub key: NodeKey,
    /// Its cluster.
    pub cluster: ClusterScope,
    /// Where it listens.
    pub addr: PeerAddr,
    /// What it says about itself.
    pub profile: Profile,
    /// The number of its first record. One above those of earlier runs, such as the time, saves a
    /// round of refuting. Any is correct.
    pub incarnation: u64,
}

impl Local {
    /// A node with an empty profile, on its first run.
    pub fn new(key: NodeKey, cluster: ClusterScope, addr: PeerAddr) -> Self {
        Self { key, cluster, addr, profile: Profile::default(), incarnation: 0 }
    }
}

/// What the driver is to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Output {
    /// Send this message.
    Send(PeerAddr, Message),
    /// Tell the users.
    Event(Event),
    /// Close the connection to this peer, which sent what no correct node sends.
    Refuse(PeerId, Refusal),
    /// Tell the registry the smoothed round trip to this peer.
    Ping(PeerId, Duration),
    /// Tell the registry how a probe of this peer, or a connection to it, ended.
    Outcome(PeerId, Outcome),
}

/// One node's overlay, member list and scores.
#[derive(Debug)]
pub struct Protocol {
    overlay: Overlay,
    prober: Prober,
    bootstrap: Bootstrap,
    roster: Option<Roster>,
    survey: Survey,
    io: Io,
    ready: VecDeque<Output>,
    /// An input after this time shows that the node was held up.
    awake_by: Instant,
    stall: Duration,
    left: bool,
}

impl Protocol {
    /// A node that knows nobody. Equal seeds and inputs give equal outputs.
    pub fn new(local: Local, config: Config, seed: u64, now: Instant) -> Self {
        let mut io = Io::new(local.addr.id(), config.score, seed, now);
        Self {
            overlay: Overlay::new(local.addr.clone(), config.overlay, now, &mut io),
            bootstrap: Bootstrap::default(),
            roster: config.roster.map(|config| Roster::new(local, config, now)),
            survey: Survey::new(&config.probe, now, &mut io),
            io,
            ready: VecDeque::new(),
            awake_by: now + config.probe.stall,
            stall: config.probe.stall,
            prober: Prober::new(config.probe),
            left: false,
        }
    }

    /// Joins through `contact`, and keeps trying until it answers or is listed as alive.
    pub fn handle_join(&mut self, contact: PeerAddr, now: Instant) {
        self.step(now, |this| this.overlay.join(contact, now, &mut this.io));
    }

    /// Joins through a peer that may be gone, or no member. It is tried again only while this node
    /// is alone. One that is listed as alive is taken to be in an overlay of its own.
    pub fn handle_discovered(&mut self, peer: PeerAddr, now: Instant) {
        if self.member(peer.id()).is_some_and(|member| member.state.is_living()) {
            self.overlay.mark_bridge(peer.id());
        }
        self.step(now, |this| this.overlay.request(peer, Plea::Join, now, &mut this.io));
    }

    /// This peer is known from an earlier run. Such peers are tried in turn, the best first.
    pub fn handle_remembered(&mut self, addr: PeerAddr, role: Role, now: Instant) {
        if addr.id() != self.io.me {
            self.bootstrap.add(addr, role, now);
        }
    }

    /// Stops trying to join this peer. It makes no output.
    pub fn handle_forget(&mut self, peer: PeerId) {
        self.overlay.give_up(peer);
        self.bootstrap.remove(peer);
    }

    /// These scores were saved `age` ago.
    pub fn handle_saved_scores(&mut self, scores: SavedScores, age: Duration, now: Instant) {
        self.io.scores.restore(scores, age, now);
    }

    /// A message came from a peer.
    pub fn handle_message(&mut self, from: PeerId, Message(body): Message, now: Instant) {
        self.step(now, |this| {
            if this.io.policy.admits(from)
                && (!body.is_request() || this.io.scores.allow_request(from, now))
            {
                this.dispatch(from, body, now);
                this.prober.heard_from(from, now);
            }
        });
    }

    /// Another layer heard from `peer` itself. This makes no output.
    pub fn handle_heard(&mut self, peer: PeerId, now: Instant) {
        self.prober.heard_from(peer, now);
    }

    /// A peer did this. It makes no output. The driver reports a peer that it refused for a fault.
    pub fn handle_conduct(&mut self, peer: PeerId, conduct: Conduct, now: Instant) {
        self.io.scores.decay(now);
        self.io.scores.record(peer, conduct);
    }

    /// The connection to `peer` ended, or could not be made.
    pub fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        self.step(now, |this| {
            this.prober.lose(peer, now);
            if this.overlay.lose(peer, now, &mut this.io) {
                this.react(now);
                // Only the link is known to be at fault.
                if let Some(member) = this.member(peer).filter(|member| member.state.is_living()) {
                    this.prober.check(&member.addr, now, &mut this.io);
                }
            }
        });
    }

    /// These are now the rules of admission. Members that they keep out are relayed, not listed.
    pub fn handle_policy(&mut self, policy: Arc<Policy>, now: Instant) {
        self.step(now, |this| {
            let (me, old) = (this.io.me, std::mem::replace(&mut this.io.policy, policy.clone()));
            for peer in Vec::from_iter(this.neighbors().map(PeerAddr::id)) {
                if !policy.admits(peer) {
                    this.overlay.expel(peer, DownReason::NotAdmitted, &mut this.io);
                }
            }
            for member in this.roster.iter().flat_map(Roster::members).filter(|m| m.id() != me) {
                match (old.admits(member.id()), policy.admits(member.id())) {
                    (true, false) => this.io.emit(Event::MemberForgotten(member.id())),
                    (false, true) => this.io.emit(Event::MemberChanged(member)),
                    _ => {}
                }
            }
        });
    }

    /// This node now listens at `addr`.
    pub fn handle_addr(&mut self, addr: PeerAddr, now: Instant) {
        self.step(now, |this| {
            this.overlay.set_addr(addr.clone());
            if let Some(roster) = &mut this.roster {
                roster.set_addr(addr, now, &mut this.io);
            }
        });
    }

    /// Says goodbye. From then on, inputs are ignored.
    pub fn handle_leave(&mut self, now: Instant) {
        self.step(now, |this| {
            if let Some(roster) = &mut this.roster {
                roster.leave(this.overlay.neighbors(), now, &mut this.io);
            }
            this.overlay.leave(&mut this.io);
            this.left = true;
        });
    }

    /// The time of [`poll_timeout`](Self::poll_timeout) has come. Calling early is harmless.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.step(now, |this| {
            this.overlay.handle_timeout(now, &mut this.io);
            for verdict in this.prober.handle_timeout(now, &mut this.io) {
                this.on_verdict(verdict, now);
            }
            let alone = this.overlay.neighbors().is_empty();
            for addr in this.bootstrap.take_due(alone, this.overlay.config(), now, &mut this.io) {
                this.overlay.request(addr, Plea::Join, now, &mut this.io);
            }
            this.tend_roster(now);
        });
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, if ever.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let roster = self.roster.as_ref().map(|r| r.poll_timeout().min(self.survey.poll_timeout()));
        let alone = self.overlay.neighbors().is_empty();
        let others = [
            roster,
            self.prober.poll_timeout(),
            self.bootstrap.poll_timeout(alone, self.overlay.config()),
        ];
        (!self.left)
            .then(|| others.into_iter().flatten().fold(self.overlay.poll_timeout(), Instant::min))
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
        self.overlay.reserve_peer(&mut self.io)
    }

    /// The member list in the order of ids, this node included.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.roster.iter().flat_map(Roster::members).filter(|member| self.is_listed(member.id()))
    }

    /// One entry of the member list.
    pub fn member(&self, id: PeerId) -> Option<Member> {
        self.roster.as_ref()?.member(id).filter(|_| self.is_listed(id))
    }

    /// A peer's score, if anything has been seen of it.
    pub fn score(&self, peer: PeerId) -> Option<Score> {
        self.io.scores.get(peer)
    }

    /// The name, the size and the bound of each table.
    pub fn tables(&self) -> impl Iterator<Item = (&'static str, usize, usize)> {
        let roster = self.roster.as_ref().map(Roster::table);
        self.overlay.tables().into_iter().chain(roster).chain([self.io.scores.table()])
    }

    /// What to give [`handle_saved_scores`](Self::handle_saved_scores) in the next run.
    pub fn saved_scores(&self, now: Instant) -> SavedScores {
        self.io.scores.save(now)
    }
}
