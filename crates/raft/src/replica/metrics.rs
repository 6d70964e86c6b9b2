//! Reads the group's membership out of openraft's metrics.

use std::collections::{BTreeMap, BTreeSet};

use openraft::RaftMetrics;

use crate::{
    identity::PeerId,
    ids::{RaftId, RaftNode},
    kv::TypeConfig,
};

pub(super) type Metrics = RaftMetrics<RaftId, RaftNode>;

/// Reads the latest metrics. openraft cannot publish newer ones meanwhile, so `read` must be quick.
pub(super) fn read<T>(raft: &openraft::Raft<TypeConfig>, read: impl FnOnce(&Metrics) -> T) -> T {
    read(&raft.metrics().borrow())
}

/// The keys of the voters and the learners, by their Raft ids.
pub(super) fn members(metrics: &Metrics) -> BTreeMap<RaftId, PeerId> {
    metrics.membership_config.nodes().map(|(id, node)| (*id, node.key)).collect()
}

/// The key that has this Raft id in the group.
pub(super) fn key_of(metrics: &Metrics, id: RaftId) -> Option<PeerId> {
    let node = metrics.membership_config.membership().get_node(&id)?;
    Some(node.key)
}

/// The Raft ids that this key has in the group.
pub(super) fn ids_of(metrics: &Metrics, key: PeerId) -> BTreeSet<RaftId> {
    let nodes = metrics.membership_config.nodes();
    nodes.filter(|(_, node)| node.key == key).map(|(id, _)| *id).collect()
}

/// The voters' keys, sorted.
pub(super) fn voters(metrics: &Metrics) -> Vec<PeerId> {
    sorted_keys(metrics, metrics.membership_config.voter_ids())
}

/// The learners' keys, sorted.
pub(super) fn learners(metrics: &Metrics) -> Vec<PeerId> {
    sorted_keys(metrics, metrics.membership_config.membership().learner_ids())
}

fn sorted_keys(metrics: &Metrics, ids: impl Iterator<Item = RaftId>) -> Vec<PeerId> {
    let mut keys: Vec<PeerId> = ids.filter_map(|id| key_of(metrics, id)).collect();
    keys.sort();
    keys
}
