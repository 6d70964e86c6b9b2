//! Swaps a clearly bad neighbour for a better one. The paper has nothing like this.
//!
//! A slow link is slow at both ends, and only the far end can tell whether it has another way to
//! this part of the network. So a node does not drop its worst neighbour, but sends it `Dismiss`.
//! The neighbour disconnects only if it has such a way, and the node then refills its view as
//! usual.
//!
//! ```text
//! node                        its worst neighbour
//!  │ ────── Dismiss ────────▶ │  has it another neighbour about as far away?
//!  │ ◀───── Disconnect ────── │  if so, it goes and starts settling
//!  │                          │  if not, it says nothing and stays
//! ```
//!
//! The dismissed node is *settling* for a while: it makes do with the neighbours that it has left.
//! Otherwise it would take the next free slot at once, and be dismissed there too.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use rand::{Rng, RngExt};

use super::Overlay;
use crate::{
    DownReason,
    identity::PeerId,
    proto::{context::Context, wire::OverlayMessage},
    score::Scores,
};

#[derive(Debug)]
pub(super) struct SwapState {
    due: Instant,
    /// The neighbours that were sent `Dismiss`, and have not gone.
    dismissed: BTreeSet<PeerId>,
    /// The member that was joined to merge two overlays. A swap of it would split them again.
    bridge: Option<PeerId>,
    settling: Option<Settling>,
}

/// The time after a dismissal, in which a node wants fewer neighbours.
#[derive(Debug)]
struct Settling {
    wanted_neighbors: usize,
    until: Instant,
}

impl SwapState {
    pub(super) fn new(interval: Duration, now: Instant, rng: &mut impl Rng) -> Self {
        // The first pause is random, so that nodes which start together fall out of step.
        let due = now + interval.mul_f64(rng.random_range(0.5..=1.0));
        Self { due, dismissed: BTreeSet::new(), bridge: None, settling: None }
    }

    pub(super) fn due(&self) -> Instant {
        self.due
    }

    pub(super) fn was_dismissed(&self, peer: PeerId) -> bool {
        self.dismissed.contains(&peer)
    }

    pub(super) fn on_neighbor_down(&mut self, peer: PeerId, min_neighbors: usize) {
        self.dismissed.remove(&peer);
        if self.is_bridge(peer) {
            self.bridge = None;
        }

        // The neighbour that went may be the one that made it safe to have so few.
        if let Some(settling) = &mut self.settling {
            settling.wanted_neighbors = settling.wanted_neighbors.max(min_neighbors);
        }
    }

    fn is_bridge(&self, peer: PeerId) -> bool {
        self.bridge == Some(peer)
    }

    fn note_dismissal(&mut self, peer: PeerId) {
        // A peer is picked a second time only when every bad neighbour has declined. The turns then
        // start afresh.
        if self.was_dismissed(peer) {
            self.dismissed.clear();
        }
        self.dismissed.insert(peer);
    }
}

impl Overlay {
    /// The size of the active view, or less while this node is settling.
    pub(super) fn wanted_neighbors(&self) -> usize {
        match &self.swap.settling {
            Some(settling) => settling.wanted_neighbors,
            None => self.config.active_view,
        }
    }

    /// Whether this node was dismissed, and makes do with fewer neighbours.
    pub(in crate::proto) fn is_settling(&self) -> bool {
        self.swap.settling.is_some()
    }

    pub(in crate::proto) fn stop_settling(&mut self) {
        self.swap.settling = None;
    }

    /// Protects the link to `peer` from swaps, if that link is yet to be made.
    pub(in crate::proto) fn mark_bridge(&mut self, peer: PeerId) {
        if self.is_unlinked(peer) {
            self.swap.bridge = Some(peer);
        }
    }

    /// Grants a `Dismiss`. The caller has checked that this node can do without the link.
    pub(in crate::proto) fn accept_dismissal(
        &mut self,
        from: PeerId,
        now: Instant,
        cx: &mut Context,
    ) {
        // A bridge is kept from this end too, whatever its other end thinks of it.
        if !self.active.contains_key(&from) || self.swap.is_bridge(from) {
            return;
        }
        self.disconnect(from, DownReason::Dropped, cx);
        self.swap.settling = Some(Settling {
            wanted_neighbors: self.active.len(),
            until: now + cx.scores.config().settle_for,
        });
    }

    /// Runs once in each swap interval, and asks at most one neighbour to go.
    pub(super) fn swap_worst_neighbor(&mut self, now: Instant, cx: &mut Context) {
        self.swap.due = now + cx.scores.config().swap_interval;
        if self.swap.settling.as_ref().is_some_and(|settling| settling.until <= now) {
            self.stop_settling();
        }

        let Some(worst) = self.neighbor_to_swap(&cx.scores) else { return };
        if cx.scores.is_below_floor(worst) {
            // A peer that behaves this badly is not asked.
            self.disconnect(worst, DownReason::Swapped, cx);
        } else {
            self.swap.note_dismissal(worst);
            cx.outbox.send(&self.active[&worst], OverlayMessage::Dismiss {});
        }
    }

    fn neighbor_to_swap(&self, scores: &Scores) -> Option<PeerId> {
        let threshold = scores.quality_threshold(self.active.keys().copied());

        // A bad neighbour is better than none.
        let has_replacement =
            self.passive.ids().any(|peer| !scores.is_clearly_bad(peer, threshold));
        if !has_replacement || self.active.len() <= 1 {
            return None;
        }

        // Those that have declined a dismissal come last, so that they do not shield the others.
        self.active
            .keys()
            .copied()
            .filter(|peer| scores.is_clearly_bad(*peer, threshold))
            .filter(|peer| !self.swap.is_bridge(*peer) || scores.is_below_floor(*peer))
            .min_by_key(|peer| (self.swap.was_dismissed(*peer), scores.total(*peer)))
    }
}
