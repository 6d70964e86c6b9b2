//! How replicas that know nothing of each other come to be one group.
//!
//! # Algorithm
//!
//! A replica that sees a group joins it. If there is none, the replicas found one by two-phase
//! commit. The replica with the lowest key proposes itself and the next lowest as the voters. Each
//! of those pledges itself to the proposal, and the proposer alone decides: it founds the group
//! once all have pledged, or it withdraws. There are no messages for these steps. Replicas send
//! each other their whole [`ReplicaInfo`] again and again, so a lost or late one costs only time.
//!
//! ```text
//!         proposes, or accepts a proposal            the proposer founds the group
//!   Free ─────────────────────────────────▶ Pledged ───────────────────────────────▶ Founder
//!    │   ◀─────────────────────────────────
//!    │         the proposer withdraws
//!    └──▶ Joiner, when it sees a group
//! ```
//!
//! Replicas that cannot see each other may found two groups. When those meet, each calls the
//! other's replicas its *rivals*, until an operator keeps one of the groups.
//!
//! # Inputs and outputs
//!
//! The inputs are the peers in sight ([`handle_peers`](Founding::handle_peers)), what they say
//! ([`handle_info`](Founding::handle_info), [`handle_rival`](Founding::handle_rival)), and the
//! operator's choice ([`handle_kept`](Founding::handle_kept)). The output is this replica's next
//! info, from [`poll_change`](Founding::poll_change).
//!
//! # Order of calls
//!
//! After any input, and regularly in between, call `poll_change` until it returns `None`. Each info
//! that it returns must be on the disk before a peer sees it. After a restart, pass the stored info
//! to [`new`](Founding::new).
//!
//! # Invariants
//!
//! - A replica's group never changes once it has one.
//! - If a group is founded, none of its founders ends up in another group.
//! - A pledge holds until the proposer's decision is seen. If the proposer dies before it decides,
//!   the others wait for its return.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use crate::{
    identity::PeerId,
    ids::GroupId,
    info::{Phase, Proposal, ReplicaInfo},
};

/// How long the founders have to pledge, before the proposer withdraws.
const PLEDGE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a peer that is in sight and has not answered holds up the founding.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);
/// With this many rivals known, reports of further ones are ignored.
const MAX_RIVALS: usize = 256;

/// What is known of a peer in sight.
#[derive(Debug)]
enum PeerState {
    /// It has not answered a greeting yet.
    Silent { since: Instant },
    /// It has answered that it keeps no copy.
    NoReplica,
    /// It is a replica, and this is the last info that arrived from it.
    Replica(ReplicaInfo),
}

/// One replica's part in the founding. The [module](self) has the contract.
#[derive(Debug)]
pub(crate) struct Founding {
    me: PeerId,
    info: ReplicaInfo,
    settle_time: Duration,
    peers: BTreeMap<PeerId, PeerState>,
    /// When the phase last changed or, in the phase `Free`, when a peer last came into sight.
    last_change: Instant,
    /// The peers that were last seen in another group. They are remembered also out of sight.
    rivals: BTreeMap<PeerId, GroupId>,
}

impl Founding {
    /// A replica that sees no peers yet. It proposes a group only after no new peer has come into
    /// sight for `settle_time`.
    pub(crate) fn new(me: PeerId, info: ReplicaInfo, settle_time: Duration, now: Instant) -> Self {
        Self {
            me,
            info,
            settle_time,
            peers: BTreeMap::new(),
            last_change: now,
            rivals: BTreeMap::new(),
        }
    }

    /// These are all the peers that may be replicas and are thought to be alive.
    pub(crate) fn handle_peers(&mut self, peers: &BTreeSet<PeerId>, now: Instant) {
        self.peers.retain(|peer, _| peers.contains(peer));

        for &peer in peers {
            if peer == self.me || self.peers.contains_key(&peer) {
                continue;
            }
            self.peers.insert(peer, PeerState::Silent { since: now });

            // A newcomer restarts the settle time, but must not prolong an open proposal.
            if self.info.phase == Phase::Free {
                self.last_change = now;
            }
        }
    }

    /// A peer has sent its info, or `None` to say that it keeps no copy.
    pub(crate) fn handle_info(&mut self, peer: PeerId, info: Option<ReplicaInfo>) {
        let their_group = info.as_ref().and_then(ReplicaInfo::group);
        match (their_group, self.info.group()) {
            (Some(theirs), Some(ours)) if theirs != ours => self.rivals.insert(peer, theirs),
            _ => self.rivals.remove(&peer),
        };

        let state = match info {
            Some(info) => PeerState::Replica(info),
            None => PeerState::NoReplica,
        };
        self.peers.insert(peer, state);
    }

    /// Another replica of this group reports that it has met `peer` in `group`.
    pub(crate) fn handle_rival(&mut self, peer: PeerId, group: GroupId) {
        let is_other_group = self.info.group().is_some_and(|ours| ours != group);
        if is_other_group && self.rivals.len() < MAX_RIVALS {
            self.rivals.insert(peer, group);
        }
    }

    /// An operator has chosen this replica's group over any other.
    pub(crate) fn handle_kept(&mut self) {
        self.rivals.clear();
    }

    /// Moves to the next phase if that is possible, and returns the new info.
    pub(crate) fn poll_change(&mut self, now: Instant) -> Option<ReplicaInfo> {
        let next = match &self.info.phase {
            Phase::Free => self.choose(now)?,
            Phase::Pledged(proposal) if proposal.proposer == self.me => {
                let decision = self.decide(proposal, now)?;
                if decision == Phase::Free {
                    // The higher count is how the pledged replicas learn of the withdrawal.
                    self.info.attempt += 1;
                }
                decision
            }
            Phase::Pledged(proposal) => self.learn_decision(proposal)?,
            Phase::Founder(_) | Phase::Joiner(_) => return None,
        };

        self.info.phase = next;
        self.last_change = now;
        Some(self.info.clone())
    }

    pub(crate) fn info(&self) -> &ReplicaInfo {
        &self.info
    }

    pub(crate) fn rivals(&self) -> &BTreeMap<PeerId, GroupId> {
        &self.rivals
    }

    /// Tells the user what this replica waits for, while it is in no group.
    pub(crate) fn obstacle(&self) -> String {
        if let Phase::Pledged(proposal) = &self.info.phase {
            let proposer = proposal.proposer.short();
            return format!("the founder {proposer} has not yet founded the group");
        }

        let expect = self.info.expect;
        let in_sight = 1 + self.cofounders().count();
        let count = format!("{in_sight} of {expect} founders are in sight");
        match self.replicas().find(|(_, info)| info.expect != expect) {
            Some((peer, info)) => format!("{count}, and {} expects {}", peer.short(), info.expect),
            None => count,
        }
    }

    /// The next phase of a free replica: it joins a group, accepts a proposal, or makes one.
    fn choose(&self, now: Instant) -> Option<Phase> {
        if let Some(group) = self.group_in_sight() {
            return Some(Phase::Joiner(group));
        }

        // A peer that has not answered yet may be in a group, or have a lower key.
        let is_awaited = |state: &PeerState| match state {
            PeerState::Silent { since } => now < *since + SILENCE_TIMEOUT,
            PeerState::NoReplica | PeerState::Replica(_) => false,
        };
        if self.peers.values().any(is_awaited) {
            return None;
        }

        let proposal = match self.proposer_in_sight() {
            Some((proposer, info)) => self.accept(proposer, info)?,
            None => self.propose(now)?,
        };
        Some(Phase::Pledged(proposal))
    }

    /// The proposer's own proposal, if it has one that names this replica.
    fn accept(&self, proposer: PeerId, info: &ReplicaInfo) -> Option<Proposal> {
        let Phase::Pledged(proposal) = &info.phase else { return None };

        // The id must match too, since the proposal may be from before this replica lost its data.
        let names_me = proposal.founders.get(&self.me) == Some(&self.info.id);
        if proposal.proposer != proposer || !names_me {
            return None;
        }
        Some(proposal.clone())
    }

    /// A proposal of this replica's own, if the time for one has come.
    fn propose(&self, now: Instant) -> Option<Proposal> {
        if now < self.last_change + self.settle_time {
            return None;
        }
        // A peer's pledge may belong to a proposal that has founded a group out of our sight.
        if self.replicas().any(|(_, info)| info.phase != Phase::Free) {
            return None;
        }

        let expect = usize::from(self.info.expect);
        let mut founders = BTreeMap::from([(self.me, self.info.id)]);
        for (peer, info) in self.cofounders().take(expect.saturating_sub(1)) {
            founders.insert(peer, info.id);
        }
        if founders.len() != expect {
            return None;
        }
        Some(Proposal { proposer: self.me, attempt: self.info.attempt, founders })
    }

    /// The proposer's decision on its own proposal: `Founder` to commit, or `Free` to withdraw.
    fn decide(&self, proposal: &Proposal, now: Instant) -> Option<Phase> {
        // To go on beside a group, or beside a replica with the better right to propose, would risk
        // a second group.
        if self.proposer_in_sight().is_some() || self.group_in_sight().is_some() {
            return Some(Phase::Free);
        }

        let pledges = self.replicas().filter(|(peer, info)| {
            info.phase == self.info.phase && proposal.founders.contains_key(peer)
        });
        if 1 + pledges.count() == proposal.founders.len() {
            Some(Phase::Founder(proposal.clone()))
        } else if now >= self.last_change + PLEDGE_TIMEOUT {
            Some(Phase::Free)
        } else {
            None
        }
    }

    /// The decision on another replica's proposal, once the peers' infos show it.
    fn learn_decision(&self, proposal: &Proposal) -> Option<Phase> {
        // Any replica of the group proves that it was founded, also while the proposer is away.
        if self.replicas().any(|(_, info)| info.group() == Some(proposal.group())) {
            return Some(Phase::Founder(proposal.clone()));
        }

        let Some(PeerState::Replica(proposer)) = self.peers.get(&proposal.proposer) else {
            return None;
        };
        let has_withdrawn = proposer.attempt > proposal.attempt;
        // A proposer with a new id has lost its data, and will never decide.
        let has_new_id = proposal.founders.get(&proposal.proposer) != Some(&proposer.id);
        if has_withdrawn || has_new_id { Some(Phase::Free) } else { None }
    }

    /// The replicas in sight, lowest key first.
    fn replicas(&self) -> impl Iterator<Item = (PeerId, &ReplicaInfo)> {
        self.peers.iter().filter_map(|(peer, state)| match state {
            PeerState::Replica(info) => Some((*peer, info)),
            PeerState::Silent { .. } | PeerState::NoReplica => None,
        })
    }

    /// The replicas in sight that expect as many voters as this one, lowest key first.
    fn cofounders(&self) -> impl Iterator<Item = (PeerId, &ReplicaInfo)> {
        self.replicas().filter(|(_, info)| info.expect == self.info.expect)
    }

    /// The peer whose turn it is to propose, or `None` if this replica has the lowest key itself.
    fn proposer_in_sight(&self) -> Option<(PeerId, &ReplicaInfo)> {
        self.cofounders().next().filter(|(peer, _)| *peer < self.me)
    }

    fn group_in_sight(&self) -> Option<GroupId> {
        self.replicas().find_map(|(_, info)| info.group())
    }
}
