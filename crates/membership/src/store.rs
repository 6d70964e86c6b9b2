//! What a node keeps about its peers from one run to the next.

use std::{
    error::Error,
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::{
    Admission, Registry, RegistryConfig,
    identity::{cbor, internal::store, store::StoreError},
    proto::SavedScores,
    registry::unix_time,
};

/// The format of `scores.cbor` and of `peers.json`.
const VERSION: u32 = 1;

/// What every later format has.
#[derive(Deserialize)]
pub(crate) struct Header {
    version: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct ScoreFile {
    version: u32,
    /// In Unix seconds.
    saved_at: u64,
    scores: SavedScores,
}

/// The registry, the admission and the scores of one node. Clones share them.
#[derive(Debug, Clone)]
pub struct Store {
    registry: Registry,
    admission: Admission,
    scores_path: Option<PathBuf>,
    scores: Option<ScoreFile>,
}

impl Store {
    /// A store that is forgotten with the process.
    pub fn in_memory(config: RegistryConfig) -> Self {
        Self::with(Admission::default(), config)
    }

    /// Reads `peers.json`, `scores.cbor` and `admission.json` in `dir`, and writes them from now
    /// on. It blocks. If either of the first two is damaged, it is set aside with a warning.
    pub fn open(dir: &Path, config: RegistryConfig) -> Result<Self, StoreError> {
        fs::create_dir_all(dir).map_err(|cause| StoreError::Io { path: dir.to_owned(), cause })?;
        let mut store = Self::with(Admission::open(dir.join("admission.json"))?, config);
        store.registry.attach(dir.join("peers.json"))?;
        let path = &*store.scores_path.insert(dir.join("scores.cbor"));
        let header = |bytes: &[u8]| cbor::decode(bytes).ok();
        store.scores = load_or_set_aside(path, header, |bytes| Ok(cbor::decode(bytes)?))?;
        Ok(store)
    }

    /// The registry.
    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// The admission.
    pub fn admission(&self) -> &Admission {
        &self.admission
    }

    /// The scores of the last run, and their age.
    pub(crate) fn take_scores(&mut self) -> Option<(SavedScores, Duration)> {
        let ScoreFile { saved_at, scores, .. } = self.scores.take()?;
        Some((scores, unix_time().saturating_sub(Duration::from_secs(saved_at))))
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.scores_path.is_some()
    }

    /// Writes the registry and these scores. It blocks, and logs a failure.
    pub(crate) fn save(&self, scores: Option<SavedScores>) {
        if let Err(error) = self.registry.flush() {
            tracing::warn!("cannot remember the peers: {error}");
        }
        let Some((path, scores)) = self.scores_path.as_ref().zip(scores) else { return };
        let file = ScoreFile { version: VERSION, saved_at: unix_time().as_secs(), scores };
        if let Err(error) = store::replace(path, &cbor::encode(&file)) {
            tracing::warn!("cannot write {}: {error}", path.display());
        }
    }

    fn with(admission: Admission, config: RegistryConfig) -> Self {
        let registry = Registry::new(config, admission.clone());
        Self { registry, admission, scores_path: None, scores: None }
    }
}

/// Reads a file that the node can do without. One that `parse` refuses gets a new name, unless its
/// `header` says that a later release wrote it.
pub(crate) fn load_or_set_aside<T>(
    path: &Path,
    header: impl FnOnce(&[u8]) -> Option<Header>,
    parse: impl FnOnce(&[u8]) -> Result<T, Box<dyn Error>>,
) -> Result<Option<T>, StoreError> {
    let failed = |cause| StoreError::Io { path: path.to_owned(), cause };
    let bytes = match fs::read(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        read => read.map_err(failed)?,
    };
    if let Some(Header { version }) = header(&bytes).filter(|header| header.version > VERSION) {
        return Err(StoreError::TooNew { path: path.to_owned(), version });
    }
    let reason = match parse(&bytes) {
        Ok(value) => return Ok(Some(value)),
        Err(reason) => reason,
    };
    let mut names = (1..).map(|number: u64| path.with_added_extension(format!("damaged-{number}")));
    let aside = names.find(|name| !name.exists()).expect("some number is free");
    fs::rename(path, &aside).map_err(failed)?;
    tracing::warn!("cannot read {} ({reason}); it is kept as {}", path.display(), aside.display());
    Ok(None)
}
