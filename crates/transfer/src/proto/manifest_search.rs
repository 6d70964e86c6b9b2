//! Whom to ask for the manifest.
//!
//! A manifest can be large, so only one holder is asked at a time. A round asks each holder in
//! turn, the complete ones first. After a round in vain comes a pause, and then the next round.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::io::Holder;
use crate::identity::PeerId;

/// The time between two rounds.
const PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// The next poll begins a round.
    BeforeRound,
    /// The next poll asks the next holder of the round, or ends the round.
    InRound,
    Asking(PeerId),
    /// A round ended in vain at this time.
    Paused(Instant),
}

#[derive(Debug)]
pub(super) struct ManifestSearch {
    state: State,
    /// All holders, the best first.
    holders: Vec<Holder>,
    /// The holders that this round has yet to ask.
    round: VecDeque<PeerId>,
}

impl ManifestSearch {
    pub(super) fn new() -> Self {
        Self { state: State::BeforeRound, holders: Vec::new(), round: VecDeque::new() }
    }

    /// Replaces the holders. If the one that is being asked is not among them, its answer is no
    /// longer awaited, and it is returned.
    pub(super) fn handle_holders(&mut self, holders: Vec<Holder>) -> Option<PeerId> {
        self.holders = holders;
        let is_holder = |peer: &PeerId| self.holders.iter().any(|holder| holder.id == *peer);
        self.round.retain(is_holder);
        match self.state {
            State::Asking(peer) if !is_holder(&peer) => {
                self.state = State::InRound;
                Some(peer)
            }
            _ => None,
        }
    }

    /// `peer` has not sent the manifest. Returns whether its answer was still awaited.
    pub(super) fn handle_failure(&mut self, peer: PeerId) -> bool {
        let was_awaited = self.state == State::Asking(peer);
        if was_awaited {
            self.state = State::InRound;
        }
        was_awaited
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        if self.poll_timeout().is_some_and(|due| due <= now) {
            self.state = State::BeforeRound;
        }
    }

    /// The holder to ask now, if there is one.
    pub(super) fn poll_request(&mut self, now: Instant) -> Option<PeerId> {
        match self.state {
            State::Asking(_) | State::Paused(_) => return None,
            State::InRound => {}
            State::BeforeRound => {
                let mut holders = self.holders.clone();
                holders.sort_by_key(|holder| !holder.is_complete);
                self.round = holders.iter().map(|holder| holder.id).collect();
            }
        }
        let next = self.round.pop_front();
        self.state = match next {
            Some(peer) => State::Asking(peer),
            None => State::Paused(now),
        };
        next
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        Some(self.paused_since()? + PAUSE)
    }

    /// When the last round ended in vain, unless the next has begun.
    pub(super) fn paused_since(&self) -> Option<Instant> {
        match self.state {
            State::Paused(since) => Some(since),
            _ => None,
        }
    }
}
