//! What the registry knows of one peer.

use serde::{Deserialize, Deserializer, Serialize};

use crate::{
    RegistryConfig,
    clock::unix_time,
    identity::{PeerId, PeerName, Role},
    member::or_default,
    transport::PeerAddr,
};

pub(super) const MAX_RELIABILITY: u8 = 100;
/// The largest ping or distance. It is far above any real one, and its square is far from overflow.
const MAX_FIGURE: f64 = 1e12;

/// What the registry knows of one peer.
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
    /// Whether the operator added it. Otherwise it was discovered.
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
    /// The great-circle distance to it, in kilometres.
    pub geo_km: Option<f64>,
    /// How well requests to it have ended, from 0 to 100.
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

/// The figures by which peers are selected. Lower is better, and `None` means never measured.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Figures {
    pub(super) ping_ms: Option<f64>,
    pub(super) hops: Option<f64>,
    pub(super) km: Option<f64>,
    pub(super) unreliability: f64,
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

    /// Notes that the peer has just been heard of. Each of the `observe_*` methods does so too.
    pub(crate) fn mark_seen(&mut self) {
        self.last_seen = Some(unix_time().as_secs());
    }

    pub(crate) fn observe_ping(&mut self, ms: f64) {
        self.ping_ms = Some(ms);
        self.mark_seen();
    }

    pub(crate) fn observe_hops(&mut self, hops: u16) {
        self.hops = Some(hops);
        self.mark_seen();
    }

    pub(super) fn observe_distance(&mut self, km: f64) {
        self.geo_km = Some(km);
        self.mark_seen();
    }

    /// Takes `addr`, unless it says less about how to reach the peer than the present address does.
    pub(super) fn offer_addr(&mut self, addr: PeerAddr) {
        let would_lose_sockets = addr.sockets().is_empty() && !self.addr.sockets().is_empty();
        if !addr.is_id_only() && !would_lose_sockets {
            self.addr = addr;
        }
    }

    pub(super) fn apply_outcome(&mut self, outcome: Outcome, config: &RegistryConfig) {
        self.reliability = match outcome {
            Outcome::Success => {
                self.reliability.saturating_add(config.success_gain).min(MAX_RELIABILITY)
            }
            Outcome::Failure => self.reliability.saturating_sub(config.failure_cost),
            Outcome::Timeout => self.reliability.saturating_sub(config.timeout_cost),
        };

        // Only a success shows that the peer was there.
        if outcome == Outcome::Success {
            self.mark_seen();
        }
    }

    pub(super) fn figures(&self) -> Figures {
        Figures {
            ping_ms: self.ping_ms,
            hops: self.hops.map(f64::from),
            km: self.geo_km,
            unreliability: f64::from(MAX_RELIABILITY) - f64::from(self.reliability),
        }
    }

    /// Clamps the reliability, and refuses a record that no selection could use.
    pub(super) fn clamp_and_check(&mut self) -> Result<(), RegistryError> {
        self.reliability = self.reliability.min(MAX_RELIABILITY);
        if self.addr.id() != self.id {
            return Err(RegistryError::WrongAddress);
        }

        // The hops and the reliability are small integers, and so always in range. NaN is in none.
        for figure in [self.ping_ms, self.geo_km].into_iter().flatten() {
            if !(0.0..=MAX_FIGURE).contains(&figure) {
                return Err(RegistryError::InvalidFigure);
            }
        }
        Ok(())
    }
}

/// Reads any number as a reliability, so that one out of range does not make the file count as
/// damaged.
fn clamped<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    let number = f64::deserialize(deserializer)?;
    Ok(number.clamp(0.0, MAX_RELIABILITY.into()) as u8)
}
