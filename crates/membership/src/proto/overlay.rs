//! The overlay: HyParView (Leitão, Pereira and Rodrigues, 2007).
//!
//! # The algorithm
//!
//! Each node keeps two partial views of the cluster. The small *active view* holds its neighbours,
//! to which it keeps connections. Active views are symmetric, and together they are the overlay.
//! The larger *passive view* holds peers in reserve, with no connection.
//!
//! A newcomer sends `Join` to any member, its *contact*. The contact takes it as a neighbour, and
//! starts random walks that find it more neighbours ([`join`]). The active view is kept
//! *reactively*: when a neighbour goes, the node promotes a peer of the passive view with a
//! `Neighbor` request ([`neighbor`]). The passive view is kept *cyclically*: now and then the node
//! exchanges a sample of its views with a distant node ([`shuffle`]).
//!
//! # Where it differs from the paper
//!
//! - A peer enters the active view only by asking, or by accepting what this node asked. Any other
//!   `Accept` is answered with `Disconnect`. That keeps views symmetric when messages cross.
//! - A node asks with high priority while it has few neighbours, and not only when it has none.
//! - Promotion goes by score and not by chance ([`passive_view`]), and a clearly bad neighbour is
//!   swapped for another ([`swap`]).
//! - Peers that can reach only this node are kept on top of the active view ([`dependents`]).
//! - A node that is alone keeps trying the peers that it once knew ([`contacts`]).
//!
//! # Inputs and outputs
//!
//! The inputs are [`Overlay::join`] and [`Overlay::leave`] from the user, the `handle_*` methods
//! from the network and the timer, and [`Overlay::drop_peer`] and the `on_member_*` methods from
//! the failure detector and the member list. The outputs go to the outbox: messages,
//! [`Event::NeighborUp`], [`Event::NeighborDown`], and the outcome of each failed connection.
//!
//! # The order of calls
//!
//! Call [`Overlay::refill`] after every input, since no input replaces a lost neighbour by itself.
//! Call [`Overlay::handle_timeout`] at the time of [`Overlay::poll_timeout`].
//!
//! # Invariants
//!
//! - A peer is in at most one of the active view, the passive view and the pending requests.
//! - The active view holds at most `active_view` peers, plus the dependents.
//! - For each peer, `NeighborUp` and `NeighborDown` alternate.
//! - Once no message is under way, if A has B as a neighbour then B has A.

mod contacts;
mod dependents;
mod join;
mod neighbor;
mod passive_view;
mod pending;
mod shuffle;
mod swap;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{Rng, seq::IteratorRandom};

use self::{
    contacts::Contacts, dependents::Dependents, passive_view::PassiveView,
    pending::PendingRequests, shuffle::ShuffleTimer, swap::SwapState,
};
use super::{
    context::Context,
    output::{Outbox, Output},
    wire::OverlayMessage,
};
use crate::{
    DownReason, Event, Outcome, OverlayConfig,
    identity::PeerId,
    transport::{PeerAddr, Refusal},
};

/// An overlay of smaller active views falls apart.
const MIN_ACTIVE_VIEW: usize = 3;
/// How many of its neighbours a node names when it turns a peer away.
const REFERRALS: usize = 3;
/// The most peers that one message can add to the passive view.
const MAX_PEERS_PER_MESSAGE: usize = 16;

/// How a node asks a peer to be its neighbour.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RequestKind {
    /// The peer accepts only if it has room.
    LowPriority,
    /// The peer accepts even if it must evict another neighbour.
    HighPriority,
    /// The same, and the peer also starts join walks if this node has no other way into the
    /// overlay.
    Join,
}

#[derive(Debug)]
pub(super) struct Overlay {
    me: PeerAddr,
    config: OverlayConfig,
    active: BTreeMap<PeerId, PeerAddr>,
    passive: PassiveView,
    pending: PendingRequests,
    dependents: Dependents,
    contacts: Contacts,
    shuffle_timer: ShuffleTimer,
    swap: SwapState,
    /// How many more rejections this refill round takes before it stops asking with low priority.
    attempts_left: usize,
    /// Until this time, no peer is promoted as a last resort.
    last_resort_paused_until: Option<Instant>,
    /// The prober's figure for how long a neighbour takes to answer.
    typical_rtt: Duration,
}

impl Overlay {
    pub(super) fn new(
        me: PeerAddr,
        mut config: OverlayConfig,
        now: Instant,
        cx: &mut Context,
    ) -> Self {
        config.active_view = config.active_view.max(MIN_ACTIVE_VIEW);
        Self {
            me,
            active: BTreeMap::new(),
            passive: PassiveView::new(config.passive_view),
            pending: PendingRequests::default(),
            dependents: Dependents::new(config.max_dependents),
            contacts: Contacts::new(config.rejoin_min, config.rejoin_max),
            shuffle_timer: ShuffleTimer::new(config.shuffle_interval, now, &mut cx.rng),
            swap: SwapState::new(cx.scores.config().swap_interval, now, &mut cx.rng),
            attempts_left: config.refill_attempts,
            last_resort_paused_until: None,
            typical_rtt: Duration::ZERO,
            config,
        }
    }

    /// The active view.
    pub(super) fn neighbors(&self) -> &BTreeMap<PeerId, PeerAddr> {
        &self.active
    }

    pub(super) fn is_alone(&self) -> bool {
        self.active.is_empty()
    }

    /// Whether the node is short of neighbours, and has no passive peer left to ask.
    pub(super) fn is_out_of_candidates(&self) -> bool {
        self.active.len() < self.wanted_neighbors() && self.passive.is_empty()
    }

    pub(super) fn passive_capacity(&self) -> usize {
        self.config.passive_view
    }

    pub(super) fn random_passive_peer(&self, rng: &mut impl Rng) -> Option<PeerAddr> {
        self.passive.choose(rng)
    }

    /// The name, the size and the bound of each table.
    pub(super) fn table_sizes(&self) -> [(&'static str, usize, usize); 3] {
        [
            ("active view", self.active.len(), self.active_capacity()),
            ("dependents", self.dependents.len(), self.config.max_dependents),
            ("passive view", self.passive.len(), self.config.passive_view),
        ]
    }

    pub(super) fn set_addr(&mut self, addr: PeerAddr) {
        self.me = addr;
    }

    pub(super) fn set_typical_rtt(&mut self, typical_rtt: Duration) {
        self.typical_rtt = typical_rtt;
    }

    /// Disconnects from every neighbour.
    pub(super) fn leave(&mut self, cx: &mut Context) {
        while let Some(&peer) = self.active.keys().next() {
            self.disconnect(peer, DownReason::Left, cx);
        }
    }

    /// The member list has this peer as alive. The peer signed this address itself, so it replaces
    /// any that the views have.
    pub(super) fn on_member_alive(&mut self, addr: &PeerAddr) {
        self.contacts.mark_reached(addr);
        if let Some(neighbor) = self.active.get_mut(&addr.id()) {
            *neighbor = addr.clone();
        } else if self.is_unlinked(addr.id()) {
            self.passive.update_or_add_if_room(addr);
        }
    }

    /// The member list has this peer as left. If it is a neighbour, it stays one until its own
    /// `Disconnect` comes.
    pub(super) fn on_member_left(&mut self, peer: PeerId) {
        self.passive.remove(peer);
    }

    /// Takes a peer that is dead, out of reach or not admitted out of both views. A neighbour is
    /// sent a `Disconnect`, in case it can still hear.
    pub(super) fn drop_peer(&mut self, peer: PeerId, reason: DownReason, cx: &mut Context) {
        if let Some(addr) = self.active.get(&peer).cloned() {
            self.disconnect(peer, reason, cx);
            self.contacts.add_fallback(addr);
        }
        self.passive.remove(peer);
    }

    /// Stops trying to reach a peer. A neighbour stays one.
    pub(super) fn give_up(&mut self, peer: PeerId) {
        self.passive.remove(peer);
        self.pending.remove(peer);
        self.contacts.remove(peer);
    }

    /// The connection to `peer` is gone. Returns whether the overlay was using it, for a neighbour
    /// or for a request.
    pub(super) fn handle_lost(&mut self, peer: PeerId, now: Instant, cx: &mut Context) -> bool {
        let requested = self.pending.remove(peer);
        let neighbor = self.remove_neighbor(peer, DownReason::Lost, &mut cx.outbox);
        let Some(addr) = neighbor.or(requested) else { return false };

        self.on_connection_failure(addr, Outcome::Failure, now, cx);
        true
    }

    /// Handles a message. The error says why its sender must be refused.
    pub(super) fn handle_message(
        &mut self,
        from: PeerId,
        message: OverlayMessage,
        now: Instant,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        use OverlayMessage::*;

        // Any answer to a request shows that the connection attempt worked, even a rejection.
        if matches!(message, Accept { .. } | Reject { .. }) && self.pending.contains(from) {
            cx.scores.record_connection(from, true, now);
        }

        // A peer may ask and accept only in its own name.
        if let Join { addr } | Neighbor { addr, .. } | Accept { addr } = &message
            && addr.id() != from
        {
            return Err(Refusal::Forged);
        }

        match message {
            Join { addr } => self.on_join(addr, cx),
            ForwardJoin { newcomer, ttl } => self.on_forward_join(from, newcomer, ttl, now, cx),
            Neighbor { addr, high_priority: true } => self.on_high_priority_request(addr, cx),
            Neighbor { addr, high_priority: false } => self.on_low_priority_request(addr, cx),
            Accept { addr } => self.on_accept(addr, cx),
            Reject { referrals } => self.on_reject(from, referrals, cx),
            Disconnect { leaving, referrals } => self.on_disconnect(from, leaving, referrals, cx),
            Shuffle { origin, peers, ttl } => self.on_shuffle(from, origin, peers, ttl, cx),
            ShuffleReply { peers } => self.on_shuffle_reply(peers, now, &mut cx.rng),
            // A node declines a dismissal by saying nothing. If it can do without the link, the
            // caller uses `accept_dismissal` instead.
            Dismiss {} => {}
        }
        Ok(())
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, cx: &mut Context) {
        // A peer that did not answer is not put back in the passive view. That is how the view
        // sheds its dead peers.
        for peer in self.pending.take_timed_out(now) {
            self.on_connection_failure(peer, Outcome::Timeout, now, cx);
        }
        self.pending.release_expired_slots(now);

        if self.last_resort_paused_until.is_some_and(|until| until <= now) {
            self.last_resort_paused_until = None;
        }

        if self.swap.due() <= now {
            // The counts of evictions have no timer of their own, and share this one.
            self.dependents.reset_eviction_counts();
            self.swap_worst_neighbor(now, cx);
        }

        // Peers that were full may have room by now, so each shuffle also starts a refill round.
        if self.shuffle_timer.due() <= now {
            self.start_refill_round();
            self.start_shuffle(now, cx);
        }
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        let periodic = self.shuffle_timer.due().min(self.swap.due());
        let occasional = [
            self.pending.poll_timeout(),
            self.contacts.poll_timeout(),
            self.last_resort_paused_until,
        ];
        occasional.into_iter().flatten().fold(periodic, Instant::min)
    }

    fn on_disconnect(
        &mut self,
        from: PeerId,
        leaving: bool,
        referrals: Vec<PeerAddr>,
        cx: &mut Context,
    ) {
        let reason = if leaving {
            DownReason::Left
        } else if self.swap.was_dismissed(from) {
            DownReason::Swapped
        } else {
            DownReason::Dropped
        };
        let Some(peer) = self.remove_neighbor(from, reason, &mut cx.outbox) else { return };

        self.add_passive(referrals, &mut cx.rng);
        if leaving {
            // The peer is of no use for a refill, but it may come back.
            self.contacts.add_fallback(peer);
        } else {
            self.demote(peer, &mut cx.rng);
        }
    }

    fn on_connection_failure(
        &mut self,
        peer: PeerAddr,
        outcome: Outcome,
        now: Instant,
        cx: &mut Context,
    ) {
        cx.scores.record_connection(peer.id(), false, now);
        cx.outbox.push(Output::Outcome(peer.id(), outcome));
        self.contacts.add_fallback(peer);
    }

    /// Adds a peer to the active view, and evicts another if the view is then too large.
    fn add_neighbor(&mut self, peer: PeerAddr, cx: &mut Context) {
        let id = peer.id();
        self.pending.remove(id);
        self.passive.remove(id);
        self.contacts.mark_reached(&peer);

        // When two requests cross, each end adds the other twice: once for the request, and once
        // for the `Accept`. Only the first time is a change.
        let was_neighbor = self.active.insert(id, peer.clone()).is_some();
        if was_neighbor {
            return;
        }

        // The eviction is reported first, so a reader of the events never counts more neighbours
        // than the view holds.
        if self.active.len() > self.active_capacity() {
            self.evict_random_neighbor(id, cx);
        }
        cx.outbox.emit(Event::NeighborUp(peer));
    }

    /// The paper's `dropRandomElementFromActiveView`. It spares the newcomer and the dependents.
    fn evict_random_neighbor(&mut self, newcomer: PeerId, cx: &mut Context) {
        let evictable = self
            .active
            .keys()
            .filter(|peer| **peer != newcomer && !self.dependents.contains(**peer));
        if let Some(&evicted) = evictable.choose(&mut cx.rng) {
            self.dependents.count_eviction(evicted);
            self.disconnect(evicted, DownReason::Replaced, cx);
        }
    }

    /// Ends the link to a neighbour from this side, and moves the peer to the passive view.
    fn disconnect(&mut self, peer: PeerId, reason: DownReason, cx: &mut Context) {
        let Some(addr) = self.remove_neighbor(peer, reason, &mut cx.outbox) else { return };

        let leaving = reason == DownReason::Left;
        let referrals = self.pick_referrals(&mut cx.rng);
        cx.outbox.send(&addr, OverlayMessage::Disconnect { leaving, referrals });
        self.demote(addr, &mut cx.rng);
    }

    /// Takes a peer out of the active view without telling it. Returns its address if it was there.
    fn remove_neighbor(
        &mut self,
        peer: PeerId,
        reason: DownReason,
        outbox: &mut Outbox,
    ) -> Option<PeerAddr> {
        let addr = self.active.remove(&peer)?;
        outbox.emit(Event::NeighborDown(peer, reason));

        self.dependents.remove(peer);
        self.swap.on_neighbor_down(peer, self.min_neighbors());
        self.start_refill_round();
        Some(addr)
    }

    /// Puts a peer in the passive view, and marks it so that the next refill does not ask it back
    /// at once.
    fn demote(&mut self, peer: PeerAddr, rng: &mut impl Rng) {
        let id = peer.id();
        self.add_passive([peer], rng);
        self.passive.mark_declined(id);
    }

    /// The paper's `addNodePassiveView`, for the peers that one message names.
    fn add_passive(&mut self, peers: impl IntoIterator<Item = PeerAddr>, rng: &mut impl Rng) {
        for peer in peers.into_iter().take(MAX_PEERS_PER_MESSAGE) {
            if self.is_unlinked(peer.id()) {
                self.passive.insert(peer, rng);
            }
        }
    }

    /// Some neighbours to name to a peer that is turned away, since it may know nobody else.
    fn pick_referrals(&self, rng: &mut impl Rng) -> Vec<PeerAddr> {
        self.active.values().cloned().sample(rng, REFERRALS)
    }

    fn active_capacity(&self) -> usize {
        self.config.active_view + self.dependents.len()
    }

    /// Whether `peer` is another node, and is neither a neighbour nor asked to be one.
    fn is_unlinked(&self, peer: PeerId) -> bool {
        peer != self.me.id() && !self.active.contains_key(&peer) && !self.pending.contains(peer)
    }
}
