//! Which members may be replicas, and where they listen.

use std::collections::BTreeSet;

use crate::{
    discovery::{Discovery, internal::DiscoveryExt},
    identity::PeerId,
    membership::Membership,
    rpc,
    transport::PeerAddr,
    wire::RAFT_SERVICE,
};

/// How many members are asked whether they are replicas, when announcements cannot tell.
const MAX_GUESSES: usize = 64;

/// What discovery, the member list and the settings say about the replicas. It caches nothing.
pub(crate) struct Peers {
    me: PeerId,
    discovery: Discovery,
    /// The replicas that the settings name.
    configured: Vec<PeerAddr>,
}

impl Peers {
    pub(crate) fn new(discovery: Discovery, configured: Vec<PeerAddr>) -> Self {
        let me = discovery.pubsub().membership().transport().id();
        Self { me, discovery, configured }
    }

    /// This node's key.
    pub(crate) fn me(&self) -> PeerId {
        self.me
    }

    /// Tells the cluster that this node is a replica.
    pub(crate) fn announce_replica(&self) {
        if let Err(error) = self.discovery.set_data(RAFT_SERVICE, "") {
            tracing::warn!("cannot announce Raft: {error}");
        }
    }

    /// The other members that may keep a copy, and are not known to be gone.
    pub(crate) fn other_replicas(&self) -> BTreeSet<PeerId> {
        let mut replicas: BTreeSet<PeerId> = self.configured.iter().map(PeerAddr::id).collect();
        for entry in self.discovery.directory().iter() {
            if entry.data.contains_key(RAFT_SERVICE) {
                replicas.insert(entry.addr.id());
            }
        }
        // With the announcer off, the only way to find the replicas is to ask.
        if !self.discovery.is_announcing() {
            replicas.extend(self.guesses());
        }

        replicas.retain(|peer| *peer != self.me && !self.is_gone(*peer));
        replicas
    }

    /// Some living members, any of which may keep a copy that it has not announced.
    pub(crate) fn guesses(&self) -> impl Iterator<Item = PeerId> {
        let members = self.membership().members().into_iter();
        let living = members.filter(|member| member.state.is_living());
        living.map(|member| member.id()).take(MAX_GUESSES)
    }

    /// The best address that is known for a peer.
    pub(crate) fn locate(&self, peer: PeerId) -> PeerAddr {
        match self.configured.iter().find(|addr| addr.id() == peer) {
            Some(addr) => rpc::locate(&self.discovery, addr),
            None => rpc::locate(&self.discovery, &peer.into()),
        }
    }

    /// A peer that the member list does not know is not gone, since it may yet be met.
    fn is_gone(&self, peer: PeerId) -> bool {
        self.membership().member(peer).is_some_and(|member| !member.state.is_living())
    }

    fn membership(&self) -> &Membership {
        self.discovery.pubsub().membership()
    }
}
