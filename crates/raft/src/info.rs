//! What a replica says about itself: its Raft id, and how far it is on its way into a group.
//!
//! These types are sent in greetings and stored in the replica's file, so their serde names are
//! fixed. [`Founding`](crate::proto::founding::Founding) holds the rules by which they change.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    identity::{PeerId, cbor},
    ids::{GroupId, RaftId, hash64},
};

/// A replica's whole durable state in the founding protocol.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReplicaInfo {
    pub(crate) id: RaftId,
    /// How many voters the replica wants a new group to have.
    pub(crate) expect: u8,
    /// How many of its own proposals the replica has withdrawn.
    pub(crate) attempt: u64,
    #[serde(rename = "standing")]
    pub(crate) phase: Phase,
}

/// How far a replica is on its way into a group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// It is in no group, and bound to no proposal.
    Free,
    /// It has made or accepted this proposal, and is bound by it until the proposer decides.
    Pledged(Proposal),
    /// It is one of the first voters of the group that this proposal founded. This is final.
    Founder(Proposal),
    /// It joins this group, which others founded, as a learner. This is final.
    Joiner(GroupId),
}

/// A proposal to found a group with certain voters.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub(crate) proposer: PeerId,
    /// The proposer's [`ReplicaInfo::attempt`] when it made the proposal.
    pub(crate) attempt: u64,
    /// The first voters, the proposer among them.
    pub(crate) founders: BTreeMap<PeerId, RaftId>,
}

impl ReplicaInfo {
    /// The info of a replica with no data. `nonce` is random, so that each new file has a new id.
    pub(crate) fn new(key: PeerId, nonce: u64, expect: u8) -> Self {
        Self { id: hash64(&cbor::encode(&(key, nonce))), expect, attempt: 0, phase: Phase::Free }
    }

    /// The group that the replica belongs to, once that is final.
    pub(crate) fn group(&self) -> Option<GroupId> {
        match &self.phase {
            Phase::Founder(proposal) => Some(proposal.group()),
            Phase::Joiner(group) => Some(*group),
            Phase::Free | Phase::Pledged(_) => None,
        }
    }
}

impl Proposal {
    /// The id of the proposed group. Every founder computes the same one.
    pub(crate) fn group(&self) -> GroupId {
        let mut numbers: Vec<u64> = self.founders.values().copied().collect();
        numbers.push(self.attempt);
        GroupId(hash64(&cbor::encode(&(self.proposer, numbers))))
    }
}
