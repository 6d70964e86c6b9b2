//! The messages.

use serde::{Deserialize, Serialize};

use crate::{
    Profile,
    identity::{Signable, Signed},
    transport::PeerAddr,
};

/// A message between the membership layers of two nodes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Message(pub(super) Body);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Body {
    Overlay(OverlayMessage),
    Roster(RosterMessage),
}

impl From<OverlayMessage> for Body {
    fn from(message: OverlayMessage) -> Self {
        Self::Overlay(message)
    }
}

impl From<RosterMessage> for Body {
    fn from(message: RosterMessage) -> Self {
        Self::Roster(message)
    }
}

/// The paper's messages. `addr` is the sender's own, and `referrals` are other peers to try.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum OverlayMessage {
    Join { addr: PeerAddr },
    ForwardJoin { newcomer: PeerAddr, ttl: u8 },
    Neighbor { addr: PeerAddr, high_priority: bool },
    Accept { addr: PeerAddr },
    Reject { referrals: Vec<PeerAddr> },
    Disconnect { leaving: bool, referrals: Vec<PeerAddr> },
    Shuffle { origin: PeerAddr, peers: Vec<PeerAddr>, ttl: u8 },
    ShuffleReply { peers: Vec<PeerAddr> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum RosterMessage {
    /// News, or the answer to a digest.
    Claims(Vec<Claim>),
    /// Asks for the members of each bucket whose digest differs from these.
    Digest(Vec<u64>),
}

/// What the sender believes of one member.
///
/// "Dead" is never sent. Each node gives a suspect its own time to refute, so that the two sides of
/// a healed partition do not bury each other's members.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) record: Signed<Record>,
    pub(super) suspect: bool,
}

/// What only the member itself can say.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) incarnation: u64,
    pub(super) addr: PeerAddr,
    pub(super) profile: Profile,
    pub(super) left: bool,
}

impl Record {
    /// The most that an encoded record may take. The largest of this release is under half of it.
    pub(super) const MAX_LEN: usize = 8 << 10;
}

impl Signable for Record {
    const KIND: &str = "dunlin/member/1";
}
