//! What a member publishes of itself and its group, and how that is cut down to fit a slot.

use std::{
    iter,
    net::{IpAddr, SocketAddr},
};

use serde::{Deserialize, Serialize};

use crate::{
    identity::{Signable, internal::hex},
    transport::PeerAddr,
};

const MAX_NEIGHBORS: usize = 5;
pub(super) const MAX_HASHES: usize = 5;
/// How many of the publisher's sockets are kept. This does not depend on the room that the
/// neighbours take, so a node can tell by comparing addresses whether its record is still true.
const OWN_SOCKETS: usize = 6;
/// How many sockets of each neighbour are kept, in the order in which that is tried.
const NEIGHBOR_SOCKETS: [usize; 3] = [4, 2, 1];

/// The names of the fields are the stored format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    /// The hash of the topic's name.
    #[serde(with = "hex")]
    pub(super) topic: [u8; 32],
    /// The Unix minute of its slot.
    pub(super) minute: u64,
    /// The publisher's address.
    pub(super) addr: PeerAddr,
    neighbors: Vec<PeerAddr>,
    /// The hashes of the latest messages that the publisher has heard.
    pub(super) hashes: Vec<u64>,
}

impl Signable for Record {
    const KIND: &str = "dunlin/rendezvous/1";
}

impl Record {
    pub(super) fn new(
        topic: [u8; 32],
        minute: u64,
        addr: &PeerAddr,
        mut neighbors: Vec<PeerAddr>,
        hashes: Vec<u64>,
    ) -> Self {
        neighbors.truncate(MAX_NEIGHBORS);
        Self { topic, minute, addr: with_best_sockets(addr, OWN_SOCKETS), neighbors, hashes }
    }

    /// Leaves out more and more of the neighbours' sockets, and then whole neighbours, until the
    /// record `fits`.
    pub(super) fn shrink_until(mut self, fits: impl Fn(&Self) -> bool) -> Self {
        for count in NEIGHBOR_SOCKETS {
            for neighbor in &mut self.neighbors {
                *neighbor = with_best_sockets(neighbor, count);
            }
            if fits(&self) {
                return self;
            }
        }
        while !fits(&self) && !self.neighbors.is_empty() {
            self.neighbors.pop();
        }
        self
    }

    /// The publisher, and then its neighbours.
    pub(super) fn peers(&self) -> impl Iterator<Item = PeerAddr> {
        // Another node's record may name more neighbours than it should.
        iter::once(&self.addr).chain(self.neighbors.iter().take(MAX_NEIGHBORS)).cloned()
    }
}

/// The kinds of address, in the order in which they are preferred.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    PublicV4,
    PrivateV4,
    V6,
}

impl Kind {
    fn of(socket: &SocketAddr) -> Self {
        match socket.ip() {
            IpAddr::V4(ip) if ip.is_private() || ip.is_link_local() || ip.is_loopback() => {
                Self::PrivateV4
            }
            IpAddr::V4(_) => Self::PublicV4,
            IpAddr::V6(_) => Self::V6,
        }
    }
}

/// Keeps `count` sockets: the first of each kind, then the second of each kind, and so on. So many
/// addresses of one kind do not crowd out the only one that a reader can reach.
fn with_best_sockets(addr: &PeerAddr, count: usize) -> PeerAddr {
    let mut ranked: Vec<(usize, Kind, SocketAddr)> = Vec::new();
    for socket in addr.sockets() {
        let kind = Kind::of(socket);
        let rank_in_kind = ranked.iter().filter(|(_, earlier, _)| *earlier == kind).count();
        ranked.push((rank_in_kind, kind, *socket));
    }
    ranked.sort();
    addr.with_sockets(ranked.into_iter().take(count).map(|(_, _, socket)| socket))
}
