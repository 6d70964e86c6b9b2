//! What a node remembers from one run to the next: its secret, its settings and its peers.

use std::{fs, path::PathBuf, sync::Mutex};

use anyhow::{Context, Result, ensure};
use dunlin::{
    Config, Node,
    identity::{
        ClusterSecret,
        internal::{
            hex,
            store::{self, Stored},
        },
        store::StoreError,
    },
    membership::{Admission, AdmissionMode, RegistryConfig, Store},
    transport::NetworkMode,
};
use serde::{Deserialize, Serialize};

use super::{
    Reach,
    cluster::Cluster,
    node_config,
    settings::{CatalogSource, Given, Settings},
};
use crate::{Usage, catalog::Follower, data_dir::DataDir};

pub(super) const STATE: &str = "state.json";
const SECRET: &str = "secret.json";

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct State {
    settings: Settings,
    standing: Standing,
    last_port: u16,
    epoch: u64,
    /// The cluster that `peers.json` belongs to, if a start has asked for another than the stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    peers_of: Option<String>,
}

/// What `config.toml` said at the last start. A setting that has not changed since must not undo a
/// later choice that closed the node off, or that moved it to another cluster.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Standing {
    network: Option<NetworkMode>,
    auth: Option<AdmissionMode>,
    cluster: Option<String>,
    #[serde(default)]
    reach: Reach,
}

impl Stored for State {
    const VERSION: u32 = 1;
}

#[derive(Serialize, Deserialize)]
pub(super) struct SecretFile {
    secret: ClusterSecret,
}

impl Stored for SecretFile {
    const VERSION: u32 = 1;
}

/// It is written once the node has started, so a mistake that fails the start is not remembered.
pub(super) struct Memory {
    dir: DataDir,
    state: State,
    secret: Option<ClusterSecret>,
}

impl Memory {
    pub(super) fn load(dir: &DataDir) -> Result<Self> {
        let secret = store::load(&dir.file(SECRET))?.map(|SecretFile { secret }| secret);
        let state = store::load(&dir.file(STATE))?.unwrap_or_default();
        Ok(Self { dir: dir.clone(), state, secret })
    }

    /// Writes down at once a wish for a narrower network, so that it holds even if this start fails.
    /// The outside servers of the wider one are forgotten.
    pub(super) fn narrow(&mut self, given: &Given) -> Result<()> {
        let last = self.state.settings.network.unwrap_or_default();
        if let Some(mode) = given.flags.network.or(given.file.network).filter(|mode| *mode < last) {
            self.state.settings.network = Some(mode);
            self.state.standing.network = given.standing.network;
            let before = self.state.settings.reach.clone();
            self.state.settings.reach.forget_servers();
            if before != self.state.settings.reach {
                tracing::warn!(
                    "forgetting the servers that were named for {last} mode; the internet mode then uses those of config.toml, or else the public ones"
                );
            }
            store::save(&self.dir.file(STATE), &self.state)?;
        }
        Ok(())
    }

    /// The secret to run with (given, stored, or that of a new cluster), and whom to join.
    pub(super) fn enter(&mut self, given: &mut Given) -> Result<(ClusterSecret, Cluster)> {
        let [by_flag, by_environment, by_file] = std::mem::take(&mut given.clusters);
        let mut stored = Cluster::default();
        if given.file_is_standing
            && is_unchanged(&mut self.state.standing.cluster, by_file.secret.as_ref().map(tag))
            && by_flag.secret.is_none()
            && by_environment.secret.is_none()
        {
            stored.secret = self.secret.clone();
        }
        let cluster = Cluster::merge([by_flag, by_environment, stored, by_file]);
        let secret = cluster.secret.clone().or_else(|| self.secret.clone());
        let needs = "a peer admits only those who know its secret; give --secret-file or \
                     DUNLIN_SECRET too, or --join with a ticket";
        ensure!(secret.is_some() || cluster.by_hand.is_empty(), Usage(needs.into()));
        if secret.is_none() && self.dir.file("peers.json").exists() {
            tracing::warn!(
                "{SECRET} is gone, so this founds a new cluster; to go back, give --join"
            );
        }
        Ok((secret.unwrap_or_else(ClusterSecret::generate), cluster))
    }

    /// The store, with the peers of this cluster. Those of another are put by for its return.
    pub(super) fn open_store(&mut self, secret: &ClusterSecret) -> Result<Store> {
        let (dir, new) = (self.dir.clone(), tag(secret));
        let put_by = |cluster: &str| dir.file(&format!("peers.{cluster}.json"));
        let peers = dir.file("peers.json");
        let failed = || format!("cannot move {}", peers.display());
        let old = self.state.peers_of.clone().or(self.secret.as_ref().map(tag));
        if let Some(old) = old.filter(|old| *old != new) {
            if peers.exists() {
                fs::rename(&peers, put_by(&old)).with_context(failed)?;
            }
            self.write_down(|state| state.peers_of = Some(new.clone()))?;
        }
        if !peers.exists() && put_by(&new).exists() {
            fs::rename(put_by(&new), &peers).with_context(failed)?;
        }
        Ok(Store::open(self.dir.path(), RegistryConfig::default())?)
    }

    /// Settles the settings. A stricter admission takes effect at once.
    pub(super) fn adopt(&mut self, given: Given, admission: &Admission) -> Result<()> {
        let Given { flags, mut file, file_is_standing, standing: own_file, .. } = given;
        let (standing, last) = (&mut self.state.standing, &self.state.settings);
        if is_unchanged(&mut standing.network, own_file.network)
            && file_is_standing
            && let Some(last) = last.network.filter(|_| flags.network.is_none())
            && let Some(wider) = file.network.take_if(|mode| *mode > last)
        {
            tracing::warn!("staying in {last} mode as before; for {wider}, give --network {wider}");
        }
        if is_unchanged(&mut standing.auth, own_file.auth)
            && file_is_standing
            && file
                .auth
                .take_if(|mode| flags.auth.is_none() && *mode > admission.policy().mode)
                .is_some()
        {
            tracing::warn!("keeping to the allowlist as before; to drop it, give --auth open");
        }
        let before = std::mem::replace(&mut standing.reach, own_file.reach);
        if file_is_standing {
            let mode = flags.network.or(file.network).or(last.network).unwrap_or_default();
            file.reach.keep_closed(&before, &last.reach, mode);
        }
        self.state.settings = flags.or(file).or(last.clone());
        if let Some(stricter) =
            self.state.settings.auth.filter(|mode| *mode < admission.policy().mode)
        {
            self.write_down(|state| state.standing.auth = own_file.auth)?;
            admission.set_mode(stricter)?;
        }
        Ok(())
    }

    /// Makes one change that holds even if this start fails.
    fn write_down(&mut self, change: impl Fn(&mut State)) -> Result<()> {
        change(&mut self.state);
        Ok(amend(&self.dir, change)?)
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.state.settings
    }

    pub(super) fn last_port(&self) -> u16 {
        self.state.last_port
    }

    pub(super) fn node_config(&self) -> Result<Config> {
        let mut config = node_config::from(self.state.settings.clone(), &self.dir)?;
        config.pubsub.min_epoch = self.state.epoch.saturating_add(1);
        Ok(config)
    }

    /// With `--catalog cluster`, the last copy of that of this cluster.
    pub(super) fn catalog_follower(&self, secret: &ClusterSecret) -> Result<Option<Follower>> {
        let is_wanted = matches!(self.state.settings.catalog, Some(CatalogSource::Cluster));
        let path = self.dir.file(&format!("catalog.{}.json", tag(secret)));
        Ok(is_wanted.then(|| Follower::load(path)).transpose()?)
    }

    /// Writes everything down.
    pub(super) fn started(mut self, node: &Node) -> Result<()> {
        self.state.epoch = node.pubsub().epoch();
        self.state.last_port = node.transport().addr().sockets().first().map_or(0, |s| s.port());
        // First, so that no crash leaves a secret without the settings that confine it.
        store::save(&self.dir.file(STATE), &self.state)?;
        if let Some(mode) = self.state.settings.auth {
            node.membership().admission().set_mode(mode)?;
        }

        let secret = node.transport().secret();
        if self.secret.as_ref() == Some(secret) {
            return Ok(());
        }
        if let Some(old) = self.secret {
            let backup = self.dir.file(&format!("secret.{}.json", tag(&old)));
            store::save(&backup, &SecretFile { secret: old })?;
            tracing::warn!("this is another cluster; the last one's secret is in {backup:?}");
        }
        Ok(store::save(&self.dir.file(SECRET), &SecretFile { secret: secret.clone() })?)
    }
}

/// Has the next start take the library's folder that is `current` now.
pub(crate) fn remember_library(
    dir: &DataDir,
    current: impl FnOnce() -> PathBuf,
) -> Result<(), StoreError> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    // The default folder moves with the data folder.
    let is_chosen = |path: &PathBuf| *path != dir.file("library");
    amend(dir, |state| state.settings.library = Some(current()).filter(is_chosen))
}

/// Changes the stored state, and leaves the rest of it as it is on the disk.
fn amend(dir: &DataDir, change: impl FnOnce(&mut State)) -> Result<(), StoreError> {
    let mut state = store::load(&dir.file(STATE))?.unwrap_or_default();
    change(&mut state);
    store::save(&dir.file(STATE), &state)
}

/// Notes what the file says now, and returns whether it said that before.
fn is_unchanged<T: PartialEq>(noted: &mut T, now: T) -> bool {
    std::mem::replace(noted, now) == *noted
}

/// Tells one cluster from another, and reveals nothing of its secret.
fn tag(secret: &ClusterSecret) -> String {
    format!("{:.8}", hex::encode(&secret.derive("dunlin 1 cluster tag").mac(&[])))
}
