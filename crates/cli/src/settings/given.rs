//! Reads what this start was given: the flags, the environment and the file.

use std::{
    collections::BTreeMap,
    env,
    path::{self, Path},
};

use anyhow::{Result, bail};
use dunlin::membership::Tags;

use super::{
    cluster::{Cluster, ClusterText},
    config_file::{self, ConfigFile},
    values::{CatalogSource, Settings},
};
use crate::{args::Up, usage::Usage};

const CONFIG_FILE: &str = "config.toml";

/// What the flags, the environment and the file say. The environment speaks only of the cluster.
#[derive(Default)]
pub(crate) struct Given {
    pub(super) flags: Settings,
    pub(super) file: Settings,
    pub(super) file_kind: FileKind,
    /// What the data folder's own file says, even if another is in use.
    pub(super) own_file: Settings,
    pub(super) flag_cluster: Cluster,
    pub(super) environment_cluster: Cluster,
    pub(super) file_cluster: Cluster,
}

/// Which file is in use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum FileKind {
    /// `config.toml` in the data folder, which may be missing.
    #[default]
    Own,
    /// The one that `--config` named.
    Named,
}

impl Given {
    /// Reads and checks every source. It writes nothing, so a mistake leaves no data folder behind.
    pub(crate) fn read(data_dir: &Path, args: Up) -> Result<Self> {
        let flags = flag_settings(&args)?;
        let flag_cluster = ClusterText {
            origin: "the command line".into(),
            tickets: args.join,
            peers: args.peer,
            secret_file: args.secret_file,
            passphrase: None,
        };
        let ticket = variable("DUNLIN_JOIN")?.filter(|text| !text.is_empty());
        let environment_cluster = ClusterText {
            origin: "the environment".into(),
            tickets: ticket.into_iter().collect(),
            passphrase: variable("DUNLIN_SECRET")?,
            ..ClusterText::default()
        };

        let own_path = data_dir.join(CONFIG_FILE);
        let (file_kind, file) = match &args.config {
            Some(path) => (FileKind::Named, config_file::read(&path::absolute(path)?)?),
            None if own_path.exists() => (FileKind::Own, config_file::read(&own_path)?),
            None => (FileKind::Own, ConfigFile::default()),
        };
        let own_file = match file_kind {
            FileKind::Own => file.settings.clone(),
            // A file that is not in use must not fail the start.
            FileKind::Named => config_file::read(&own_path).unwrap_or_default().settings,
        };

        Ok(Self {
            flags,
            file: file.settings,
            file_kind,
            own_file,
            flag_cluster: flag_cluster.resolve()?,
            environment_cluster: environment_cluster.resolve()?,
            file_cluster: file.cluster.resolve()?,
        })
    }
}

fn flag_settings(args: &Up) -> Result<Settings> {
    let tags = if args.tag.is_empty() {
        None
    } else {
        let pairs: BTreeMap<_, _> = args.tag.iter().cloned().collect();
        Some(Tags::try_from(pairs).map_err(|error| Usage(format!("--tag: {error}")))?)
    };
    let reach = args.reach.clone().checked().map_err(|error| Usage(format!("--{error}")))?;

    // Paths are remembered, and the next start may have another working folder.
    let library = args.library.as_ref().map(path::absolute).transpose()?;
    let catalog = match args.catalog.clone() {
        Some(given) => Some(CatalogSource::new(given, |file| Ok(path::absolute(file)?))?),
        None => None,
    };
    if let Some(library) = &library
        && library.to_str().is_none()
    {
        bail!(Usage(format!("--library: {} is not Unicode", library.display())));
    }

    Ok(Settings {
        name: args.name.clone(),
        role: args.role,
        tags,
        location: args.location,
        network: args.network,
        port: args.port,
        reach,
        auth: args.auth,
        library,
        catalog,
        upload_limit: args.upload_limit,
        download_limit: args.download_limit,
        raft_expect: args.raft_expect,
        no_announcer: args.no_announcer,
        control: args.control,
        retention: args.retention,
        retention_mib: args.retention_mib,
    })
}

fn variable(name: &str) -> Result<Option<String>> {
    match env::var(name) {
        Ok(value) => Ok(Some(value)),
        Err(env::VarError::NotPresent) => Ok(None),
        Err(env::VarError::NotUnicode(_)) => bail!(Usage(format!("{name} is not UTF-8"))),
    }
}
