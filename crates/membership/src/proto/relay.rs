//! The probes that this node makes for others.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Io, wire::ProbeMessage as Message};
use crate::{identity::PeerId, transport::PeerAddr};

const MAX_ERRANDS: usize = 64;
const MAX_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Errand {
    asker: PeerId,
    /// The asker's own number for it.
    seq: u32,
    target: PeerId,
    deadline: Instant,
}

/// By the number of our own ping.
#[derive(Debug, Default)]
pub(super) struct Relay(BTreeMap<u32, Errand>);

impl Relay {
    pub(super) fn start(
        &mut self,
        (asker, seq): (PeerId, u32),
        target: &PeerAddr,
        patience: Duration,
        now: Instant,
        io: &mut Io,
    ) {
        if self.0.len() >= MAX_ERRANDS || !io.policy.admits(target.id()) {
            return io.send(&asker.into(), Message::Vouch { seq, alive: false });
        }
        // Word of a failure must get back in time too: it shows the asker that it is not to blame.
        let deadline = now + patience.min(MAX_PATIENCE) * 3 / 4;
        let own_seq = io.ping(target);
        self.0.insert(own_seq, Errand { asker, seq, target: target.id(), deadline });
    }

    pub(super) fn on_ack(&mut self, from: PeerId, own_seq: u32, io: &mut Io) {
        self.finish(true, io, |seq, errand| seq == own_seq && errand.target == from);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, io: &mut Io) {
        self.finish(false, io, |_, errand| errand.deadline <= now);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.0.values().map(|errand| errand.deadline).min()
    }

    fn finish(&mut self, alive: bool, io: &mut Io, which: impl Fn(u32, &Errand) -> bool) {
        for (_, Errand { asker, seq, .. }) in self.0.extract_if(.., |seq, e| which(*seq, e)) {
            io.send(&asker.into(), Message::Vouch { seq, alive });
        }
    }
}
