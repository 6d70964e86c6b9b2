//! The `Join` and `Neighbor` requests that have not been answered yet.
//!
//! A request has two deadlines. Until the first, it reserves a slot in the active view, so that no
//! other peer is asked for that slot. At the second, it has failed. The first is much shorter,
//! because after a mass failure most passive peers are dead, and a node cannot wait for each.

use std::{collections::BTreeMap, time::Instant};

use crate::{identity::PeerId, transport::PeerAddr};

/// The most requests at once, which bounds how many peers the join walks can make a node dial.
const MAX_PENDING: usize = 64;

#[derive(Debug)]
struct Request {
    addr: PeerAddr,
    /// Until when the request reserves a slot, or `None` once that time has passed.
    reserved_until: Option<Instant>,
    deadline: Instant,
    /// Whether its only purpose is to fill the view. Other requests may join two groups.
    is_refill: bool,
}

#[derive(Debug, Default)]
pub(super) struct PendingRequests(BTreeMap<PeerId, Request>);

impl PendingRequests {
    pub(super) fn insert(&mut self, addr: PeerAddr, reserved_until: Instant, deadline: Instant) {
        let request =
            Request { addr, reserved_until: Some(reserved_until), deadline, is_refill: false };
        self.0.insert(request.addr.id(), request);
    }

    pub(super) fn mark_as_refill(&mut self, peer: PeerId) {
        if let Some(request) = self.0.get_mut(&peer) {
            request.is_refill = true;
        }
    }

    /// Ends the request to `peer`, and returns the address that it went to.
    pub(super) fn remove(&mut self, peer: PeerId) -> Option<PeerAddr> {
        self.0.remove(&peer).map(|request| request.addr)
    }

    pub(super) fn contains(&self, peer: PeerId) -> bool {
        self.0.contains_key(&peer)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.0.len() >= MAX_PENDING
    }

    /// How many slots of the active view the requests reserve.
    pub(super) fn reserved_slots(&self) -> usize {
        self.0.values().filter(|request| request.reserved_until.is_some()).count()
    }

    /// Whether the request to `peer` was for a refill, and has lost its slot.
    pub(super) fn is_late_refill(&self, peer: PeerId) -> bool {
        let Some(request) = self.0.get(&peer) else { return false };
        request.is_refill && request.reserved_until.is_none()
    }

    /// Ends the requests whose deadline has passed, and returns their peers.
    pub(super) fn take_timed_out(&mut self, now: Instant) -> Vec<PeerAddr> {
        let timed_out = self.0.extract_if(.., |_, request| request.deadline <= now);
        timed_out.map(|(_, request)| request.addr).collect()
    }

    pub(super) fn release_expired_slots(&mut self, now: Instant) {
        for request in self.0.values_mut() {
            if request.reserved_until.is_some_and(|until| until <= now) {
                request.reserved_until = None;
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        // A reservation never outlasts its request, so it is the earlier of the two times.
        self.0.values().map(|request| request.reserved_until.unwrap_or(request.deadline)).min()
    }
}
