//! The JSON of the control API, which is also what `--json` prints. Fields may be added, never
//! changed.

pub(crate) mod library_types;
pub(crate) mod raft_types;

use std::{collections::BTreeMap, net::SocketAddr, str::FromStr};

use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};
use dunlin::{
    identity::{PeerId, PeerName, Role},
    membership::{self, AdmissionMode, Location, MemberState, Membership, Record},
    pubsub::{Event, Topic},
    transport::{NetworkMode, PeerAddr},
};
use serde::{Deserialize, Serialize};

/// The path under which the routes are.
pub(crate) const PREFIX: &str = "/api/v1";

/// The body of every answer whose status is 4xx or 5xx.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub(crate) error: String,
    /// The field of the request that would get past the failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) needs: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) id: PeerId,
    pub(crate) name: Option<PeerName>,
    pub(crate) addrs: Vec<SocketAddr>,
    /// How many members are living, this node included.
    pub(crate) members: usize,
    pub(crate) neighbors: Vec<PeerId>,
    pub(crate) tree: Vec<PeerId>,
    pub(crate) control_url: String,
    pub(crate) network: NetworkMode,
    pub(crate) relay: Option<String>,
    pub(crate) announcer: dunlin::discovery::Counters,
    pub(crate) library: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) ticket: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) id: PeerId,
    pub(crate) name: Option<PeerName>,
    pub(crate) role: Role,
    pub(crate) state: MemberState,
    pub(crate) tags: BTreeMap<String, String>,
    pub(crate) location: Option<Location>,
}

impl From<membership::Member> for Member {
    fn from(member: membership::Member) -> Self {
        Self {
            id: member.id(),
            name: member.profile.name,
            role: member.profile.role,
            state: member.state,
            tags: member.profile.tags.as_map().clone(),
            location: member.profile.location,
        }
    }
}

/// A record of the registry, with the score and the admission of its peer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub(crate) id: PeerId,
    pub(crate) name: Option<PeerName>,
    pub(crate) connected: bool,
    pub(crate) ping_ms: Option<f64>,
    pub(crate) hops: Option<u16>,
    pub(crate) geo_km: Option<f64>,
    pub(crate) reliability: u8,
    pub(crate) score: Option<i32>,
    pub(crate) score_parts: Option<ScoreParts>,
    pub(crate) addrs: Vec<SocketAddr>,
    pub(crate) added: bool,
    pub(crate) admitted: bool,
    pub(crate) last_seen: Option<u64>,
}

impl Peer {
    pub(crate) fn new(record: Record, membership: &Membership) -> Self {
        let score = membership.score(record.id);
        Self {
            id: record.id,
            name: record.name,
            connected: record.connected,
            ping_ms: record.ping_ms,
            hops: record.hops,
            geo_km: record.geo_km,
            reliability: record.reliability,
            score: score.as_ref().map(|score| score.total),
            score_parts: score.map(|score| ScoreParts {
                latency: score.latency,
                reliability: score.reliability,
                compliance: score.compliance,
            }),
            addrs: record.addr.sockets().to_vec(),
            added: record.added_by_operator,
            admitted: membership.admission().admits(record.id),
            last_seen: record.last_seen,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ScoreParts {
    latency: i32,
    reliability: i32,
    compliance: i32,
}

/// Something that `doctor` has found wrong.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Finding {
    pub(crate) check: String,
    pub(crate) cause: String,
    pub(crate) cure: String,
}

/// An address of the web page that logs one browser in.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Address {
    pub(crate) url: String,
}

/// A peer by id, name or unique prefix.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Named {
    pub(crate) peer: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AddPeer {
    pub(crate) peer: String,
    pub(crate) addrs: Vec<SocketAddr>,
}

/// Whether a peer is admitted, after a change to the registry or the admission.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Decision {
    pub(crate) id: PeerId,
    pub(crate) admitted: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Auth {
    pub(crate) mode: AdmissionMode,
    pub(crate) allowed: Vec<PeerId>,
    pub(crate) revoked: Vec<PeerId>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SetAuth {
    pub(crate) mode: AdmissionMode,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Published {
    pub(crate) published: usize,
}

/// One line of a subscription: `seq` with `text` or `base64`, or else `gap`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Line {
    pub(crate) topic: Topic,
    pub(crate) from: PeerId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) epoch: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) seq: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) gap: Option<u64>,
}

impl Line {
    /// The line for `event`, or `None` for a kind of event that the API does not carry.
    pub(crate) fn of(event: Event) -> Option<Self> {
        match event {
            Event::Message(message) => {
                let mut line = Self::blank(message.topic, message.author);
                line.epoch = Some(message.epoch);
                line.seq = Some(message.seq);
                match str::from_utf8(&message.payload) {
                    Ok(text) => line.text = Some(text.to_owned()),
                    Err(_) => line.base64 = Some(BASE64.encode(&message.payload)),
                }
                Some(line)
            }
            Event::Gap(gap) => {
                let mut line = Self::blank(gap.topic, gap.author);
                line.gap = Some(gap.missing);
                Some(line)
            }
            _ => None,
        }
    }

    fn blank(topic: Topic, from: PeerId) -> Self {
        Self { topic, from, epoch: None, seq: None, text: None, base64: None, gap: None }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Bridge {
    pub(crate) topic: Topic,
    pub(crate) gossip_topic: GossipTopic,
    #[serde(default)]
    pub(crate) peers: Vec<PeerAddr>,
    pub(crate) max_message_size: Option<u32>,
}

/// The id of a topic on iroh-gossip.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct GossipTopic(pub(crate) [u8; 32]);

impl FromStr for GossipTopic {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "an iroh-gossip topic is 64 hex digits";
        let bytes = HEXLOWER_PERMISSIVE.decode(text.trim().as_bytes()).map_err(|_| FORM)?;
        Ok(Self(bytes.try_into().map_err(|_| FORM)?))
    }
}

impl TryFrom<String> for GossipTopic {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<GossipTopic> for String {
    fn from(topic: GossipTopic) -> Self {
        HEXLOWER_PERMISSIVE.encode(&topic.0)
    }
}

/// One line of a bridge's report.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum BridgeEvent {
    /// Where members of the swarm can join the bridge.
    Listening {
        id: PeerId,
        addrs: Vec<SocketAddr>,
    },
    Neighbors {
        count: usize,
    },
    /// Something was not relayed, or a peer does not answer.
    Warning {
        text: String,
    },
    /// An event of a later release.
    #[serde(other)]
    Unknown,
}
