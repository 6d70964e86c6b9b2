//! What `up` remembers of its settings from one start to the next, and when it writes that down.
//!
//! [`precedence`] decides which value a setting takes. The values are remembered once the node has
//! started, so that a mistake which fails the start is forgotten. Two changes are written down at
//! once instead, because they close the node off and must hold even if the start fails: a narrower
//! network, and a stricter admission.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Mutex,
};

use anyhow::{Result, ensure};
use dunlin::{
    Node,
    identity::{ClusterSecret, store::StoreError},
    internal::{Claim, DataDir, LIBRARY_DIR, Plan, make_library},
    membership::Admission,
    transport::{NetworkMode, Services},
};

use super::{
    cluster::Contacts,
    given::Given,
    node_options,
    precedence::{self, Baseline},
    values::Settings,
};
use crate::usage::Usage;

pub(super) type State = dunlin::internal::State<Settings, Baseline>;

/// The data folder during `up`. Call [`load`](Self::load), [`settle`](Self::settle), and once the
/// node runs, [`record_start`](Self::record_start).
pub(crate) struct Memory {
    dir: DataDir<Settings, Baseline>,
}

/// What `up` is to start.
pub(crate) struct Settled {
    pub(crate) plan: Plan,
    pub(crate) contacts: Contacts,
    pub(crate) control: SocketAddr,
    pub(crate) network: NetworkMode,
    pub(crate) services: Services,
}

impl Memory {
    /// Reads what the last start left, and at once writes down any narrower network in `given`.
    pub(crate) fn load(claim: Claim, given: &Given) -> Result<Self> {
        let mut memory = Self { dir: DataDir::load(claim)? };
        memory.narrow_network(given)?;
        Ok(memory)
    }

    /// Decides the cluster and the settings, and prepares the folder for a node with them.
    pub(crate) fn settle(&mut self, given: &Given) -> Result<Settled> {
        let key = self.dir.key()?;
        let (secret, contacts) = self.settle_cluster(given)?;
        let store = self.dir.open_store(&secret)?;

        let last_library = self.dir.state.settings.library.clone();
        self.settle_settings(given, store.admission())?;
        let settings = &self.dir.state.settings;
        let mut config = node_options::config(settings)?;
        config.store = Some(store);

        // A library that has been used before may be on a disk that is unplugged. It must not be
        // made anew on another disk, so only a folder that is chosen at this start is made.
        if let Some(library) = &settings.library
            && (given.flags.library.is_some() || settings.library != last_library)
        {
            make_library(library)?;
        }

        let network = config.network;
        let services = config.services.clone();
        let plan = self.dir.plan(key, secret, node_options::open_options(settings, config))?;
        Ok(Settled { plan, contacts, control: settings.control_addr(), network, services })
    }

    /// Remembers the settings and the secret with which `node` has started.
    pub(crate) fn record_start(mut self, node: &Node) -> Result<()> {
        self.dir.record_run(node)?;
        // A more open admission takes effect only here, where the start can no longer fail.
        if let Some(mode) = self.dir.state.settings.auth {
            node.membership().admission().set_mode(mode)?;
        }
        Ok(self.dir.record_secret(node)?)
    }

    /// Writes down a narrower network, and forgets the outside servers of the wider one.
    fn narrow_network(&mut self, given: &Given) -> Result<()> {
        let state = &mut self.dir.state;
        let last = state.settings.network.unwrap_or_default();
        let Some(mode) = given.flags.network.or(given.file.network) else { return Ok(()) };
        if mode >= last {
            return Ok(());
        }

        state.settings.network = Some(mode);
        // The file's line must count as unedited at the next start, or it would widen the mode again.
        state.baseline.network = given.own_file.network;

        let before = state.settings.reach.clone();
        state.settings.reach.forget_servers();
        if state.settings.reach != before {
            tracing::warn!(
                "forgetting the servers that were named for {last} mode; the internet mode then uses those of config.toml, or else the public ones"
            );
        }
        Ok(self.dir.save_state()?)
    }

    fn settle_cluster(&self, given: &Given) -> Result<(ClusterSecret, Contacts)> {
        let secret = precedence::secret(given, &self.dir.state.baseline, self.dir.stored_secret());
        let contacts = precedence::contacts(given, secret.as_ref());

        let needs_secret = "a peer admits only those who know its secret; give --secret-file or \
                            DUNLIN_SECRET too, or --join with a ticket";
        ensure!(secret.is_some() || contacts.from_operator.is_empty(), Usage(needs_secret.into()));
        Ok((self.dir.secret_or_new(secret, "give --join"), contacts))
    }

    /// Decides the settings, and at once applies and writes down a stricter admission.
    fn settle_settings(&mut self, given: &Given, admission: &Admission) -> Result<()> {
        let state = &mut self.dir.state;
        let last_mode = admission.policy().mode;
        state.settings = precedence::settings(given, &state.baseline, &state.settings, last_mode);
        state.baseline = state.baseline.next(given);

        if let Some(mode) = state.settings.auth
            && mode < last_mode
        {
            // The file's line must count as unedited at the next start, or it would open the node
            // again.
            self.dir.amend_state(|state| state.baseline.auth = given.own_file.auth)?;
            admission.set_mode(mode)?;
        }
        Ok(())
    }
}

/// Has the next start on `data_dir` take the library's folder that is `current` now.
pub(crate) fn remember_library(
    data_dir: &Path,
    current: impl FnOnce() -> PathBuf,
) -> Result<(), StoreError> {
    // Two switches may end at the same time. Each asks for the folder under this lock, so the last
    // write names the folder that is in use.
    static WRITING: Mutex<()> = Mutex::new(());
    let _writing = WRITING.lock();

    State::amend(data_dir, |state| {
        let library = current();
        // The default folder is not written down, so that it moves with the data folder.
        let is_default = library == data_dir.join(LIBRARY_DIR);
        state.settings.library = if is_default { None } else { Some(library) };
    })
}
