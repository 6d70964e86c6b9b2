//! The redb file, and the small values in it.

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

const VERSION: u32 = 1;
/// The log and the state are in memory anyway.
const CACHE_BYTES: usize = 4 << 20;

const VALUES: TableDefinition<&str, &[u8]> = TableDefinition::new("values");
/// The entries by their index.
pub(super) const LOG: TableDefinition<u64, &[u8]> = TableDefinition::new("log");
/// The pieces of snapshots, by their generation and their number.
pub(super) const PIECES: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("snapshot");

pub(super) type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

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

#[derive(Debug, Clone)]
pub(crate) struct Disk {
    path: Arc<Path>,
    database: Arc<Database>,
}

impl Disk {
    pub(crate) async fn open(path: &Path) -> Result<Self, DiskError> {
        let path = Arc::<Path>::from(path);
        blocking(path.clone(), move || {
            if !path.try_exists()? {
                create(&path)?;
            }
            // By itself redb checks no checksum after a clean stop.
            let mut builder = Database::builder();
            let database = builder
                .set_cache_size(CACHE_BYTES)
                .set_check_integrity_on_open(true)
                .open(&path)?;
            let version: u32 = get(&database, "version")?.ok_or("it has no version")?;
            if version > VERSION {
                return Err(format!("its version {version} is of a later release").into());
            }
            Ok(Self { path, database: database.into() })
        })
        .await
    }

    pub(crate) async fn load<T: DeserializeOwned + Send + 'static>(
        &self,
        name: &'static str,
    ) -> Result<Option<T>, DiskError> {
        self.run(move |database| get(database, name)).await
    }

    pub(crate) async fn save<T: Serialize + Send + 'static>(
        &self,
        name: &'static str,
        value: T,
    ) -> Result<(), DiskError> {
        self.write(move |change| set(change, name, &value)).await
    }

    /// Makes one change, and syncs it.
    pub(super) async fn write(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Fallible<()> + Send + 'static,
    ) -> Result<(), DiskError> {
        self.run(|database| {
            let change = database.begin_write()?;
            work(&change)?;
            Ok(change.commit()?)
        })
        .await
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Fallible<T> + Send + 'static,
    ) -> Result<T, DiskError> {
        let database = self.database.clone();
        blocking(self.path.clone(), move || work(&database)).await
    }
}

/// It gets its name once it is whole, since redb refuses a file that it was stopped from making.
fn create(path: &Path) -> Fallible<()> {
    path.parent().map(fs::create_dir_all).transpose()?;
    let scratch = path.with_added_extension("new");
    fs::File::create(&scratch)?;
    let database = Database::create(&scratch)?;
    let change = database.begin_write()?;
    change.open_table(LOG)?;
    change.open_table(PIECES)?;
    set(&change, "version", &VERSION)?;
    change.commit()?;
    drop(database);
    fs::rename(scratch, path)?;
    // Or a power cut could take the file's name. Not every system can sync a folder.
    path.parent().map(|folder| fs::File::open(folder)?.sync_all());
    Ok(())
}

pub(super) fn get<T: DeserializeOwned>(database: &Database, name: &str) -> Fallible<Option<T>> {
    let value = database.begin_read()?.open_table(VALUES)?.get_owned(name)?;
    Ok(value.map(|value| cbor::decode(value.value())).transpose()?)
}

pub(super) fn set(change: &WriteTransaction, name: &str, value: &impl Serialize) -> Fallible<()> {
    change.open_table(VALUES)?.insert(name, &*cbor::encode(value))?;
    Ok(())
}

/// redb may panic on a damaged file, which is then an error like any other.
async fn blocking<T: Send + 'static>(
    path: Arc<Path>,
    work: impl FnOnce() -> Fallible<T> + Send + 'static,
) -> Result<T, DiskError> {
    let result = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    result.map_err(|cause| DiskError { path: path.to_path_buf(), cause: cause.to_string() })
}
