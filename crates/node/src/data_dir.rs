//! The data folder during a start: its key, its secret, its peers, its port and its epoch.

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use crate::{
    Node, OpenError, OpenOptions,
    claim::{Claim, make_folder},
    identity::{
        ClusterSecret, NodeKey,
        internal::{
            hex,
            store::{self, Stored},
        },
        store::StoreError,
    },
    membership::{RegistryConfig, Store},
    plan::Plan,
    state::{Section, State},
};
#[cfg(feature = "raft")]
use crate::{catalog::follower::Follower, raft::Replica};

/// The name of the default library in the data folder.
pub const LIBRARY_DIR: &str = "library";
const INDEX_DIR: &str = "index";
#[cfg(feature = "raft")]
const RAFT_DIR: &str = "raft";
const KEY_FILE: &str = "key.json";
const SECRET_FILE: &str = "secret.json";
const PEERS_FILE: &str = "peers.json";

#[derive(Serialize, Deserialize)]
pub(crate) struct SecretFile {
    secret: ClusterSecret,
}

impl Stored for SecretFile {
    const VERSION: u32 = 1;
}

/// A claimed data folder on which a node is being started. Its methods block.
///
/// A start takes these steps in order:
///
/// 1. [`load`](Self::load) reads what the last run left.
/// 2. [`key`](Self::key) and [`secret_or_new`](Self::secret_or_new) say who the node is.
/// 3. [`open_store`](Self::open_store) brings out the peers of that cluster.
/// 4. [`plan`](Self::plan) completes the settings, and the node is started from the plan.
/// 5. [`record_run`](Self::record_run) and then [`record_secret`](Self::record_secret) write down
///    what the next start needs.
///
/// The state and the secret are written only once the node runs, so that a mistake which fails the
/// start is not remembered. What must hold even after a failure goes through
/// [`amend_state`](Self::amend_state).
#[derive(Debug)]
pub struct DataDir<Settings, Baseline> {
    claim: Claim,
    /// The state as [`record_run`](Self::record_run) will write it.
    pub state: State<Settings, Baseline>,
    stored_secret: Option<ClusterSecret>,
}

impl<Settings: Section, Baseline: Section> DataDir<Settings, Baseline> {
    /// Reads the secret and the state. A folder that has neither is a new node's.
    pub fn load(claim: Claim) -> Result<Self, StoreError> {
        let secret_file: Option<SecretFile> = store::load(&claim.path().join(SECRET_FILE))?;
        let state = State::load(claim.path())?;
        Ok(Self { claim, state, stored_secret: secret_file.map(|file| file.secret) })
    }

    /// The folder's absolute path.
    pub fn path(&self) -> &Path {
        self.claim.path()
    }

    /// The node's key, which is made at the first start.
    pub fn key(&self) -> Result<NodeKey, StoreError> {
        NodeKey::load_or_create(&self.file(KEY_FILE))
    }

    /// The secret of the cluster that the node last ran in.
    pub fn stored_secret(&self) -> Option<&ClusterSecret> {
        self.stored_secret.as_ref()
    }

    /// The secret to run with: the `given` one, or else the stored one, or else that of a new
    /// cluster. If the stored one was lost, a warning ends with the `advice` on how to go back.
    pub fn secret_or_new(&self, given: Option<ClusterSecret>, advice: &str) -> ClusterSecret {
        if let Some(secret) = given.or_else(|| self.stored_secret.clone()) {
            return secret;
        }
        // Only a node that has been in a cluster has a list of peers.
        if self.file(PEERS_FILE).exists() {
            tracing::warn!(
                "{SECRET_FILE} is gone, so this founds a new cluster; to go back, {advice}"
            );
        }
        ClusterSecret::generate()
    }

    /// Opens the membership's store with the peers of the cluster of `secret`. The peers of another
    /// cluster are set aside under its tag, and come back when the node returns to it.
    pub fn open_store(&mut self, secret: &ClusterSecret) -> Result<Store, OpenError> {
        let cluster = cluster_tag(secret);
        let peers = self.file(PEERS_FILE);
        let cannot_move = |cause| OpenError::Io {
            action: format!("move {}", peers.display()),
            path: peers.clone(),
            cause,
        };

        if let Some(owner) = self.owner_of_peers()
            && owner != cluster
        {
            if peers.exists() {
                fs::rename(&peers, self.file_of("peers", &owner)).map_err(cannot_move)?;
            }
            // If this start fails, the stored secret stays the old one. The next start must still
            // know whose peers are in the file.
            self.amend_state(|state| state.peers_of = Some(cluster.clone()))?;
        }

        let set_aside = self.file_of("peers", &cluster);
        if !peers.exists() && set_aside.exists() {
            fs::rename(set_aside, &peers).map_err(cannot_move)?;
        }
        Ok(Store::open(self.path(), RegistryConfig::default())?)
    }

    /// Completes the settings in `options` with the folder's places and with what the last run left.
    pub fn plan(
        &self,
        key: NodeKey,
        secret: ClusterSecret,
        options: OpenOptions,
    ) -> Result<Plan, OpenError> {
        let mut plan = Plan::new(key, secret, options.config);
        plan.claim = Some(self.claim.clone());
        plan.last_port = self.state.last_port;

        // An epoch comes from the clock, and must rise even if the clock was set back.
        let config = &mut plan.config;
        let next_epoch = self.state.epoch.saturating_add(1);
        config.pubsub.min_epoch = config.pubsub.min_epoch.max(next_epoch);

        if config.library_dir.is_none() {
            let library_dir = self.file(LIBRARY_DIR);
            make_library(&library_dir)?;
            config.library_dir = Some(library_dir);
        }
        if config.library.index_dir.is_none() {
            config.library.index_dir = Some(self.file(INDEX_DIR));
        }

        #[cfg(feature = "raft")]
        if let Some(expect) = options.raft_expect {
            config.raft.replica = Some(Replica::new(self.file(RAFT_DIR), expect));
        }
        #[cfg(feature = "raft")]
        if options.follows_catalog {
            let follower = Follower::load(self.file_of("catalog", &cluster_tag(&plan.secret)))?;
            config.library.catalog = follower.catalog();
            config.library.catalog_file = None;
            plan.catalog_follower = Some(follower);
        }
        Ok(plan)
    }

    /// Writes the whole [`state`](Self::state), with the port and the epoch of `node`.
    pub fn record_run(&mut self, node: &Node) -> Result<(), StoreError> {
        self.state.epoch = node.pubsub().epoch();
        self.state.last_port = match node.transport().addr().sockets().first() {
            Some(socket) => socket.port(),
            None => 0,
        };
        self.save_state()
    }

    /// Stores the secret of `node`, and keeps any other that was stored under its cluster's tag.
    ///
    /// This is the last step, so that no crash leaves a secret without the settings that go with
    /// it, such as how far the node may reach.
    pub fn record_secret(self, node: &Node) -> Result<(), StoreError> {
        let secret = node.transport().secret();
        if self.stored_secret() == Some(secret) {
            return Ok(());
        }
        if let Some(old) = self.stored_secret() {
            let backup = self.file_of("secret", &cluster_tag(old));
            store::save(&backup, &SecretFile { secret: old.clone() })?;
            tracing::warn!("this is another cluster; the last one's secret is in {backup:?}");
        }
        store::save(&self.file(SECRET_FILE), &SecretFile { secret: secret.clone() })
    }

    /// Writes the whole [`state`](Self::state) as it is now.
    pub fn save_state(&self) -> Result<(), StoreError> {
        self.state.save(self.path())
    }

    /// Makes one change to the state that holds even if this start fails. Other changes to
    /// [`state`](Self::state) stay unwritten.
    pub fn amend_state(
        &mut self,
        change: impl Fn(&mut State<Settings, Baseline>),
    ) -> Result<(), StoreError> {
        change(&mut self.state);
        State::amend(self.path(), change)
    }

    /// The tag of the cluster whose peers are in `peers.json`, if the node has been in one.
    fn owner_of_peers(&self) -> Option<String> {
        match &self.state.peers_of {
            Some(tag) => Some(tag.clone()),
            None => self.stored_secret().map(cluster_tag),
        }
    }

    fn file(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// The file of this `kind` that belongs to the cluster with this `tag`.
    fn file_of(&self, kind: &str, tag: &str) -> PathBuf {
        self.file(&format!("{kind}.{tag}.json"))
    }
}

/// Makes the library's folder if it is not there.
pub fn make_library(path: &Path) -> Result<(), OpenError> {
    make_folder(path).map_err(|cause| OpenError::Io {
        action: format!("use {} as the library", path.display()),
        path: path.to_owned(),
        cause,
    })
}

/// Eight hex digits that tell one cluster from another, and reveal nothing of its secret.
pub fn cluster_tag(secret: &ClusterSecret) -> String {
    let mac = secret.derive("dunlin 1 cluster tag").mac(&[]);
    format!("{:.8}", hex::encode(&mac))
}
