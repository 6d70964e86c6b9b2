//! What the protocol asks of its driver.

use std::{collections::VecDeque, time::Duration};

use super::wire::{Body, Message};
use crate::{
    Event, Outcome,
    identity::PeerId,
    transport::{PeerAddr, Refusal},
};

/// What the driver is to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Output {
    /// Send this message, and dial the peer first if need be.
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

/// The outputs that the parts have made while they handle the current input, oldest first.
#[derive(Debug, Default)]
pub(super) struct Outbox(VecDeque<Output>);

impl Outbox {
    pub(super) fn send(&mut self, to: &PeerAddr, body: impl Into<Body>) {
        self.push(Output::Send(to.clone(), Message(body.into())));
    }

    pub(super) fn emit(&mut self, event: Event) {
        self.push(Output::Event(event));
    }

    pub(super) fn push(&mut self, output: Output) {
        self.0.push_back(output);
    }

    pub(super) fn pop(&mut self) -> Option<Output> {
        self.0.pop_front()
    }
}
