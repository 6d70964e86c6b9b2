//! The host, which takes this node's replica from an open file to its place in a group.
//!
//! # Algorithm
//!
//! The host feeds [`Founding`] with the peers in sight and their infos, and has each change of its
//! own info stored. Once the info names a group, it has openraft started. Apart from that it works
//! in rounds. In each round it greets every peer in sight that is not in its group, which is how
//! replicas find each other, and how two groups notice that they have met. A running replica also
//! gets its upkeep, and asks the leader for admission until it finds itself in the group's
//! membership. A replica that has met another group tells its leader, since only the leader can
//! stop the writes.
//!
//! # Inputs and outputs
//!
//! | input | event |
//! |---|---|
//! | [`handle_peers`](Host::handle_peers) | discovery's present list of possible replicas |
//! | [`handle_timeout`](Host::handle_timeout) | the time from [`poll_timeout`](Host::poll_timeout) has come |
//! | [`handle_info`](Host::handle_info) | a peer has greeted this node, or answered its greeting |
//! | [`handle_rival`](Host::handle_rival) | a replica of this group has met another group |
//! | [`handle_join_ended`](Host::handle_join_ended) | an [`Action::Join`] has ended |
//! | [`handle_keep`](Host::handle_keep) | an operator has chosen one of two groups |
//!
//! The outputs are the [`Action`]s from [`poll_action`](Host::poll_action).
//!
//! # Order of calls
//!
//! 1. Call `handle_peers`, in which the host draws its conclusions from all inputs so far.
//! 2. If `poll_timeout` has passed, call `handle_timeout`.
//! 3. Wait for one of the other inputs, or until `poll_timeout`. Then start again.
//!
//! After each step, carry out all actions in their order. The time never goes back. A host lasts as
//! long as its file is open: if an action fails, or after [`KeepDecision::SetAside`], drop the host
//! with its remaining actions, and make a new one from what the disk holds.
//!
//! # Invariants
//!
//! - An info is saved before it is published, sent to a peer, or used to start openraft.
//! - openraft is started once at most, and before any action that needs it.
//! - One request for admission is open at most, and none is made for a second after one has failed.
//! - A replica that was ever admitted never asks again. So one that an operator removes stays out.
//! - A round is never more than a second away.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::founding::Founding;
use crate::{
    identity::PeerId,
    ids::{GroupId, RaftId},
    info::{Phase, ReplicaInfo},
};

/// The time between rounds until the replica is admitted. The founding moves at this pace.
const FAST_ROUND: Duration = Duration::from_millis(200);
/// The time between rounds after that.
const SLOW_ROUND: Duration = Duration::from_secs(1);
/// How long a replica that has sent its info counts as in sight, even if discovery does not list
/// it.
const HEARD_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause after a request for admission has failed.
const JOIN_RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What the driver is to do. It finishes each action before it takes the next, unless the action is
/// said to run in the background.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Action {
    /// Write this info to the disk, and sync it.
    SaveInfo(ReplicaInfo),
    /// Start openraft, as the replica of `group` that `info` describes.
    StartReplica { group: GroupId, info: ReplicaInfo },
    /// Show this to the tasks that answer requests.
    Publish {
        info: ReplicaInfo,
        /// The peers that were met in other groups.
        rivals: BTreeMap<PeerId, GroupId>,
        /// What the replica waits for, while it is in no group.
        obstacle: Option<String>,
    },
    /// Tell the operator that this other group has been met, and that writes have stopped.
    WarnOfRival(GroupId),
    /// In the background, send `info` to `peer`, and pass its answer to [`Host::handle_info`].
    Greet { peer: PeerId, info: ReplicaInfo },
    /// Fail if openraft has stopped. Otherwise give the replica its regular upkeep.
    Maintain,
    /// In the background, ask the leader to make this replica a learner. However that ends, call
    /// [`Host::handle_join_ended`].
    Join { group: GroupId, id: RaftId },
    /// Note on the disk that the replica has been admitted to its group.
    SaveAdmitted,
    /// In the background, tell the leader that `peer` is in `group`. Do nothing if no leader is
    /// known.
    ReportRival { peer: PeerId, group: GroupId },
}

/// How an [`Action::Join`] ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum JoinOutcome {
    Accepted,
    Failed,
}

/// What an operator's choice of a group means for this replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(crate) enum KeepDecision {
    /// The replica is in that group, or is still free to join it, so it goes on.
    Stay,
    /// The replica is bound elsewhere. Stop it, set aside its file, which has this Raft id, and
    /// join the chosen group with a new file.
    SetAside(RaftId),
}

/// Whether the group has taken this replica in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Admission {
    /// The replica may ask for admission from this time on.
    Wanted { not_before: Instant },
    /// A request for admission is open.
    Requested,
    /// The replica has seen itself in the group's membership, in this run or an earlier one.
    Granted,
}

/// The state machine of this node's replica. The [module](self) has the contract.
#[derive(Debug)]
pub(crate) struct Host {
    founding: Founding,
    /// When each replica last sent its info.
    last_heard: BTreeMap<PeerId, Instant>,
    /// The peers that discovery lists, and those that were heard lately.
    in_sight: BTreeSet<PeerId>,
    /// The group for which openraft has been started.
    running_group: Option<GroupId>,
    admission: Admission,
    /// Whether the operator has been warned of the present rivals.
    has_warned: bool,
    next_round: Instant,
    actions: VecDeque<Action>,
}

impl Host {
    /// A host whose first round is due at once. `info` and `is_admitted` are what the disk holds.
    pub(crate) fn new(
        me: PeerId,
        info: ReplicaInfo,
        is_admitted: bool,
        settle_time: Duration,
        now: Instant,
    ) -> Self {
        let admission =
            if is_admitted { Admission::Granted } else { Admission::Wanted { not_before: now } };
        Self {
            founding: Founding::new(me, info, settle_time, now),
            last_heard: BTreeMap::new(),
            in_sight: BTreeSet::new(),
            running_group: None,
            admission,
            has_warned: false,
            next_round: now,
            actions: VecDeque::new(),
        }
    }

    /// Discovery lists these peers as possible replicas. Takes every step that is possible now.
    pub(crate) fn handle_peers(&mut self, listed: BTreeSet<PeerId>, now: Instant) {
        // A replica's greeting may arrive before its announcement, or it may not announce at all.
        self.last_heard.retain(|_, heard| now < *heard + HEARD_TIMEOUT);
        self.in_sight = listed;
        self.in_sight.extend(self.last_heard.keys());
        self.founding.handle_peers(&self.in_sight, now);

        while let Some(info) = self.founding.poll_change(now) {
            self.actions.push_back(Action::SaveInfo(info));
            // The other founders wait for this change, so it goes out at once.
            self.next_round = now;
        }

        if self.running_group.is_none()
            && let Some(group) = self.info().group()
        {
            self.running_group = Some(group);
            self.actions.push_back(Action::StartReplica { group, info: self.info().clone() });
        }
        self.publish();
    }

    /// Runs a round, if one is due. `members` holds the group's voters and learners as openraft has
    /// them now, and is empty while openraft does not run.
    pub(crate) fn handle_timeout(&mut self, members: &BTreeMap<RaftId, PeerId>, now: Instant) {
        if now < self.next_round {
            return;
        }
        let is_admitted = self.admission == Admission::Granted;
        self.next_round = now + if is_admitted { SLOW_ROUND } else { FAST_ROUND };

        // The group's own replicas are not greeted, so a settled group sends no greetings at all.
        for &peer in &self.in_sight {
            if !members.values().any(|member| *member == peer) {
                self.actions.push_back(Action::Greet { peer, info: self.info().clone() });
            }
        }

        let Some(group) = self.running_group else { return };
        self.actions.push_back(Action::Maintain);

        let id = self.info().id;
        match self.admission {
            // Only the membership proves admission. A founder is in it without having asked.
            Admission::Wanted { .. } | Admission::Requested if members.contains_key(&id) => {
                self.admission = Admission::Granted;
                self.actions.push_back(Action::SaveAdmitted);
            }
            Admission::Wanted { not_before } if now >= not_before => {
                self.admission = Admission::Requested;
                self.actions.push_back(Action::Join { group, id });
            }
            _ => self.report_rival(),
        }
    }

    /// A peer has sent its info, or `None` to say that it keeps no copy.
    pub(crate) fn handle_info(&mut self, peer: PeerId, info: Option<ReplicaInfo>, now: Instant) {
        if info.is_some() {
            self.last_heard.insert(peer, now);
        }
        self.founding.handle_info(peer, info);
    }

    /// Another replica of this group reports that it has met `peer` in `group`.
    pub(crate) fn handle_rival(&mut self, peer: PeerId, group: GroupId) {
        self.founding.handle_rival(peer, group);
    }

    /// The request of the last [`Action::Join`] has ended.
    pub(crate) fn handle_join_ended(&mut self, outcome: JoinOutcome, now: Instant) {
        // The leader's log may have brought the admission before its answer did.
        if self.admission != Admission::Requested {
            return;
        }
        let not_before = match outcome {
            // Until the log arrives the replica goes on asking, which the leader takes as a no-op.
            JoinOutcome::Accepted => now,
            JoinOutcome::Failed => now + JOIN_RETRY_PAUSE,
        };
        self.admission = Admission::Wanted { not_before };
    }

    /// An operator has chosen the group `kept` over any other.
    pub(crate) fn handle_keep(&mut self, kept: GroupId) -> KeepDecision {
        let info = self.info();
        if info.group() != Some(kept) && info.phase != Phase::Free {
            return KeepDecision::SetAside(info.id);
        }

        self.founding.handle_kept();
        // The leader must take writes again by the time that the operator gets an answer.
        self.publish();
        KeepDecision::Stay
    }

    /// The next thing to do.
    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When the next round is due.
    pub(crate) fn poll_timeout(&self) -> Instant {
        self.next_round
    }

    /// This replica's info. It is on the disk once all actions have been carried out.
    pub(crate) fn info(&self) -> &ReplicaInfo {
        self.founding.info()
    }

    fn publish(&mut self) {
        let rivals = self.founding.rivals();
        let obstacle = match self.running_group {
            Some(_) => None,
            None => Some(self.founding.obstacle()),
        };
        let info = self.info().clone();
        self.actions.push_back(Action::Publish { info, rivals: rivals.clone(), obstacle });

        if !self.has_warned
            && let Some(&group) = rivals.values().next()
        {
            self.actions.push_back(Action::WarnOfRival(group));
        }
        self.has_warned = !rivals.is_empty();
    }

    fn report_rival(&mut self) {
        // One rival is enough for the leader to stop taking writes.
        if let Some((&peer, &group)) = self.founding.rivals().first_key_value() {
            self.actions.push_back(Action::ReportRival { peer, group });
        }
    }
}
