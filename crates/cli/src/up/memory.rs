//! What a node remembers from one run to the next: its secret, its settings and some peers.

use std::{collections::HashSet, time::Duration};

use anyhow::Result;
use dunlin::{
    Config, Node,
    identity::{
        ClusterSecret, PeerName, hex,
        store::{self, Stored},
    },
    membership::Event,
    transport::{NetworkMode, PeerAddr},
};
use serde::{Deserialize, Serialize};
use tokio::{
    task::block_in_place,
    time::{Instant, timeout_at},
};

use super::{
    cluster::Cluster,
    settings::{Given, Settings},
};
use crate::data_dir::DataDir;

const STATE: &str = "state.json";
const SECRET: &str = "secret.json";
/// How many peers a restarted node tries.
const MAX_PEERS: usize = 8;
/// How long changes in the member list are collected before the peers are written.
const SAVE_DELAY: Duration = Duration::from_millis(200);

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct State {
    settings: Settings,
    /// The network mode that `config.toml` had at the last start.
    standing_network: Option<NetworkMode>,
    /// The tag of the cluster that it named.
    standing_cluster: Option<String>,
    last_port: u16,
    epoch: u64,
    peers: Vec<PeerAddr>,
}

impl Stored for State {
    const VERSION: u32 = 1;
}

#[derive(Serialize, Deserialize)]
struct SecretFile {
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
        Ok(Self {
            dir: dir.clone(),
            state: store::load(&dir.file(STATE))?.unwrap_or_default(),
            secret,
        })
    }

    /// The secret to run with (given, stored, or that of a new cluster), and whom to join.
    pub(super) fn enter(&mut self, given: &mut Given) -> Result<(ClusterSecret, Vec<PeerAddr>)> {
        let [by_flag, by_environment, by_file] = std::mem::take(&mut given.clusters);
        // A file that has not changed must not undo the flag that last chose the cluster.
        let mut stored = Cluster::default();
        if given.file_is_standing {
            let named = by_file.secret.as_ref().map(tag);
            let is_unchanged =
                std::mem::replace(&mut self.state.standing_cluster, named.clone()) == named;
            if is_unchanged && by_flag.secret.is_none() && by_environment.secret.is_none() {
                stored.secret = self.secret.clone();
            }
        }
        let Cluster { secret, contacts, .. } =
            Cluster::merge([by_flag, by_environment, stored, by_file]);
        if let Some(secret) = secret.or_else(|| self.secret.clone()) {
            return Ok((secret, contacts));
        }
        let needs = "a peer admits only those who know its secret; give --secret-file or \
                     DUNLIN_SECRET too, or --join with a ticket";
        anyhow::ensure!(contacts.is_empty(), crate::Usage(needs.into()));
        Ok((ClusterSecret::generate(), contacts))
    }

    /// Writes down at once a wish for a narrower network, so that it holds even if this start fails.
    pub(super) fn narrow(&mut self, given: &Given) -> Result<()> {
        let last = self.state.settings.network.unwrap_or_default();
        if let Some(mode) = given.settings.network.filter(|mode| *mode < last) {
            self.state.settings.network = Some(mode);
            store::save(&self.dir.file(STATE), &self.state)?;
        }
        Ok(())
    }

    pub(super) fn adopt(&mut self, mut given: Given) {
        // A file that has not changed must not undo the flag that last narrowed the network.
        if !given.network_is_explicit
            && given.standing_network == self.state.standing_network
            && let Some(last) = self.state.settings.network
            && let Some(wider) = given.settings.network.take_if(|mode| *mode > last)
        {
            tracing::warn!("staying in {last} mode as before; for {wider}, give --network {wider}");
        }
        self.state.standing_network = given.standing_network.or(self.state.standing_network);
        self.state.settings = given.settings.or(self.state.settings.clone());
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.state.settings
    }

    pub(super) fn last_port(&self) -> u16 {
        self.state.last_port
    }

    pub(super) fn node_config(&self) -> Config {
        let (settings, mut config) = (self.state.settings.clone(), Config::default());
        config.network = settings.network.unwrap_or_default();
        config.port = settings.port.unwrap_or_default();
        config.profile.name = settings.name.or_else(PeerName::of_host);
        config.profile.role = settings.role.unwrap_or_default();
        config.profile.tags = settings.tags.unwrap_or_default();
        config.profile.location = settings.location;
        config.pubsub.min_epoch = self.state.epoch.saturating_add(1);
        config
    }

    /// Writes everything down, and returns the peers of earlier runs in this cluster.
    pub(super) fn started(&mut self, node: &Node, contacts: &[PeerAddr]) -> Result<Vec<PeerAddr>> {
        let secret = node.transport().secret();
        let is_new = self.secret.as_ref() != Some(secret);
        if is_new {
            self.state.peers.clear();
        }
        let earlier = self.state.peers.clone();
        self.state.peers = merge(contacts.iter().chain(&earlier).cloned(), node);
        self.state.epoch = node.pubsub().epoch();
        self.state.last_port = node.transport().addr().sockets().first().map_or(0, |s| s.port());
        // First, so that no crash leaves a secret without the settings that confine it.
        store::save(&self.dir.file(STATE), &self.state)?;

        if let Some(old) = self.secret.take_if(|_| is_new) {
            let backup = self.dir.file(&format!("secret.{}.json", tag(&old)));
            store::save(&backup, &SecretFile { secret: old })?;
            tracing::warn!("this is another cluster; the last one's secret is in {backup:?}");
        }
        if is_new {
            store::save(&self.dir.file(SECRET), &SecretFile { secret: secret.clone() })?;
        }
        Ok(earlier)
    }

    /// Logs the members as they come and go, and keeps the remembered peers current.
    pub(super) async fn follow(&mut self, node: &Node) {
        let mut events = node.membership().events();
        while let Some(event) = events.next().await {
            log(&event);
            let deadline = Instant::now() + SAVE_DELAY;
            while let Ok(Some(event)) = timeout_at(deadline, events.next()).await {
                log(&event);
            }
            block_in_place(|| self.note_peers(node));
        }
    }

    /// Prefers the living, and keeps the departed while there is room, since they may return.
    pub(super) fn note_peers(&mut self, node: &Node) {
        let mut members = node.membership().members();
        members.retain(|member| member.state.is_living());
        // The ids that follow our own, so that each node remembers different peers.
        members.sort_by_key(|member| member.id() < node.id());
        let living = members.into_iter().map(|member| member.addr);
        let peers = merge(living.chain(self.state.peers.clone()), node);
        if std::mem::replace(&mut self.state.peers, peers) != self.state.peers
            && let Err(error) = store::save(&self.dir.file(STATE), &self.state)
        {
            tracing::warn!("cannot remember the peers: {error}");
        }
    }
}

/// Tells one cluster from another, and reveals nothing of its secret.
fn tag(secret: &ClusterSecret) -> String {
    format!("{:.8}", hex::encode(&secret.derive("dunlin 1 cluster tag").mac(&[])))
}

/// The first address of each of the first peers.
fn merge(peers: impl Iterator<Item = PeerAddr>, node: &Node) -> Vec<PeerAddr> {
    let mut seen = HashSet::from([node.id()]);
    peers.filter(|peer| seen.insert(peer.id())).take(MAX_PEERS).collect()
}

fn log(event: &Event) {
    if let Event::MemberChanged(member) = event {
        let name = member.profile.name.as_ref().map_or("a member", PeerName::as_str);
        tracing::info!("{name} ({}) is now {}", member.id().short(), member.state);
    }
}
