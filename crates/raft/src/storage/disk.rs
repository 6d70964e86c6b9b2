//! The redb file, and the small named values in it.
//!
//! redb blocks, so all work on the file runs on tokio's blocking threads.

use std::{
    error::Error,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use openraft::{AnyError, NodeId, StorageError, StorageIOError};
use redb::{Database, ReadableDatabase, TableDefinition, WriteTransaction};
use serde::{Serialize, de::DeserializeOwned};

use crate::identity::cbor;

/// The version of the file's layout. A file with a higher one is refused.
const VERSION: u32 = 1;
/// The name of the value that holds the file's version.
const VERSION_NAME: &str = "version";
/// The size of redb's cache. It is small, since the log and the state are in memory anyway.
const CACHE_BYTES: usize = 4 << 20;

/// Small values in CBOR, by their names.
const VALUES: TableDefinition<&str, &[u8]> = TableDefinition::new("values");
/// The log's entries in CBOR, by their indexes.
pub(super) const LOG: TableDefinition<u64, &[u8]> = TableDefinition::new("log");
/// The pieces of snapshots, by their generation and their number.
pub(super) const PIECES: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("snapshot");

/// The result of work on the file. [`Disk`] adds the path to an error, and makes it a
/// [`DiskError`].
pub(super) type WorkResult<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// A Raft file cannot be read or written.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("cannot use the Raft store {}: {cause}", path.display())]
#[non_exhaustive]
pub struct DiskError {
    /// The file.
    pub path: PathBuf,
    cause: String,
}

impl<Id: NodeId> From<DiskError> for StorageError<Id> {
    fn from(error: DiskError) -> Self {
        StorageIOError::write(AnyError::new(&error)).into()
    }
}

/// An open file. Clones share it, and it closes when the last is dropped.
#[derive(Debug, Clone)]
pub(crate) struct Disk {
    path: Arc<Path>,
    database: Arc<Database>,
}

impl Disk {
    /// Opens and checks the file, or makes it with its folders.
    pub(crate) async fn open(path: &Path) -> Result<Self, DiskError> {
        let path = Arc::<Path>::from(path);
        run_blocking(path.clone(), move || {
            if !path.try_exists()? {
                create(&path)?;
            }

            let database = Database::builder()
                .set_cache_size(CACHE_BYTES)
                // By itself redb verifies no checksum after a clean stop, and would miss damage.
                .set_check_integrity_on_open(true)
                .open(&path)?;

            let version: u32 = get(&database, VERSION_NAME)?.ok_or("it has no version")?;
            if version > VERSION {
                return Err(format!("its version {version} is of a later release").into());
            }
            Ok(Self { path, database: Arc::new(database) })
        })
        .await
    }

    /// Reads a named value.
    pub(crate) async fn load<T: DeserializeOwned + Send + 'static>(
        &self,
        name: &'static str,
    ) -> Result<Option<T>, DiskError> {
        self.run(move |database| get(database, name)).await
    }

    /// Writes a named value, and syncs it.
    pub(crate) async fn save<T: Serialize + Send + 'static>(
        &self,
        name: &'static str,
        value: T,
    ) -> Result<(), DiskError> {
        self.write(move |transaction| set(transaction, name, &value)).await
    }

    /// Runs `work` in one transaction, and syncs it.
    pub(super) async fn write(
        &self,
        work: impl FnOnce(&WriteTransaction) -> WorkResult<()> + Send + 'static,
    ) -> Result<(), DiskError> {
        self.run(|database| {
            let transaction = database.begin_write()?;
            work(&transaction)?;
            transaction.commit()?;
            Ok(())
        })
        .await
    }

    /// Runs `work` on a blocking thread. Besides I/O, this serves to encode and hash snapshots.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> WorkResult<T> + Send + 'static,
    ) -> Result<T, DiskError> {
        let database = self.database.clone();
        run_blocking(self.path.clone(), move || work(&database)).await
    }
}

/// Reads a named value, on a blocking thread.
pub(super) fn get<T: DeserializeOwned>(database: &Database, name: &str) -> WorkResult<Option<T>> {
    let values = database.begin_read()?.open_table(VALUES)?;
    match values.get_owned(name)? {
        Some(bytes) => Ok(Some(cbor::decode(bytes.value())?)),
        None => Ok(None),
    }
}

/// Writes a named value as part of a transaction.
pub(super) fn set(
    transaction: &WriteTransaction,
    name: &str,
    value: &impl Serialize,
) -> WorkResult<()> {
    transaction.open_table(VALUES)?.insert(name, cbor::encode(value).as_slice())?;
    Ok(())
}

/// Makes an empty file.
fn create(path: &Path) -> WorkResult<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }

    // redb refuses a file whose making was interrupted, so the file gets its name only once it is
    // whole. Creating the scratch file first empties whatever an earlier attempt has left.
    let scratch = path.with_added_extension("new");
    fs::File::create(&scratch)?;
    let database = Database::create(&scratch)?;

    // A read fails on a table that does not exist, and opening one for writing makes it.
    let transaction = database.begin_write()?;
    transaction.open_table(LOG)?;
    transaction.open_table(PIECES)?;
    set(&transaction, VERSION_NAME, &VERSION)?;
    transaction.commit()?;
    drop(database);

    fs::rename(scratch, path)?;
    // Until the folder is synced, a power cut could undo the rename. Not every system can sync a
    // folder, so a failure is ignored.
    if let Some(folder) = path.parent()
        && let Ok(folder) = fs::File::open(folder)
    {
        folder.sync_all().ok();
    }
    Ok(())
}

async fn run_blocking<T: Send + 'static>(
    path: Arc<Path>,
    work: impl FnOnce() -> WorkResult<T> + Send + 'static,
) -> Result<T, DiskError> {
    let cause = match tokio::task::spawn_blocking(work).await {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error.to_string(),
        // redb may panic on a damaged file, and that is reported like any other error.
        Err(panic) => panic.to_string(),
    };
    Err(DiskError { path: path.to_path_buf(), cause })
}
