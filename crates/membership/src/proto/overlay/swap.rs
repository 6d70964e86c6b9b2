//! Swaps a clearly bad neighbour for a better one, without cutting anybody off.
//!
//! A poor link is poor at both ends, and only the far end can tell whether it has another way to
//! this part of the network. So the neighbour is asked to go, and goes only if it has. It then
//! settles for fewer neighbours for a while, or it would take the next free place at once.

use std::time::Instant;

use super::{Io, Message, Overlay};
use crate::{DownReason, identity::PeerId};

impl Overlay {
    /// How many neighbours this node wants.
    pub(super) fn target(&self) -> usize {
        self.settling.map_or(self.config.active_view, |(target, _)| target)
    }

    pub(super) fn swap(&mut self, now: Instant, io: &mut Io) {
        self.next_swap = now + io.scores.config.swap_interval;
        if self.settling.is_some_and(|(_, until)| until <= now) {
            self.stop_settling(io);
        }
        let bar = io.scores.bar(self.active.keys().copied());
        let poor = self.active.keys().copied().filter(|peer| io.scores.is_poor(*peer, bar));
        let floor = io.scores.config.floor;
        let poor = poor.filter(|peer| self.bridge != Some(*peer) || io.scores.total(*peer) < floor);
        // One that has declined to go must not shield the others.
        let worst = poor.min_by_key(|peer| (self.dismissed.contains(peer), io.scores.total(*peer)));
        let has_better = self.passive.peers().any(|peer| !io.scores.is_poor(peer, bar));
        let Some(worst) = worst.filter(|_| has_better && self.active.len() > 1) else { return };
        if io.scores.total(worst) < floor {
            return self.disconnect(worst, DownReason::Swapped, io);
        }
        if !self.dismissed.insert(worst) {
            self.dismissed = [worst].into();
        }
        io.send(&self.active[&worst], Message::Dismiss {});
    }

    /// `from` would rather have another neighbour, and this node can do without it.
    pub(in crate::proto) fn step_aside(&mut self, from: PeerId, now: Instant, io: &mut Io) {
        if self.active.contains_key(&from) && self.bridge != Some(from) {
            self.disconnect(from, DownReason::Dropped, io);
            self.settling = Some((self.active.len(), now + io.scores.config.settle_for));
            io.is_settling = true;
        }
    }

    pub(in crate::proto) fn mark_bridge(&mut self, peer: PeerId) {
        if self.is_stranger(peer) {
            self.bridge = Some(peer);
        }
    }

    pub(in crate::proto) fn stop_settling(&mut self, io: &mut Io) {
        (self.settling, io.is_settling) = (None, false);
    }
}
