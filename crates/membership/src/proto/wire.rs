//! The messages of this layer, and the signed statements that they carry.
//!
//! The names of the variants and the fields are the wire format, so they cannot change. Where the
//! papers use another name for a message, its doc gives that name.

use serde::{Deserialize, Serialize};

use crate::{
    Profile,
    identity::{PeerId, Signable, Signed, internal::format::Format},
    transport::PeerAddr,
};

/// The name of this layer's channel on the transport.
pub(crate) const SERVICE: &str = "dunlin/membership/1";

/// What this layer reads from peers.
pub const FORMATS: &[Format] = &[
    Format::cbor::<Message>(SERVICE),
    Format::cbor::<MemberRecord>(MemberRecord::KIND),
    Format::cbor::<Accusation>(Accusation::KIND),
];

/// A message between the membership layers of two nodes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Message(pub(super) Body);

/// A message, by the part of the protocol that it is for.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Body {
    Overlay(OverlayMessage),
    Roster(RosterMessage),
    Probe(ProbeMessage),
}

impl Body {
    /// Whether the message counts towards its sender's request rate. These are the messages that
    /// make the receiver work, and whose loss the protocol survives.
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

/// HyParView's messages. `addr` is always the sender's own address, `referrals` are other peers
/// that the receiver can try, and `ttl` is the number of hops that a random walk has left.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum OverlayMessage {
    /// A newcomer asks its contact to take it as a neighbour, and to start the join walks.
    Join { addr: PeerAddr },
    /// One hop of a join walk. The node where the walk ends asks `newcomer` to be its neighbour.
    ForwardJoin { newcomer: PeerAddr, ttl: u8 },
    /// The sender asks to be a neighbour. With `high_priority`, a full receiver must make room.
    Neighbor { addr: PeerAddr, high_priority: bool },
    /// The sender has granted a `Join` or a `Neighbor`, and has the receiver in its active view.
    Accept { addr: PeerAddr },
    /// The sender declines a `Neighbor` of low priority.
    Reject { referrals: Vec<PeerAddr> },
    /// The sender has taken the receiver out of its active view. With `leaving`, it is also leaving
    /// the cluster.
    Disconnect { leaving: bool, referrals: Vec<PeerAddr> },
    /// One hop of a shuffle's walk. `peers` is a sample of the views of `origin`.
    Shuffle { origin: PeerAddr, peers: Vec<PeerAddr>, ttl: u8 },
    /// The node where a shuffle's walk ended answers the origin with a sample of its passive view.
    ShuffleReply { peers: Vec<PeerAddr> },
    /// The sender would rather have another neighbour, and asks the receiver to disconnect if it
    /// can do without the link. The paper has no such message.
    Dismiss {},
}

/// The messages that spread the member list.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum RosterMessage {
    /// Recent changes, or the answer to a digest.
    Claims(Vec<Claim>),
    /// The sender's digest of each bucket. It asks for the members of each bucket that differs.
    Digest(Vec<u64>),
}

/// The messages of SWIM's failure detector. An answer repeats the `seq` of its request.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum ProbeMessage {
    /// SWIM's `ping`.
    Ping { seq: u32 },
    /// SWIM's `ack`. `settling` says that the sender makes do with fewer neighbours after a swap.
    Ack {
        seq: u32,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        settling: bool,
    },
    /// SWIM's `ping-req`. It asks the receiver to ping `target`, and says for how many milliseconds
    /// the sender will wait for the result.
    PingFor { seq: u32, target: PeerAddr, patience_ms: u32 },
    /// The answer to a `ping-req`: the forwarded `ack` if `alive`, and otherwise Lifeguard's
    /// `nack`.
    Vouch { seq: u32, alive: bool },
}

/// Its signer could not reach this incarnation of a member, either directly or through others.
///
/// It is signed so that one node cannot pass for several independent accusers.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Accusation {
    pub(super) member: PeerId,
    pub(super) incarnation: u64,
}

impl Accusation {
    /// The most bytes that an encoded accusation may take. A longer one is ignored.
    pub(super) const MAX_LEN: usize = 256;

    /// An accusation of the member and the incarnation that `record` names.
    pub(super) fn against(record: &Signed<MemberRecord>) -> Self {
        Self { member: record.author(), incarnation: record.peek().incarnation }
    }
}

impl Signable for Accusation {
    const KIND: &str = "dunlin/accusation/1";
}

/// What the sender believes of one member. It stands for SWIM's `alive` and `suspect` messages.
///
/// SWIM's `confirm`, which declares a member dead, is never sent: a member that the sender holds
/// dead goes out as a suspect. Each node gives a suspect its own time to refute, so that the two
/// sides of a healed partition do not declare each other's members dead.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) record: Signed<MemberRecord>,
    pub(super) suspect: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) accusations: Vec<Signed<Accusation>>,
}

/// What only the member itself can say, and so signs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct MemberRecord {
    /// The member raises this with each new record, and the higher number wins.
    pub(super) incarnation: u64,
    pub(super) addr: PeerAddr,
    pub(super) profile: Profile,
    /// Whether this record is the member's goodbye.
    pub(super) left: bool,
}

impl MemberRecord {
    /// The most bytes that an encoded record may take. The largest record that this release writes
    /// takes under half of that.
    pub(super) const MAX_LEN: usize = 8 << 10;
}

impl Signable for MemberRecord {
    const KIND: &str = "dunlin/member/1";
}
