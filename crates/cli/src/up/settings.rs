//! A node's settings, and which of their sources wins.

use std::{
    collections::BTreeMap,
    env,
    net::{Ipv4Addr, SocketAddr},
    num::{NonZeroU16, NonZeroU32},
    path::{self, PathBuf},
};

use anyhow::Result;
use dunlin::{
    identity::{PeerName, Role},
    library::Catalog,
    membership::{AdmissionMode, Location, Tags},
    transport::NetworkMode,
};
use serde::{Deserialize, Serialize};

use super::{
    Reach,
    cluster::{Cluster, Entrance},
    config_file,
};
use crate::{Usage, args::Up, data_dir::DataDir};

/// What one source sets.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Settings {
    pub(super) name: Option<PeerName>,
    pub(super) role: Option<Role>,
    pub(super) tags: Option<Tags>,
    pub(super) location: Option<Location>,
    pub(super) network: Option<NetworkMode>,
    pub(super) port: Option<u16>,
    #[serde(flatten)]
    pub(super) reach: Reach,
    /// It is remembered by the admission, where `dunlin auth` changes it too.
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
    /// A file is read at once, so that a mistake in it fails the start.
    pub(super) fn new(given: PathBuf, place: impl Fn(PathBuf) -> Result<PathBuf>) -> Result<Self> {
        let refuse =
            |why: &str| Err(Usage(format!("the catalog {} {why}", given.display())).into());
        match given.to_str() {
            Some("none") => Ok(Self::None),
            Some("cluster") => Ok(Self::Cluster),
            Some(_) => {
                let path = place(given)?;
                Catalog::load(&path)?;
                Ok(Self::File(path))
            }
            None => refuse("has a path that is not Unicode"),
        }
    }
}

impl Settings {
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

    pub(super) fn control_addr(&self) -> SocketAddr {
        self.control.unwrap_or((Ipv4Addr::LOCALHOST, 0).into())
    }
}

/// What the flags, the environment and the file say.
pub(super) struct Given {
    pub(super) flags: Settings,
    pub(super) file: Settings,
    /// What each of the three says of the cluster.
    pub(super) clusters: [Cluster; 3],
    /// Whether the file is the data folder's own, and was not named with this command.
    pub(super) file_is_standing: bool,
    /// What the data folder's own file says, even if another is in use.
    pub(super) standing: Settings,
}

impl Given {
    pub(super) fn read(dir: &DataDir, args: Up) -> Result<Self> {
        let tags = (!args.tag.is_empty()).then(|| Tags::try_from(BTreeMap::from_iter(args.tag)));
        let flags = Settings {
            name: args.name,
            role: args.role,
            tags: tags.transpose().map_err(|error| Usage(format!("--tag: {error}")))?,
            location: args.location,
            network: args.network,
            port: args.port,
            reach: args.reach.checked().map_err(|error| Usage(format!("--{error}")))?,
            auth: args.auth,
            library: args.library.map(path::absolute).transpose()?,
            catalog: args
                .catalog
                .map(|given| CatalogSource::new(given, |path| Ok(path::absolute(path)?)))
                .transpose()?,
            upload_limit: args.upload_limit,
            download_limit: args.download_limit,
            raft_expect: args.raft_expect,
            no_announcer: args.no_announcer,
            control: args.control,
            retention: args.retention,
            retention_mib: args.retention_mib,
        };
        if let Some(library) = flags.library.as_ref().filter(|path| path.to_str().is_none()) {
            return Err(Usage(format!("--library: {} is not Unicode", library.display())).into());
        }
        let by_flag = Entrance {
            origin: "the command line".into(),
            tickets: args.join,
            peers: args.peer,
            secret_file: args.secret_file,
            passphrase: None,
        };
        let by_environment = Entrance {
            origin: "the environment".into(),
            tickets: Vec::from_iter(variable("DUNLIN_JOIN")?.filter(|text| !text.is_empty())),
            passphrase: variable("DUNLIN_SECRET")?,
            ..Entrance::default()
        };

        let standing = dir.file("config.toml");
        let (file, by_file) = match &args.config {
            Some(path) => config_file::read(&path::absolute(path)?)?,
            None if standing.exists() => config_file::read(&standing)?,
            None => Default::default(),
        };
        let standing = match args.config {
            Some(_) => config_file::read(&standing).unwrap_or_default().0,
            None => file.clone(),
        };
        Ok(Self {
            flags,
            standing,
            file,
            clusters: [by_flag.resolve()?, by_environment.resolve()?, by_file.resolve()?],
            file_is_standing: args.config.is_none(),
        })
    }
}

fn variable(name: &str) -> Result<Option<String>> {
    let value = env::var_os(name).map(|value| value.into_string());
    Ok(value.transpose().map_err(|_| Usage(format!("{name} is not UTF-8")))?)
}
