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

use super::settings::{Given, Settings};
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

/// Nothing is written before the node has started, so a start that fails changes nothing.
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

    /// The secret to run with: the one given, the one stored, or that of a new cluster.
    pub(super) fn enter(
        &self,
        given: Option<ClusterSecret>,
        has_contacts: bool,
    ) -> Result<ClusterSecret> {
        if let Some(secret) = given.or_else(|| self.secret.clone()) {
            return Ok(secret);
        }
        let needs = "a peer admits only those who know its secret; give --secret-file or \
                     DUNLIN_SECRET too, or --join with a ticket";
        anyhow::ensure!(!has_contacts, crate::Usage(needs.into()));
        Ok(ClusterSecret::generate())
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
            let tag = hex::encode(&old.derive("dunlin 1 backup name").mac(&[]));
            let backup = self.dir.file(&format!("secret.{tag:.8}.json"));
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
