//! One call's search for the leader.
//!
//! # Algorithm
//!
//! The call first asks the replica that is thought to lead. A replica that does not lead names the
//! one that does, and the call follows that redirect. Every 200 ms without a result, the call also
//! asks the next replica in the order of keys. A replica that is slow to answer may be the leader
//! at work, or it may be dead. So the call neither gives it up nor asks it again, and asks the
//! others meanwhile. The first answer that is no redirect ends the call.
//!
//! The request may thus reach several leaders. That is safe for a write, because its
//! [`WriteId`](crate::kv::WriteId) makes it apply once.
//!
//! # Inputs and outputs
//!
//! The inputs are [`handle_answer`](Call::handle_answer) and
//! [`handle_timeout`](Call::handle_timeout). The outputs are the [`Action`]s from
//! [`poll_action`](Call::poll_action). The machine never sees the request itself.
//!
//! # Order of calls
//!
//! After [`new`](Call::new) and after each input, carry out all actions. Then wait for an answer,
//! or until [`poll_timeout`](Call::poll_timeout). The time never goes back. After
//! [`Action::Succeed`] or [`Action::Fail`], drop the call and its open requests.
//!
//! # Invariants
//!
//! - A peer has one open request of this call at most.
//! - Between two timeouts, the call follows one redirect at most.
//! - The call picks no replica of a rival group, unless a redirect or the first guess names it.
//! - The call ends by its deadline, and reports a missing quorum no earlier.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use crate::{error::Error, identity::PeerId, ids::GroupId, wire::Answer};

/// With no result after this long, another replica is asked.
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// What the driver is to do.
#[derive(Debug)]
pub(crate) enum Action {
    /// In the background, send the request to this peer, and pass its answer to
    /// [`Call::handle_answer`]. If the peer cannot be reached, pass an [`Answer::Elsewhere`].
    Ask(PeerId),
    /// Return this answer. The peer that gave it is the best first guess for the next call.
    Succeed { peer: PeerId, answer: Answer },
    /// Return this error.
    Fail(Error),
}

/// The state machine of one call. The [module](self) has the contract.
#[derive(Debug)]
pub(crate) struct Call {
    timeout: Duration,
    deadline: Instant,
    /// Until this time, discovery may simply not have found the replicas yet.
    discovery_deadline: Instant,
    next_retry: Instant,
    /// The peers that have been asked, and have not answered.
    awaited: BTreeSet<PeerId>,
    /// The peer that was picked last. The next pick is the one behind it in the order of keys.
    last_pick: Option<PeerId>,
    may_follow_redirect: bool,
    /// The latest reason that a replica gave for not answering. It goes into the error.
    last_reason: String,
    actions: VecDeque<Action>,
}

impl Call {
    /// A call that asks `first_guess` first, and gives up after `timeout`.
    ///
    /// If no replica is known at all, the call fails early with [`Error::NoReplica`], but not
    /// before `discovery_deadline`. That gives a node which has just started the time to find one.
    pub(crate) fn new(
        first_guess: Option<PeerId>,
        timeout: Duration,
        discovery_deadline: Instant,
        now: Instant,
    ) -> Self {
        let mut call = Self {
            timeout,
            deadline: now + timeout,
            discovery_deadline,
            next_retry: now,
            awaited: BTreeSet::new(),
            last_pick: None,
            may_follow_redirect: true,
            last_reason: "no leader has a majority".to_owned(),
            actions: VecDeque::new(),
        };

        // Without a guess the first timeout is due at once, and picks a replica.
        if let Some(peer) = first_guess {
            call.last_pick = Some(peer);
            call.next_retry = now + RETRY_INTERVAL;
            call.ask(peer);
        }
        call
    }

    /// A peer that was asked has answered.
    pub(crate) fn handle_answer(&mut self, peer: PeerId, answer: Answer) {
        self.awaited.remove(&peer);
        match answer {
            Answer::Elsewhere { leader, reason } => self.on_redirect(leader, reason),
            Answer::Failed(error) => self.actions.push_back(Action::Fail(error)),
            answer => self.actions.push_back(Action::Succeed { peer, answer }),
        }
    }

    /// Gives up or asks another replica, if either is due. `replicas` holds all that may keep a
    /// copy, this node included, and `rivals` those that are known to be in another group.
    pub(crate) fn handle_timeout(
        &mut self,
        replicas: &BTreeSet<PeerId>,
        rivals: &BTreeMap<PeerId, GroupId>,
        now: Instant,
    ) {
        if now < self.poll_timeout() {
            return;
        }
        if let Some(error) = self.reason_to_give_up(replicas, now) {
            self.actions.push_back(Action::Fail(error));
            return;
        }

        self.next_retry = now + RETRY_INTERVAL;
        self.may_follow_redirect = true;
        if let Some(peer) = self.pick(replicas, rivals) {
            self.last_pick = Some(peer);
            self.ask(peer);
        }
    }

    /// The next thing to do.
    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When [`handle_timeout`](Self::handle_timeout) is due.
    pub(crate) fn poll_timeout(&self) -> Instant {
        self.next_retry.min(self.deadline)
    }

    fn on_redirect(&mut self, leader: Option<PeerId>, reason: String) {
        if !reason.is_empty() {
            self.last_reason = reason;
        }

        // During an election two replicas may name each other. To follow every redirect would send
        // the request back and forth between them as fast as the network allows.
        if let Some(leader) = leader
            && self.may_follow_redirect
        {
            self.may_follow_redirect = false;
            self.ask(leader);
        }
    }

    fn reason_to_give_up(&self, replicas: &BTreeSet<PeerId>, now: Instant) -> Option<Error> {
        // If the call has had anybody to ask, there is a store, and what it lacks is a quorum.
        let knows_no_replica =
            replicas.is_empty() && self.awaited.is_empty() && self.last_pick.is_none();

        if knows_no_replica && now >= self.discovery_deadline.min(self.deadline) {
            Some(Error::NoReplica)
        } else if now >= self.deadline {
            Some(Error::NoQuorum { waited: self.timeout, detail: self.last_reason.clone() })
        } else {
            None
        }
    }

    /// The next replica in a round robin.
    fn pick(
        &self,
        replicas: &BTreeSet<PeerId>,
        rivals: &BTreeMap<PeerId, GroupId>,
    ) -> Option<PeerId> {
        // A rival would answer from the other group's data.
        let eligible: Vec<PeerId> = replicas
            .iter()
            .copied()
            .filter(|peer| !self.awaited.contains(peer) && !rivals.contains_key(peer))
            .collect();

        let behind_last_pick = eligible.iter().find(|peer| Some(**peer) > self.last_pick);
        behind_last_pick.or(eligible.first()).copied()
    }

    fn ask(&mut self, peer: PeerId) {
        if self.awaited.insert(peer) {
            self.actions.push_back(Action::Ask(peer));
        }
    }
}
