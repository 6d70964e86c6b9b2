//! What a member publishes of itself and its group.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{
    identity::{Signable, internal::hex},
    transport::PeerAddr,
};

const MAX_NEIGHBORS: usize = 5;
pub(super) const MAX_HASHES: usize = 5;
/// What is kept of the publisher's sockets, whatever room the neighbours take. So the same address
/// always gives the same record of it.
const OWN_SOCKETS: usize = 6;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(with = "hex")]
    pub(super) topic: [u8; 32],
    pub(super) minute: u64,
    pub(super) addr: PeerAddr,
    neighbors: Vec<PeerAddr>,
    /// Of the latest messages that it has heard.
    pub(super) hashes: Vec<u64>,
}

impl Signable for Record {
    const KIND: &str = "dunlin/rendezvous/1";
}

impl Record {
    pub(super) fn new(
        topic: [u8; 32],
        minute: u64,
        addr: PeerAddr,
        mut neighbors: Vec<PeerAddr>,
        hashes: Vec<u64>,
    ) -> Self {
        neighbors.truncate(MAX_NEIGHBORS);
        Self { topic, minute, addr: narrow(&addr, OWN_SOCKETS), neighbors, hashes }
    }

    /// Leaves out the neighbours' lesser sockets, and then whole neighbours, until it `fits`.
    pub(super) fn fit(mut self, fits: impl Fn(&Self) -> bool) -> Self {
        for sockets in [4, 2, 1] {
            self.neighbors.iter_mut().for_each(|peer| *peer = narrow(peer, sockets));
            if fits(&self) {
                return self;
            }
        }
        while !fits(&self) && self.neighbors.pop().is_some() {}
        self
    }

    /// The publisher, and then its neighbours.
    pub(super) fn peers(&self) -> impl Iterator<Item = PeerAddr> {
        [&self.addr].into_iter().chain(self.neighbors.iter().take(MAX_NEIGHBORS)).cloned()
    }
}

/// Keeps the sockets that reach furthest, with the kinds of address in turn.
fn narrow(addr: &PeerAddr, count: usize) -> PeerAddr {
    let kind = |socket: &SocketAddr| match socket.ip() {
        IpAddr::V4(ip) if ip.is_private() || ip.is_link_local() || ip.is_loopback() => 1,
        IpAddr::V4(_) => 0,
        IpAddr::V6(_) => 2,
    };
    let mut before = [0; 3];
    let mut ranked = Vec::from_iter(addr.sockets().iter().map(|socket| {
        before[kind(socket)] += 1;
        (before[kind(socket)], kind(socket), *socket)
    }));
    ranked.sort();
    addr.with_sockets(ranked.into_iter().take(count).map(|(.., socket)| socket))
}
