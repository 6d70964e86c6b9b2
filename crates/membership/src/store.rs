//! What a node keeps about its peers from one run to the next.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::{
    Admission, Registry, RegistryConfig,
    clock::unix_time,
    identity::{cbor, internal::store, store::StoreError},
    optional_file::{VERSION, load_or_set_aside},
    score::SavedScores,
};

const ADMISSION_FILE: &str = "admission.json";
const PEERS_FILE: &str = "peers.json";
const SCORES_FILE: &str = "scores.cbor";

/// The content of `scores.cbor`.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct ScoreFile {
    version: u32,
    /// When the file was written, in Unix seconds. The scores go on decaying from then.
    saved_at: u64,
    scores: SavedScores,
}

/// The registry, the admission and the scores of one node. Clones share them.
#[derive(Debug, Clone)]
pub struct Store {
    registry: Registry,
    admission: Admission,
    /// `None` for a store in memory.
    scores_path: Option<PathBuf>,
    /// The scores of the last run, until the protocol takes them over.
    loaded_scores: Option<ScoreFile>,
}

impl Store {
    /// A store that is forgotten when the process ends.
    pub fn in_memory(config: RegistryConfig) -> Self {
        let admission = Admission::default();
        let registry = Registry::in_memory(config, admission.clone());
        Self { registry, admission, scores_path: None, loaded_scores: None }
    }

    /// Reads `peers.json`, `scores.cbor` and `admission.json` in `dir`, and writes later changes
    /// there. It blocks. If either of the first two is damaged, it is set aside with a warning.
    pub fn open(dir: &Path, config: RegistryConfig) -> Result<Self, StoreError> {
        fs::create_dir_all(dir).map_err(|cause| StoreError::Io { path: dir.to_owned(), cause })?;

        // The admission comes first, because the registry tells it which peers the operator added.
        let admission = Admission::open(dir.join(ADMISSION_FILE))?;
        let registry = Registry::open(dir.join(PEERS_FILE), config, admission.clone())?;

        let scores_path = dir.join(SCORES_FILE);
        let loaded_scores = load_or_set_aside(
            &scores_path,
            |bytes| cbor::decode(bytes).ok(),
            |bytes| Ok(cbor::decode(bytes)?),
        )?;

        Ok(Self { registry, admission, scores_path: Some(scores_path), loaded_scores })
    }

    /// The peers that the node knows.
    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// The rules for whom the node deals with.
    pub fn admission(&self) -> &Admission {
        &self.admission
    }

    /// Takes the scores of the last run, with their age.
    pub(crate) fn take_scores(&mut self) -> Option<(SavedScores, Duration)> {
        let file = self.loaded_scores.take()?;
        // The clock may have gone back since the file was written.
        let age = unix_time().saturating_sub(Duration::from_secs(file.saved_at));
        Some((file.scores, age))
    }

    /// Whether the store has files to write.
    pub(crate) fn is_durable(&self) -> bool {
        self.scores_path.is_some()
    }

    /// Writes the registry, if it has changed. It blocks, and logs a failure.
    pub(crate) fn save_registry(&self) {
        if let Err(error) = self.registry.flush() {
            tracing::warn!("cannot remember the peers: {error}");
        }
    }

    /// Writes these scores. It blocks, and logs a failure.
    pub(crate) fn save_scores(&self, scores: SavedScores) {
        let Some(path) = &self.scores_path else { return };
        let file = ScoreFile { version: VERSION, saved_at: unix_time().as_secs(), scores };
        if let Err(error) = store::replace(path, &cbor::encode(&file)) {
            tracing::warn!("cannot write {}: {error}", path.display());
        }
    }
}
