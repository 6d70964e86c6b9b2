//! What a node must know about itself to run the protocol.

use crate::{
    Profile,
    identity::{ClusterScope, NodeKey},
    transport::PeerAddr,
};

/// Who a node is.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Local {
    /// The key with which it signs its record and its accusations.
    pub key: NodeKey,
    /// The cluster in which those signatures are valid.
    pub cluster: ClusterScope,
    /// Where it listens.
    pub addr: PeerAddr,
    /// What it says about itself.
    pub profile: Profile,
    /// The incarnation number of its first record. Any number is correct. A number above those of
    /// earlier runs, such as the time, saves the node from having to refute its old records.
    pub incarnation: u64,
}

impl Local {
    /// A node with an empty profile, on its first run.
    pub fn new(key: NodeKey, cluster: ClusterScope, addr: PeerAddr) -> Self {
        Self { key, cluster, addr, profile: Profile::default(), incarnation: 0 }
    }
}
