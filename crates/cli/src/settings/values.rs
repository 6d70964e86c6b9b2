//! The settings of `up`, as any one source gives them.

use std::{
    net::{Ipv4Addr, SocketAddr},
    num::{NonZeroU16, NonZeroU32},
    path::PathBuf,
};

use anyhow::{Result, bail};
use dunlin::{
    identity::{PeerName, Role},
    library::Catalog,
    membership::{AdmissionMode, Location, Tags},
    transport::NetworkMode,
};
use serde::{Deserialize, Serialize};

use crate::{reach::Reach, usage::Usage};

/// What one source sets. The field names are those in `state.json`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(super) name: Option<PeerName>,
    pub(super) role: Option<Role>,
    pub(super) tags: Option<Tags>,
    pub(super) location: Option<Location>,
    pub(super) network: Option<NetworkMode>,
    pub(super) port: Option<u16>,
    #[serde(flatten)]
    pub(super) reach: Reach,
    /// This one is remembered in `admission.json`, where `dunlin auth` changes it too.
    #[serde(skip)]
    pub(super) auth: Option<AdmissionMode>,
    pub(super) library: Option<PathBuf>,
    pub(super) catalog: Option<CatalogSource>,
    /// In bytes a second, with 0 for no cap.
    pub(super) upload_limit: Option<u64>,
    pub(super) download_limit: Option<u64>,
    pub(super) raft_expect: Option<u8>,
    pub(super) no_announcer: Option<bool>,
    pub(super) control: Option<SocketAddr>,
    /// In seconds.
    pub(super) retention: Option<NonZeroU32>,
    pub(super) retention_mib: Option<NonZeroU16>,
}

/// Where the list of the items that count is kept.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum CatalogSource {
    None,
    Cluster,
    File(PathBuf),
}

impl CatalogSource {
    /// Reads the value of `catalog`. `locate` makes a file's path absolute. The file is read at once,
    /// so that a mistake in it fails the start.
    pub(super) fn new(given: PathBuf, locate: impl Fn(PathBuf) -> Result<PathBuf>) -> Result<Self> {
        match given.to_str() {
            Some("none") => Ok(Self::None),
            Some("cluster") => Ok(Self::Cluster),
            Some(_) => {
                let path = locate(given)?;
                Catalog::load(&path)?;
                Ok(Self::File(path))
            }
            // The path is remembered in JSON, which holds only Unicode.
            None => {
                let path = given.display();
                bail!(Usage(format!("the catalog {path} has a path that is not Unicode")))
            }
        }
    }
}

impl Settings {
    /// Takes each setting from `self`, or else from `weaker`.
    pub(super) fn or(self, weaker: Self) -> Self {
        Self {
            name: self.name.or(weaker.name),
            role: self.role.or(weaker.role),
            tags: self.tags.or(weaker.tags),
            location: self.location.or(weaker.location),
            network: self.network.or(weaker.network),
            port: self.port.or(weaker.port),
            reach: self.reach.or(weaker.reach),
            auth: self.auth.or(weaker.auth),
            library: self.library.or(weaker.library),
            catalog: self.catalog.or(weaker.catalog),
            upload_limit: self.upload_limit.or(weaker.upload_limit),
            download_limit: self.download_limit.or(weaker.download_limit),
            raft_expect: self.raft_expect.or(weaker.raft_expect),
            no_announcer: self.no_announcer.or(weaker.no_announcer),
            control: self.control.or(weaker.control),
            retention: self.retention.or(weaker.retention),
            retention_mib: self.retention_mib.or(weaker.retention_mib),
        }
    }

    /// Where the control API listens. The default is a free port on loopback.
    pub(super) fn control_addr(&self) -> SocketAddr {
        self.control.unwrap_or((Ipv4Addr::LOCALHOST, 0).into())
    }
}
