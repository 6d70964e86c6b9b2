//! Which key has which Raft id, and which incoming calls reach openraft.
//!
//! A Raft id belongs to the first key that claims it, so no member can vote or acknowledge entries
//! in another's name. Only this node's own id and the group's membership override a claim.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard},
};

use openraft::RaftTypeConfig;

use super::messages::RaftCall;
use crate::{
    discovery::Discovery, identity::PeerId, ids::GroupId, rpc, storage::PendingSync,
    transport::PeerAddr,
};

/// How many Raft ids are remembered. Calls from further ones are refused.
const MAX_IDS: usize = 16_384;

/// How the key of a Raft id is found, besides [`Network::add_peer`](crate::Network::add_peer).
#[derive(Debug)]
#[non_exhaustive]
pub enum Naming<C: RaftTypeConfig> {
    /// Each peer announces a [`node_id`](crate::discovery::Entry::node_id), and this function turns
    /// that into the peer's Raft id.
    Announced(fn(u64) -> C::NodeId),
    /// The group's membership has a node for each Raft id, and this function reads the key from it.
    InNode(fn(&C::Node) -> PeerId),
}

/// A second key claimed a Raft id.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{} claims the Raft id {id}, which belongs to {}", claimant.short(), owner.short())]
#[non_exhaustive]
pub struct IdTaken {
    /// The Raft id, as it prints.
    pub id: String,
    /// The key that had the id first, and keeps it.
    pub owner: PeerId,
    /// The key that was refused.
    pub claimant: PeerId,
}

/// What a network and all its connections share.
pub(super) struct Routes<C: RaftTypeConfig> {
    discovery: Discovery,
    naming: Naming<C>,
    table: Mutex<Table<C>>,
}

struct Table<C: RaftTypeConfig> {
    /// This node's group, and its id in that group.
    own: Option<(GroupId, C::NodeId)>,
    /// Where admitted calls go.
    raft: Option<openraft::Raft<C>>,
    /// What the answers to appends wait for, if the log lets entries go before they are synced.
    pending_sync: Option<PendingSync>,
    owners: BTreeMap<C::NodeId, PeerAddr>,
    /// The last refusal that was logged.
    last_refusal: Option<IdTaken>,
}

impl<C: RaftTypeConfig> Routes<C> {
    pub(super) fn new(discovery: Discovery, naming: Naming<C>) -> Self {
        let table = Table {
            own: None,
            raft: None,
            pending_sync: None,
            owners: BTreeMap::new(),
            last_refusal: None,
        };
        Self { discovery, naming, table: Mutex::new(table) }
    }

    pub(super) fn enter(&self, group: GroupId, id: C::NodeId) {
        let me = self.discovery.pubsub().membership().transport().id();

        let mut table = self.table();
        table.owners.insert(id.clone(), me.into());
        table.own = Some((group, id));
    }

    pub(super) fn serve(&self, raft: openraft::Raft<C>) {
        self.table().raft = Some(raft);
    }

    pub(super) fn leave(&self) {
        let mut table = self.table();
        table.own = None;
        table.raft = None;
    }

    /// This node's group, and its id in that group.
    pub(super) fn own(&self) -> Option<(GroupId, C::NodeId)> {
        self.table().own.clone()
    }

    pub(super) fn set_pending_sync(&self, pending_sync: PendingSync) {
        self.table().pending_sync = Some(pending_sync);
    }

    pub(super) fn pending_sync(&self) -> Option<PendingSync> {
        self.table().pending_sync.clone()
    }

    pub(super) fn add_peer(&self, id: C::NodeId, addr: PeerAddr) -> Result<(), IdTaken> {
        let mut table = self.table();
        table.claim(&id, addr.id())?;
        table.owners.insert(id, addr);
        Ok(())
    }

    /// Takes the key of `id` from the node that the group's membership has for it.
    pub(super) fn learn_from_membership(&self, id: &C::NodeId, node: &C::Node) {
        if let Naming::InNode(key_of) = self.naming {
            // The group has agreed on this key, so it replaces any that only claimed the id.
            self.table().owners.insert(id.clone(), key_of(node).into());
        }
    }

    /// Where to send the messages for `id`.
    pub(super) fn locate(&self, id: &C::NodeId) -> Option<PeerAddr> {
        self.learn_from_directory(id);
        let given = self.table().owners.get(id).cloned()?;
        Some(rpc::locate(&self.discovery, &given))
    }

    /// Returns the openraft instance that is to answer a call, or the reason to refuse the call.
    pub(super) fn admit(
        &self,
        sender: PeerId,
        call: &RaftCall<C>,
    ) -> Result<openraft::Raft<C>, String> {
        if self.own() != Some((call.group, call.to.clone())) {
            return Err(format!("it is not {} in the group {}", call.to, call.group));
        }

        // An announced owner goes first, so that a caller cannot take an id by being quicker.
        self.learn_from_directory(&call.from);
        let mut table = self.table();
        if let Err(taken) = table.claim(&call.from, sender) {
            return Err(taken.to_string());
        }

        // A full table records no claim, and nothing would then tie the id to this sender.
        let is_recorded = table.owners.contains_key(&call.from);
        match &table.raft {
            Some(raft) if is_recorded => Ok(raft.clone()),
            _ => Err("it is not ready".into()),
        }
    }

    /// Takes the claims to `id` from the announcements, if the id has no owner yet.
    fn learn_from_directory(&self, id: &C::NodeId) {
        let Naming::Announced(raft_id_of) = self.naming else { return };
        if self.table().owners.contains_key(id) {
            return;
        }

        // The loop goes on after the first claim, so that a second one is logged.
        for entry in self.discovery.directory().iter() {
            if raft_id_of(entry.node_id) == *id {
                self.table().claim(id, entry.addr.id()).ok();
            }
        }
    }

    fn table(&self) -> MutexGuard<'_, Table<C>> {
        self.table.lock().expect("no holder panics")
    }
}

impl<C: RaftTypeConfig> Table<C> {
    /// Fails if another key has `id`. Otherwise gives it to `claimant`, if there is room.
    fn claim(&mut self, id: &C::NodeId, claimant: PeerId) -> Result<(), IdTaken> {
        let Some(owner) = self.owners.get(id).map(PeerAddr::id) else {
            if self.owners.len() < MAX_IDS {
                self.owners.insert(id.clone(), claimant.into());
            }
            return Ok(());
        };
        if owner == claimant {
            return Ok(());
        }

        let taken = IdTaken { id: id.to_string(), owner, claimant };
        // The claimant repeats its claim with each message, which would flood the log.
        if self.last_refusal.as_ref() != Some(&taken) {
            tracing::error!("refused: {taken}");
            self.last_refusal = Some(taken.clone());
        }
        Err(taken)
    }
}
