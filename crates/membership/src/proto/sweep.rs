//! Finds a dead member whose neighbours all died with it.
//!
//! Only its neighbours probe a member, so nobody would notice such a death. Therefore the ids form
//! a ring, and after any departure each node probes its successor: the next member on the ring that
//! is listed as alive. Every member is some node's successor. If the successor is dead too, the
//! node at once probes several more, and so works through a run of dead members.
//!
//! The inputs are [`Sweep::on_departure`] and [`Sweep::on_unreachable`]. At the time of
//! [`Sweep::poll_timeout`], [`Sweep::take_due`] returns the members to hand to the prober. While
//! nobody departs, the sweep sets no timer and costs nothing.

use std::time::{Duration, Instant};

use super::roster::Roster;
use crate::{Policy, identity::PeerId, transport::PeerAddr};

/// How long after a departure the sweep runs. All departures within that time share one sweep.
const DELAY: Duration = Duration::from_secs(5);
/// How many successors are probed at once after one of them has failed.
const WIDTH_AFTER_FAILURE: usize = 8;

#[derive(Debug)]
pub(super) struct Sweep {
    due: Option<Instant>,
    /// How many successors the next sweep covers.
    width: usize,
    /// The members that the last sweep probed.
    last_probed: Vec<PeerId>,
}

impl Sweep {
    pub(super) fn new() -> Self {
        Self { due: None, width: 1, last_probed: Vec::new() }
    }

    /// A member has died or left.
    pub(super) fn on_departure(&mut self, now: Instant) {
        self.due.get_or_insert(now + DELAY);
    }

    /// A probe of `peer` has failed, whoever asked for it.
    pub(super) fn on_unreachable(&mut self, peer: PeerId, now: Instant) {
        if self.last_probed.contains(&peer) {
            self.width = WIDTH_AFTER_FAILURE;
            self.due = Some(now);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.due
    }

    /// The members to probe now.
    pub(super) fn take_due(
        &mut self,
        roster: &Roster,
        is_neighbor: impl Fn(PeerId) -> bool,
        policy: &Policy,
        now: Instant,
    ) -> Vec<PeerAddr> {
        if self.due.is_none_or(|due| now < due) {
            return Vec::new();
        }

        // A successor that is a neighbour counts towards the width, but the prober already
        // watches it.
        let successors: Vec<PeerAddr> = roster
            .alive_successors()
            .filter(|member| policy.admits(member.id()))
            .take(self.width)
            .filter(|member| !is_neighbor(member.id()))
            .cloned()
            .collect();

        self.due = None;
        self.width = 1;
        self.last_probed = successors.iter().map(PeerAddr::id).collect();
        successors
    }
}
