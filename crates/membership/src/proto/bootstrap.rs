//! Rejoins the cluster through the peers that are remembered from earlier runs.
//!
//! The peers are tried in rounds, each peer once in a round, and the pause between tries doubles
//! with each round. The choice is epsilon-greedy: it is mostly the peer with the best score, and
//! sometimes a random one. The tries go on, more slowly, once the node has neighbours, because the
//! other remembered peers may have formed a group of their own.
//!
//! [`Bootstrap::add`] enters a peer, and [`Bootstrap::remove`] takes it out once it has been seen
//! alive. At the time of [`Bootstrap::poll_timeout`], [`Bootstrap::take_due`] returns the peers
//! for the overlay to join. With no peer left, there is no timer.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{RngExt, seq::IteratorRandom};

use super::context::Context;
use crate::{
    OverlayConfig,
    identity::{PeerId, Role},
    transport::PeerAddr,
};

/// The most peers that a node tries at once while it is alone.
const MAX_TRIED_AT_ONCE: u32 = 4;
/// How many times as long the pauses are for a node that has neighbours.
const SLOWDOWN_WITH_NEIGHBORS: u32 = 4;
/// The longest pause for a node that has neighbours.
const MAX_PAUSE_WITH_NEIGHBORS: Duration = Duration::from_secs(300);
/// The pause doubles at most this often, which keeps the factor from overflowing.
const MAX_DOUBLINGS: u32 = 16;

#[derive(Debug)]
struct RememberedPeer {
    addr: PeerAddr,
    role: Role,
    tried_this_round: bool,
}

#[derive(Debug)]
pub(super) struct Bootstrap {
    min_pause: Duration,
    max_pause_alone: Duration,
    /// The remembered peers that have not been seen alive in this run.
    peers: BTreeMap<PeerId, RememberedPeer>,
    tries: u32,
    rounds: u32,
    /// The time of the last try. Before the first try, it is when the first peer was added.
    last_try: Option<Instant>,
}

impl Bootstrap {
    pub(super) fn new(config: &OverlayConfig) -> Self {
        Self {
            min_pause: config.rejoin_min,
            max_pause_alone: config.rejoin_max,
            peers: BTreeMap::new(),
            tries: 0,
            rounds: 0,
            last_try: None,
        }
    }

    pub(super) fn add(&mut self, addr: PeerAddr, role: Role, now: Instant) {
        self.peers.insert(addr.id(), RememberedPeer { addr, role, tried_this_round: false });
        self.last_try.get_or_insert(now);
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.peers.remove(&peer);
    }

    pub(super) fn poll_timeout(&self, is_alone: bool) -> Option<Instant> {
        if self.peers.is_empty() {
            return None;
        }
        Some(self.last_try? + self.pause(is_alone))
    }

    /// The peers to try now: one at first, and more at once the longer the node stays alone.
    pub(super) fn take_due(
        &mut self,
        is_alone: bool,
        now: Instant,
        cx: &mut Context,
    ) -> Vec<PeerAddr> {
        if self.poll_timeout(is_alone).is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.last_try = Some(now);
        self.tries = self.tries.saturating_add(1);

        // A node that has neighbours only looks for another group, which is not urgent.
        let count = if is_alone { self.tries.min(MAX_TRIED_AT_ONCE) } else { 1 };
        let mut due = Vec::new();
        for _ in 0..count {
            let Some(peer) = self.choose(cx) else { break };
            due.push(peer);
        }

        // A peer that is not admitted is never tried, so the round must not wait for it.
        let is_round_over = self
            .peers
            .values()
            .all(|peer| peer.tried_this_round || !cx.policy.admits(peer.addr.id()));
        if is_round_over {
            self.rounds += 1;
            for peer in self.peers.values_mut() {
                peer.tried_this_round = false;
            }
        }
        due
    }

    fn pause(&self, is_alone: bool) -> Duration {
        if self.tries == 0 {
            return Duration::ZERO;
        }
        let pause = self.min_pause * (1 << self.rounds.min(MAX_DOUBLINGS));
        if is_alone {
            pause.min(self.max_pause_alone)
        } else {
            (pause * SLOWDOWN_WITH_NEIGHBORS).min(MAX_PAUSE_WITH_NEIGHBORS)
        }
    }

    /// Makes the epsilon-greedy choice among the peers that this round has not tried.
    fn choose(&mut self, cx: &mut Context) -> Option<PeerAddr> {
        let config = cx.scores.config();
        let untried = self
            .peers
            .values_mut()
            .filter(|peer| !peer.tried_this_round && cx.policy.admits(peer.addr.id()));

        let choice = if cx.rng.random_bool(config.explore) {
            untried.choose(&mut cx.rng)?
        } else {
            untried.max_by_key(|peer| {
                let bonus = if peer.role == Role::Controller { config.controller_bonus } else { 0 };
                let score = cx.scores.total(peer.addr.id()).saturating_add(bonus);

                // Many peers have equal scores. Without a random tie-break, every node would try
                // the same one of them first.
                let tie_break: u32 = cx.rng.random();
                (score, tie_break)
            })?
        };
        choice.tried_this_round = true;
        Some(choice.addr.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Conduct, Config,
        proto::{
            Output, Protocol,
            test_network::{id, local},
        },
    };

    /// The peer that a node tries first. Node 1 is the best with 40 points, and the others have 0.
    fn first_choice(seed: u64) -> PeerId {
        let now = Instant::now();
        let mut node = Protocol::new(local(0), Config::default(), seed, now);
        node.handle_timeout(now);
        for (n, role) in [(1, Role::Controller), (2, Role::Dual), (3, Role::Controller)] {
            node.handle_remembered(local(n).addr, role, now);
        }
        node.handle_conduct(id(1), Conduct::DuplicateFlood, now);
        node.handle_conduct(id(3), Conduct::Invalid, now);

        node.handle_timeout(now);
        let Some(Output::Send(to, _)) = node.poll_output() else { panic!("nobody is tried") };
        to.id()
    }

    #[test]
    fn the_first_remembered_peer_tried_is_mostly_the_best_and_sometimes_any() {
        let choices: Vec<PeerId> = (0..300).map(first_choice).collect();
        let times_chosen = |n| choices.iter().filter(|choice| **choice == id(n)).count();

        let best = times_chosen(1);
        let second = times_chosen(2);
        let third = times_chosen(3);
        assert!((265..295).contains(&best) && second > 0 && third > 0, "{best}, {second}, {third}");
    }
}
