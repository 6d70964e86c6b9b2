//! `state.json`: what a node carries from one run to the next, beside its key and its secret.

use std::path::Path;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::identity::{
    internal::store::{self, Stored},
    store::StoreError,
};

/// The name of the file in the data folder.
pub const STATE_FILE: &str = "state.json";

/// A part of the file that belongs to the `dunlin` command.
pub trait Section: Default + Serialize + DeserializeOwned {}

impl<T: Default + Serialize + DeserializeOwned> Section for T {}

/// A [`Section`] as any other program holds it: unread, and written back with the same content.
pub(crate) type Unread = serde_json::Map<String, serde_json::Value>;

/// The content of the file. Its type parameters are those of the command's two [`Section`]s.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, bound = "Settings: Section, Baseline: Section")]
pub struct State<Settings, Baseline> {
    /// The settings that `dunlin up` last started with.
    pub settings: Settings,
    /// What `config.toml` said at that start.
    #[serde(rename = "standing")]
    pub baseline: Baseline,
    /// The UDP port of the last run, or 0 before the first.
    pub(crate) last_port: u16,
    /// The broadcast's epoch in the last run.
    pub(crate) epoch: u64,
    /// The tag of the cluster that `peers.json` belongs to. Until a start has asked for another
    /// cluster this is `None`, and the peers are those of the stored secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) peers_of: Option<String>,
}

impl<Settings: Section, Baseline: Section> Stored for State<Settings, Baseline> {
    const VERSION: u32 = 1;
}

impl<Settings: Section, Baseline: Section> State<Settings, Baseline> {
    pub(crate) fn load(dir: &Path) -> Result<Self, StoreError> {
        let stored = store::load(&dir.join(STATE_FILE))?;
        Ok(stored.unwrap_or_default())
    }

    pub(crate) fn save(&self, dir: &Path) -> Result<(), StoreError> {
        store::save(&dir.join(STATE_FILE), self)
    }

    /// Makes one change to the file in `dir`, and leaves the rest as it is on the disk.
    pub fn amend(dir: &Path, change: impl FnOnce(&mut Self)) -> Result<(), StoreError> {
        let mut state = Self::load(dir)?;
        change(&mut state);
        state.save(dir)
    }
}
