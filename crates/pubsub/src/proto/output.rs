//! What the broadcast asks of its driver.

use std::{collections::VecDeque, time::Instant};

use super::wire::Message;
use crate::{
    Gap,
    identity::PeerId,
    membership::Conduct,
    messages::Messages,
    transport::{PeerAddr, Refusal},
};

/// What the driver is to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Output {
    /// Send this message to this peer.
    Send(PeerAddr, Message),
    /// Send this message to a random member that is not a neighbour, if one is known.
    SendToNonNeighbor(Message),
    /// Have membership make this peer a neighbour.
    Join(PeerId),
    /// Give these to the subscribers. They were published at this time, or a little earlier.
    Messages(Messages, Instant),
    /// Tell the subscribers of this gap. The last of its messages was published at this time, or a
    /// little earlier.
    Gap(Gap, Instant),
    /// Close the connection to this peer, which sent what no correct node sends.
    Refuse(PeerId, Refusal),
    /// Tell membership what this neighbour did.
    Conduct(PeerId, Conduct),
    /// Tell membership that a batch of this author took this many hops.
    Hops(PeerId, u16),
    /// Note the node's new epoch. It has moved there because its peers know of a later run of its
    /// key.
    Epoch(u64),
}

/// The outputs that the driver has yet to take.
///
/// Pushed batches and advertisements are not among them. Those wait in their link, which holds them
/// back while the neighbour is congested.
#[derive(Debug, Default)]
pub(super) struct Outputs(VecDeque<Output>);

impl Outputs {
    pub(super) fn push(&mut self, output: Output) {
        self.0.push_back(output);
    }

    /// Queues an output ahead of all others.
    pub(super) fn push_first(&mut self, output: Output) {
        self.0.push_front(output);
    }

    pub(super) fn report(&mut self, peer: PeerId, conduct: Conduct) {
        self.push(Output::Conduct(peer, conduct));
    }

    pub(super) fn starts_with_send(&self) -> bool {
        matches!(self.0.front(), Some(Output::Send(..)))
    }

    pub(super) fn pop(&mut self) -> Option<Output> {
        self.0.pop_front()
    }
}
