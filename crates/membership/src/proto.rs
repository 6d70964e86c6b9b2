//! Membership as a pure state machine, for simulators and for other drivers than tokio.
//!
//! Inputs are the `handle_*` methods, outputs come from the `poll_*` methods, and the time is an
//! argument. Messages to one peer must arrive in order, or be followed by
//! [`handle_lost`](Protocol::handle_lost) on both ends.

mod contacts;
mod overlay;
mod passive;
mod roster;
mod table;
#[cfg(test)]
mod tests;
mod wire;

use std::{collections::VecDeque, time::Instant};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

pub use self::wire::Message;
use self::{
    overlay::{Overlay, Plea},
    roster::Roster,
    wire::Body,
};
use crate::{
    Config, Event, Member, MemberState, Profile,
    identity::{ClusterScope, NodeKey, PeerId},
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
}

/// What the two halves share: the generator, and the outputs of the current step.
#[derive(Debug)]
struct Io {
    rng: Xoshiro256PlusPlus,
    outputs: VecDeque<Output>,
}

impl Io {
    fn send(&mut self, to: &PeerAddr, body: impl Into<Body>) {
        self.outputs.push_back(Output::Send(to.clone(), Message(body.into())));
    }

    fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }
}

/// One node's overlay and member list.
#[derive(Debug)]
pub struct Protocol {
    overlay: Overlay,
    roster: Option<Roster>,
    io: Io,
    ready: VecDeque<Output>,
    left: bool,
}

impl Protocol {
    /// A node that knows nobody. Equal seeds and inputs give equal outputs.
    pub fn new(local: Local, config: Config, seed: u64, now: Instant) -> Self {
        let mut io = Io { rng: SeedableRng::seed_from_u64(seed), outputs: VecDeque::new() };
        let overlay = Overlay::new(local.addr.clone(), config.overlay, now, &mut io);
        let roster = config.roster.map(|config| Roster::new(local, config, now));
        Self { overlay, roster, io, ready: VecDeque::new(), left: false }
    }

    /// Joins through `contact`, and keeps trying until it answers or is listed as alive.
    pub fn handle_join(&mut self, contact: PeerAddr, now: Instant) {
        self.step(now, |this| this.overlay.join(contact, now, &mut this.io));
    }

    /// A message came from a peer.
    pub fn handle_message(&mut self, from: PeerId, message: Message, now: Instant) {
        self.step(now, |this| match (message.0, &mut this.roster) {
            (Body::Overlay(message), _) => this.overlay.handle(from, message, now, &mut this.io),
            (Body::Roster(message), Some(roster)) => {
                roster.handle(from, message, now, &mut this.io);
            }
            (Body::Roster(_), None) => {}
        });
    }

    /// The connection to `peer` ended, or could not be made.
    pub fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        self.step(now, |this| {
            let was_needed = this.overlay.lose(peer, &mut this.io);
            if let Some(roster) = this.roster.as_mut().filter(|_| was_needed) {
                roster.suspect(peer, now, &mut this.io);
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
            let Some(roster) = &mut this.roster else { return };
            if let Some(dead) = roster.handle_timeout(this.overlay.neighbors(), now, &mut this.io) {
                this.overlay.request(dead, Plea::High, now, &mut this.io);
            }
        });
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, if ever.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let roster = self.roster.as_ref().map(Roster::poll_timeout);
        roster.into_iter().chain([self.overlay.poll_timeout()]).min().filter(|_| !self.left)
    }

    /// The next thing to do. Drain these after every input.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.ready.pop_front()
    }

    /// The active view.
    pub fn neighbors(&self) -> impl Iterator<Item = &PeerAddr> {
        self.overlay.neighbors().values()
    }

    /// The member list in the order of ids, this node included.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.roster.iter().flat_map(Roster::members)
    }

    /// One entry of the member list.
    pub fn member(&self, id: PeerId) -> Option<Member> {
        self.roster.as_ref()?.member(id)
    }

    /// Takes one input, and lets each half react to what the other reports.
    fn step(&mut self, now: Instant, input: impl FnOnce(&mut Self)) {
        if self.left {
            return;
        }
        input(self);
        while let Some(output) = self.io.outputs.pop_front() {
            match (&output, &self.roster) {
                (Output::Event(Event::NeighborUp(peer)), Some(roster)) => {
                    roster.send_digest(peer, &mut self.io);
                }
                (Output::Event(Event::MemberChanged(member)), _) => match member.state {
                    MemberState::Alive => self.overlay.learn(&member.addr),
                    MemberState::Suspect => {}
                    MemberState::Dead | MemberState::Left => self.overlay.forget(member.id()),
                },
                _ => {}
            }
            self.ready.push_back(output);
        }
        if !self.left {
            self.overlay.refill(now, &mut self.io);
            self.ready.append(&mut self.io.outputs);
        }
    }
}
