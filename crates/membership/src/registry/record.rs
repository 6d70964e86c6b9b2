//! What the registry knows of one peer.

use serde::{Deserialize, Deserializer, Serialize};

use super::unix_time;
use crate::{
    RegistryConfig,
    identity::{PeerId, PeerName, Role},
    member::or_default,
    transport::PeerAddr,
};

/// Far above any real figure, and far below where its square would overflow.
const MAX_FIGURE: f64 = 1e12;

/// One peer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    /// Its id, which is its public key.
    pub id: PeerId,
    /// Where it last listened.
    pub addr: PeerAddr,
    /// Its name.
    #[serde(default, deserialize_with = "or_default")]
    pub name: Option<PeerName>,
    /// Its role.
    #[serde(default, deserialize_with = "or_default")]
    pub role: Role,
    /// Whether the operator added it, and it was not merely discovered.
    #[serde(default)]
    pub added_by_operator: bool,
    /// When the record was made, in Unix seconds.
    #[serde(default)]
    pub added_at: u64,
    /// When it was last heard of, in Unix seconds.
    pub last_seen: Option<u64>,
    /// The smoothed round trip to it, in milliseconds.
    pub ping_ms: Option<f64>,
    /// How many hops its last broadcast took to get here.
    pub hops: Option<u16>,
    /// The great circle to it, in kilometres.
    pub geo_km: Option<f64>,
    /// From 0 to 100, by how requests to it ended.
    #[serde(deserialize_with = "clamped")]
    pub reliability: u8,
    /// Whether there is a connection to it. This is not saved, and cannot be set.
    #[serde(skip)]
    pub connected: bool,
}

/// How a request to a peer ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It was answered well.
    Success,
    /// It was refused, broke off or was answered wrongly.
    Failure,
    /// It was not answered in time.
    Timeout,
}

/// The registry did not take a change.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RegistryError {
    /// The peer has no record.
    #[error("the peer {0} is not in the registry")]
    Unknown(PeerId),
    /// A figure is negative, not a number or absurdly large.
    #[error("a ping or a distance is a number from 0 to {MAX_FIGURE:e}")]
    InvalidFigure,
    /// The record's address has another id than the record.
    #[error("the address is that of another peer")]
    WrongAddress,
    /// The operator's own records fill the registry.
    #[error("the registry is full; remove a peer first")]
    Full,
}

impl Record {
    pub(super) fn new(id: PeerId, reliability: u8) -> Self {
        Self {
            id,
            addr: id.into(),
            name: None,
            role: Role::default(),
            added_by_operator: false,
            added_at: unix_time().as_secs(),
            last_seen: None,
            ping_ms: None,
            hops: None,
            geo_km: None,
            reliability,
            connected: false,
        }
    }

    pub(crate) fn seen(&mut self) -> &mut Self {
        self.last_seen = Some(unix_time().as_secs());
        self
    }

    pub(super) fn apply(&mut self, outcome: Outcome, config: &RegistryConfig) {
        self.reliability = match outcome {
            Outcome::Success => {
                self.seen().reliability.saturating_add(config.success_gain).min(100)
            }
            Outcome::Failure => self.reliability.saturating_sub(config.failure_cost),
            Outcome::Timeout => self.reliability.saturating_sub(config.timeout_cost),
        };
    }

    /// Ping, hops, distance and unreliability.
    pub(super) fn figures(&self) -> [Option<f64>; 4] {
        let unreliability = 100.0 - f64::from(self.reliability);
        [self.ping_ms, self.hops.map(f64::from), self.geo_km, Some(unreliability)]
    }

    /// Clamps the reliability, and refuses what no selection could use.
    pub(super) fn check(&mut self) -> Result<(), RegistryError> {
        self.reliability = self.reliability.min(100);
        if self.addr.id() != self.id {
            return Err(RegistryError::WrongAddress);
        }
        let is_sound = self.figures().iter().flatten().all(|n| (0.0..=MAX_FIGURE).contains(n));
        is_sound.then_some(()).ok_or(RegistryError::InvalidFigure)
    }
}

fn clamped<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    Ok(f64::deserialize(deserializer)?.clamp(0.0, 100.0) as u8)
}
