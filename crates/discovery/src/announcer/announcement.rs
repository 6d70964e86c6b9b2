//! What a node signs about itself, and how a receiver checks it.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Entry,
    identity::{ClusterScope, PeerId, Signable, Signed, cbor},
    transport::PeerAddr,
};

/// The most bytes that a signed announcement encodes to.
pub(super) const MAX_LEN: usize = 3584;

/// The names of the fields are the wire format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Announcement {
    pub(super) node_id: u64,
    pub(super) addr: PeerAddr,
    /// The author's clock, which is shown to applications and decides nothing.
    pub(super) time_us: u64,
    /// Which run of the author this is from. Later runs have higher epochs.
    pub(super) epoch: u64,
    /// Its number within that run, from 1.
    pub(super) counter: u64,
    /// When to expect the next one at the latest.
    pub(super) interval_ms: u32,
    pub(super) data: BTreeMap<String, Bytes>,
}

impl Signable for Announcement {
    const KIND: &str = "dunlin/announcement/1";
}

impl Announcement {
    /// Decodes a signed announcement, and checks that a member of `cluster` made it of itself. The
    /// error is the reason to give in a warning.
    pub(super) fn open(bytes: &[u8], cluster: &ClusterScope) -> Result<Self, String> {
        // The directory keeps each peer's signed bytes, so this limit also bounds its memory.
        if bytes.len() > MAX_LEN {
            return Err("it is too large".into());
        }
        let signed: Signed<Self> = cbor::decode(bytes).map_err(|error| error.to_string())?;
        // The signature is bound to the cluster, so it also proves that the author has the secret.
        let announcement = signed.verify(cluster).map_err(|error| error.to_string())?;

        // Without this check, a member could send the others to a false address for any peer.
        if announcement.author() != signed.author() {
            return Err(format!("{} gives an address for another key", signed.author().short()));
        }
        Ok(announcement.clone())
    }

    pub(super) fn author(&self) -> PeerId {
        self.addr.id()
    }
}

impl From<Announcement> for Entry {
    fn from(Announcement { addr, node_id, time_us, data, .. }: Announcement) -> Self {
        Self { addr, node_id, time_us, data }
    }
}
