//! The messages.

use serde::{Deserialize, Serialize};

use crate::{
    Profile,
    identity::{PeerId, Signable, Signed, internal::format::Format},
    transport::PeerAddr,
};

pub(crate) const SERVICE: &str = "dunlin/membership/1";

/// What this layer reads from peers.
pub const FORMATS: &[Format] = &[
    Format::cbor::<Message>(SERVICE),
    Format::cbor::<Record>(Record::KIND),
    Format::cbor::<Accusation>(Accusation::KIND),
];

/// A message between the membership layers of two nodes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Message(pub(super) Body);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Body {
    Overlay(OverlayMessage),
    Roster(RosterMessage),
    Probe(ProbeMessage),
}

impl Body {
    /// Whether it asks for work, and the protocol can do without it.
    pub(super) fn is_request(&self) -> bool {
        matches!(
            self,
            Self::Probe(ProbeMessage::Ping { .. } | ProbeMessage::PingFor { .. })
                | Self::Overlay(OverlayMessage::Shuffle { .. } | OverlayMessage::Join { .. })
                | Self::Roster(RosterMessage::Digest(_))
        )
    }
}

impl From<ProbeMessage> for Body {
    fn from(message: ProbeMessage) -> Self {
        Self::Probe(message)
    }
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
    Join {
        addr: PeerAddr,
    },
    ForwardJoin {
        newcomer: PeerAddr,
        ttl: u8,
    },
    Neighbor {
        addr: PeerAddr,
        high_priority: bool,
    },
    Accept {
        addr: PeerAddr,
    },
    Reject {
        referrals: Vec<PeerAddr>,
    },
    Disconnect {
        leaving: bool,
        referrals: Vec<PeerAddr>,
    },
    Shuffle {
        origin: PeerAddr,
        peers: Vec<PeerAddr>,
        ttl: u8,
    },
    ShuffleReply {
        peers: Vec<PeerAddr>,
    },
    /// Not the paper's: the sender would rather have another neighbour.
    Dismiss {},
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum RosterMessage {
    /// News, or the answer to a digest.
    Claims(Vec<Claim>),
    /// Asks for the members of each bucket whose digest differs from these.
    Digest(Vec<u64>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum ProbeMessage {
    Ping {
        seq: u32,
    },
    /// `settling` says that the sender makes do with fewer neighbours.
    Ack {
        seq: u32,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        settling: bool,
    },
    /// Asks for `target` to be pinged.
    PingFor {
        seq: u32,
        target: PeerAddr,
        patience_ms: u32,
    },
    /// The answer to that.
    Vouch {
        seq: u32,
        alive: bool,
    },
}

/// The author could not reach this incarnation of a member, directly or through others.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Accusation {
    pub(super) member: PeerId,
    pub(super) incarnation: u64,
}

impl Accusation {
    pub(super) const MAX_LEN: usize = 256;

    pub(super) fn of(record: &Signed<Record>) -> Self {
        Self { member: record.author(), incarnation: record.peek().incarnation }
    }
}

impl Signable for Accusation {
    const KIND: &str = "dunlin/accusation/1";
}

/// What the sender believes of one member.
///
/// "Dead" is never sent. Each node gives a suspect its own time to refute, so that the two sides of
/// a healed partition do not bury each other's members.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) record: Signed<Record>,
    pub(super) suspect: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) accusations: Vec<Signed<Accusation>>,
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
