//! How far a node reaches: this machine, the LAN or the internet.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// How far a node reaches. The modes are ordered from the least open to the most.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NetworkMode {
    /// Listens on loopback only.
    Local,
    /// Listens on every interface, and contacts no outside service.
    #[default]
    Lan,
    /// Listens on every interface, and may use outside services to find peers.
    Internet,
}

/// The text is no [`NetworkMode`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a network mode is local, lan or internet")]
#[non_exhaustive]
pub struct InvalidNetworkMode;

impl FromStr for NetworkMode {
    type Err = InvalidNetworkMode;

    fn from_str(text: &str) -> Result<Self, InvalidNetworkMode> {
        match text {
            "local" => Ok(Self::Local),
            "lan" => Ok(Self::Lan),
            "internet" => Ok(Self::Internet),
            _ => Err(InvalidNetworkMode),
        }
    }
}

impl fmt::Display for NetworkMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Local => "local",
            Self::Lan => "lan",
            Self::Internet => "internet",
        })
    }
}
