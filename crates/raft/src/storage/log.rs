//! The log and the vote.
//!
//! Entries are read from memory. Every write is synced before it returns, with two exceptions: the
//! commit index is stored only now and then, and a leader with an [`OverlapPermit`] syncs its
//! entries in the background.

use std::{
    collections::BTreeMap,
    fmt,
    ops::{Bound, RangeBounds},
    path::Path,
    sync::{Arc, Mutex, MutexGuard},
};

use openraft::{
    LogId, LogState, RaftLogId, RaftLogReader, RaftTypeConfig, StorageError, Vote,
    entry::RaftPayload,
    storage::{LogFlushed, RaftLogStorage},
};
use redb::{Database, ReadableDatabase, ReadableTable};

use super::{
    disk::{self, Disk, DiskError, LOG, WorkResult},
    overlap::{OverlapPermit, PendingSync},
    snapshot::SnapshotStore,
};
use crate::{identity::cbor, limits::ByteBudget};

// The names of the log's values in the file.
const VOTE: &str = "vote";
const COMMITTED: &str = "committed";
const PURGED: &str = "purged";

/// The most bytes of entries that are sent to a follower at once, unless a single entry is larger.
const MAX_APPEND_BYTES: usize = 512 << 10;

type StorageResult<C, T> = Result<T, StorageError<<C as RaftTypeConfig>::NodeId>>;

/// A durable [`RaftLogStorage`] for any type config, in a redb file. It also holds its entries in
/// memory, so keep it short with snapshots. Clones are cheap.
pub struct LogStore<C: RaftTypeConfig> {
    disk: Disk,
    memory: Arc<Mutex<Memory<C>>>,
    /// If this is set, a purge waits until the snapshot on the disk covers the purged entries.
    snapshots: Option<SnapshotStore>,
    pending_sync: PendingSync,
}

/// What all clones of a log share.
struct Memory<C: RaftTypeConfig> {
    entries: BTreeMap<u64, SizedEntry<C>>,
    purged: Option<LogId<C::NodeId>>,
    committed: Option<LogId<C::NodeId>>,
    /// The value of `committed` that is on the disk.
    persisted_committed: Option<LogId<C::NodeId>>,
    /// The last vote that was saved since the file was opened.
    last_vote: Option<Vote<C::NodeId>>,
    /// The index of the last membership that was appended since the file was opened.
    last_membership_index: Option<u64>,
    permit: Option<OverlapPermit<C>>,
}

struct SizedEntry<C: RaftTypeConfig> {
    entry: C::Entry,
    encoded_len: usize,
}

/// An entry as the file holds it.
struct Row {
    index: u64,
    bytes: Vec<u8>,
}

impl<C: RaftTypeConfig> Memory<C> {
    fn load(database: &Database) -> WorkResult<Self> {
        let mut entries = BTreeMap::new();
        for row in database.begin_read()?.open_table(LOG)?.iter()? {
            let (index, bytes) = row?;
            let entry = cbor::decode(bytes.value())?;
            entries.insert(index.value(), SizedEntry { entry, encoded_len: bytes.value().len() });
        }

        let purged = disk::get(database, PURGED)?;
        let committed = disk::get(database, COMMITTED)?;
        Ok(Self {
            entries,
            purged,
            persisted_committed: committed.clone(),
            committed,
            last_vote: None,
            last_membership_index: None,
            permit: None,
        })
    }

    fn insert(&mut self, entry: C::Entry, encoded_len: usize) {
        let index = entry.get_log_id().index;
        if entry.get_membership().is_some() {
            self.last_membership_index = Some(index);
        }
        self.entries.insert(index, SizedEntry { entry, encoded_len });
    }

    /// Whether new entries may be called durable before they are.
    fn may_overlap(&self) -> bool {
        let Some(permit) = &self.permit else { return false };

        // A permit is made from openraft's metrics, which may be behind. The log sees each vote and
        // each membership first, so it checks that neither has changed since.
        self.last_vote.as_ref() == Some(&permit.vote)
            && self.last_membership_index <= permit.membership_index
    }
}

impl<C: RaftTypeConfig> LogStore<C> {
    /// Opens the file, or makes it with its folders.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self, DiskError> {
        let disk = Disk::open(path.as_ref()).await?;
        Self::on(disk).await
    }

    /// Reads the log from a file that is already open.
    pub(crate) async fn on(disk: Disk) -> Result<Self, DiskError> {
        let memory = disk.run(Memory::load).await?;
        Ok(Self {
            disk,
            memory: Arc::new(Mutex::new(memory)),
            snapshots: None,
            pending_sync: PendingSync::new(),
        })
    }

    /// Makes this log, and the clones made from now on, purge only what `snapshots` has on the
    /// disk.
    pub(crate) fn purge_only_behind(&mut self, snapshots: SnapshotStore) {
        self.snapshots = Some(snapshots);
    }

    /// Allows or forbids syncing in the background. Whoever allows it must make the followers'
    /// answers wait for the [`pending_sync`](Self::pending_sync).
    pub(crate) fn set_overlap_permit(&self, permit: Option<OverlapPermit<C>>) {
        self.memory().permit = permit;
    }

    pub(crate) fn pending_sync(&self) -> &PendingSync {
        &self.pending_sync
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.memory().entries.len()
    }

    /// The encoded size of all entries.
    pub(crate) fn bytes(&self) -> usize {
        self.memory().entries.values().map(|sized| sized.encoded_len).sum()
    }

    /// Notes on the disk how far the log is committed, so that a restart applies that much without
    /// waiting for a leader.
    pub(crate) async fn persist_committed(&self) -> Result<(), DiskError> {
        let Some(committed) = self.memory().committed.clone() else { return Ok(()) };
        if self.memory().persisted_committed.as_ref() == Some(&committed) {
            return Ok(());
        }

        self.disk.save(COMMITTED, committed.clone()).await?;
        self.memory().persisted_committed = Some(committed);
        Ok(())
    }

    fn memory(&self) -> MutexGuard<'_, Memory<C>> {
        self.memory.lock().expect("no holder panics")
    }
}

impl<C: RaftTypeConfig<Entry: Clone>> RaftLogReader<C> for LogStore<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(
        &mut self,
        range: R,
    ) -> StorageResult<C, Vec<C::Entry>> {
        // A map panics at a range that ends before it starts, so the end is checked in the loop.
        let from_start = (range.start_bound(), Bound::Unbounded);

        let mut entries = Vec::new();
        for (index, sized) in self.memory().entries.range(from_start) {
            if !range.contains(index) {
                break;
            }
            entries.push(sized.entry.clone());
        }
        Ok(entries)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> StorageResult<C, Vec<C::Entry>> {
        let mut entries = Vec::new();
        let mut budget = ByteBudget::new(MAX_APPEND_BYTES);
        for (_, sized) in self.memory().entries.range(start..end.max(start)) {
            if !budget.fits(sized.encoded_len) {
                break;
            }
            entries.push(sized.entry.clone());
        }
        Ok(entries)
    }
}

impl<C: RaftTypeConfig<Entry: Clone>> RaftLogStorage<C> for LogStore<C> {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> StorageResult<C, LogState<C>> {
        let memory = self.memory();
        let last_log_id = match memory.entries.last_key_value() {
            Some((_, last)) => Some(last.entry.get_log_id().clone()),
            None => memory.purged.clone(),
        };
        Ok(LogState { last_purged_log_id: memory.purged.clone(), last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> StorageResult<C, ()> {
        // openraft needs votes and entries to reach the disk in the order in which it wrote them.
        // That is why this, `append` and `truncate` first wait for the sync in the background.
        self.pending_sync.wait().await?;

        self.memory().last_vote = Some(vote.clone());
        self.disk.save(VOTE, vote.clone()).await?;
        Ok(())
    }

    async fn read_vote(&mut self) -> StorageResult<C, Option<Vote<C::NodeId>>> {
        Ok(self.disk.load(VOTE).await?)
    }

    async fn save_committed(&mut self, last: Option<LogId<C::NodeId>>) -> StorageResult<C, ()> {
        // To store this would cost each commit another sync. `persist_committed` stores it later.
        self.memory().committed = last;
        Ok(())
    }

    async fn read_committed(&mut self) -> StorageResult<C, Option<LogId<C::NodeId>>> {
        Ok(self.memory().committed.clone())
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<C>) -> StorageResult<C, ()>
    where
        I: IntoIterator<Item = C::Entry> + Send,
    {
        self.pending_sync.wait().await?;

        let mut rows = Vec::new();
        for entry in entries {
            let row = Row { index: entry.get_log_id().index, bytes: cbor::encode(&entry) };
            self.memory().insert(entry, row.bytes.len());
            rows.push(row);
        }

        // The permit is checked after the inserts, since a membership among them makes it lapse.
        let may_overlap = self.memory().may_overlap();
        let first_index = rows.first().map(|row| row.index);
        let write = write_rows(self.disk.clone(), rows);
        match first_index {
            Some(first_index) if may_overlap => self.pending_sync.spawn(first_index, write),
            _ => write.await?,
        }

        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId<C::NodeId>) -> StorageResult<C, ()> {
        self.pending_sync.wait().await?;

        self.memory().entries.split_off(&first.index);
        let write = self.disk.write(move |transaction| {
            transaction.open_table(LOG)?.retain_in(first.index.., |_, _| false)?;
            Ok(())
        });
        Ok(write.await?)
    }

    async fn purge(&mut self, last: LogId<C::NodeId>) -> StorageResult<C, ()> {
        // openraft purges as soon as it has begun to install a snapshot. A crash before that is
        // durable would leave neither the entries nor the snapshot.
        if let Some(snapshots) = &self.snapshots {
            snapshots.wait_until_covers(last.index).await?;
        }

        self.memory().entries.retain(|index, _| *index > last.index);
        self.memory().purged = Some(last.clone());
        let write = self.disk.write(move |transaction| {
            transaction.open_table(LOG)?.retain_in(..=last.index, |_, _| false)?;
            disk::set(transaction, PURGED, &last)
        });
        Ok(write.await?)
    }
}

async fn write_rows(disk: Disk, rows: Vec<Row>) -> Result<(), DiskError> {
    disk.write(move |transaction| {
        let mut log = transaction.open_table(LOG)?;
        for row in &rows {
            log.insert(row.index, row.bytes.as_slice())?;
        }
        Ok(())
    })
    .await
}

impl<C: RaftTypeConfig> Clone for LogStore<C> {
    fn clone(&self) -> Self {
        Self {
            disk: self.disk.clone(),
            memory: self.memory.clone(),
            snapshots: self.snapshots.clone(),
            pending_sync: self.pending_sync.clone(),
        }
    }
}

impl<C: RaftTypeConfig> fmt::Debug for LogStore<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LogStore").field(&self.disk).finish()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use openraft::{
        Entry, EntryPayload,
        storage::RaftLogStorageExt,
        testing::{blank_ent, log_id},
    };

    use super::*;
    use crate::kv::TypeConfig;

    /// Appends an entry, and returns whether the append returned before its sync. The test has one
    /// thread, so a sync in the background cannot end before this has looked.
    async fn returns_early(log: &mut LogStore<TypeConfig>, entry: Entry<TypeConfig>) -> bool {
        log.blocking_append([entry]).await.unwrap();
        log.pending_sync.wait().now_or_never().is_none()
    }

    #[tokio::test]
    async fn an_append_returns_before_its_sync_only_while_the_permit_holds() {
        let dir = tempfile::tempdir().unwrap();
        let mut log = LogStore::open(dir.path().join("raft.redb")).await.unwrap();
        let vote = Vote::new_committed(1, 1);
        log.save_vote(&vote).await.unwrap();
        assert!(!returns_early(&mut log, blank_ent(1, 1, 0)).await);

        log.set_overlap_permit(Some(OverlapPermit { vote, membership_index: None }));
        assert!(returns_early(&mut log, blank_ent(1, 1, 1)).await);
        assert!(log.pending_sync.wait_through(0).now_or_never().is_some());
        assert!(log.pending_sync.wait_through(1).now_or_never().is_none());

        // A new membership makes the permit lapse.
        let membership = Entry {
            log_id: log_id(1, 1, 2),
            payload: EntryPayload::Membership(Default::default()),
        };
        assert!(!returns_early(&mut log, membership).await);
        assert!(!returns_early(&mut log, blank_ent(1, 1, 3)).await);

        log.set_overlap_permit(Some(OverlapPermit { vote, membership_index: Some(2) }));
        assert!(returns_early(&mut log, blank_ent(1, 1, 4)).await);

        // So does a new vote.
        log.save_vote(&Vote::new_committed(2, 2)).await.unwrap();
        assert!(!returns_early(&mut log, blank_ent(2, 2, 5)).await);
    }
}
