//! The log and the vote. Both are read from memory, and synced before a write returns, but for
//! a leader's own entries while it has a [`Permit`].

use std::{
    collections::BTreeMap,
    fmt,
    ops::RangeBounds,
    path::Path,
    sync::{Arc, Mutex, MutexGuard},
};

use openraft::{
    LogId, LogState, RaftLogId, RaftLogReader, RaftTypeConfig, StorageError, Vote,
    entry::RaftPayload,
    storage::{LogFlushed, RaftLogStorage},
};
use redb::{ReadableDatabase, ReadableTable};

use super::{
    Disk, DiskError, Permit, Snapshots, Unsynced,
    disk::{self, LOG},
};
use crate::identity::cbor;

const VOTE: &str = "vote";
const COMMITTED: &str = "committed";
const PURGED: &str = "purged";
/// What is sent to a follower at once, unless one entry is larger.
const MAX_BATCH_BYTES: usize = 512 << 10;

type Stored<C, T> = Result<T, StorageError<<C as RaftTypeConfig>::NodeId>>;

struct Memory<C: RaftTypeConfig> {
    /// Each with its encoded length.
    entries: BTreeMap<u64, (C::Entry, usize)>,
    purged: Option<LogId<C::NodeId>>,
    committed: Option<LogId<C::NodeId>>,
    /// What the disk says of that.
    kept_committed: Option<LogId<C::NodeId>>,
    /// The last vote of this run, and the index of its last change of the members.
    vote: Option<Vote<C::NodeId>>,
    membership: Option<u64>,
    permit: Option<Permit<C>>,
}

impl<C: RaftTypeConfig> Memory<C> {
    fn may_overlap(&self) -> bool {
        self.permit.as_ref().is_some_and(|permit| {
            self.vote.as_ref() == Some(&permit.vote) && self.membership <= permit.membership
        })
    }
}

/// A durable [`RaftLogStorage`] for any type config, in a redb file. It also holds its entries in
/// memory, so keep it short with snapshots. Clones are cheap.
pub struct LogStore<C: RaftTypeConfig> {
    disk: Disk,
    memory: Arc<Mutex<Memory<C>>>,
    /// If it has them, it purges nothing that they lack.
    pub(crate) snapshots: Option<Snapshots>,
    pub(crate) unsynced: Unsynced,
}

impl<C: RaftTypeConfig> LogStore<C> {
    /// Opens the file, or makes it with its folders.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self, DiskError> {
        Self::on(Disk::open(path.as_ref()).await?).await
    }

    pub(crate) async fn on(disk: Disk) -> Result<Self, DiskError> {
        let memory = disk.run(|database| {
            let mut entries = BTreeMap::new();
            for row in database.begin_read()?.open_table(LOG)?.iter()? {
                let (index, bytes) = row?;
                entries.insert(index.value(), (cbor::decode(bytes.value())?, bytes.value().len()));
            }
            let (purged, committed) =
                (disk::get(database, PURGED)?, disk::get(database, COMMITTED)?);
            let (kept_committed, vote, membership, permit) = (committed.clone(), None, None, None);
            Ok(Memory { entries, purged, committed, kept_committed, vote, membership, permit })
        });
        let memory = Arc::new(Mutex::new(memory.await?));
        Ok(Self { memory, disk, snapshots: None, unsynced: Unsynced::new() })
    }

    /// With a permit, every answer to an append must wait for [`unsynced`](Self::unsynced).
    pub(crate) fn permit(&self, permit: Option<Permit<C>>) {
        self.memory().permit = permit;
    }

    /// How many entries it has, and their bytes.
    pub(crate) fn size(&self) -> (usize, usize) {
        let memory = self.memory();
        (memory.entries.len(), memory.entries.values().map(|(_, len)| len).sum())
    }

    /// Notes on the disk how far the log is committed, so that a start applies that much without
    /// waiting for a leader. To do so with each commit would cost a sync.
    pub(crate) async fn keep_committed(&self) -> Result<(), DiskError> {
        let committed = self.memory().committed.clone();
        if let Some(last) =
            committed.filter(|last| self.memory().kept_committed.as_ref() != Some(last))
        {
            self.disk.save(COMMITTED, last.clone()).await?;
            self.memory().kept_committed = Some(last);
        }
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
    ) -> Stored<C, Vec<C::Entry>> {
        let memory = self.memory();
        // A map panics at a range that ends before it starts.
        let from = memory.entries.range((range.start_bound(), std::ops::Bound::Unbounded));
        Ok(from
            .take_while(|(index, _)| range.contains(*index))
            .map(|(_, (entry, _))| entry.clone())
            .collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<C, Vec<C::Entry>> {
        let (memory, mut total) = (self.memory(), 0);
        let batch = memory.entries.range(start..end.max(start)).take_while(|(_, (_, len))| {
            total += len;
            total <= MAX_BATCH_BYTES || total == *len
        });
        Ok(batch.map(|(_, (entry, _))| entry.clone()).collect())
    }
}

impl<C: RaftTypeConfig<Entry: Clone>> RaftLogStorage<C> for LogStore<C> {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<C, LogState<C>> {
        let Memory { entries, purged, .. } = &*self.memory();
        let last = entries.values().next_back().map(|(entry, _)| entry.get_log_id().clone());
        Ok(LogState { last_purged_log_id: purged.clone(), last_log_id: last.or(purged.clone()) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> Stored<C, ()> {
        self.unsynced.ends().await?;
        self.memory().vote = Some(vote.clone());
        Ok(self.disk.save(VOTE, vote.clone()).await?)
    }

    async fn read_vote(&mut self) -> Stored<C, Option<Vote<C::NodeId>>> {
        Ok(self.disk.load(VOTE).await?)
    }

    async fn save_committed(&mut self, last: Option<LogId<C::NodeId>>) -> Stored<C, ()> {
        self.memory().committed = last;
        Ok(())
    }

    async fn read_committed(&mut self) -> Stored<C, Option<LogId<C::NodeId>>> {
        Ok(self.memory().committed.clone())
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<C>) -> Stored<C, ()>
    where
        I: IntoIterator<Item = C::Entry> + Send,
    {
        self.unsynced.ends().await?;
        let mut rows = Vec::new();
        for entry in entries {
            let (index, bytes, mut memory) =
                (entry.get_log_id().index, cbor::encode(&entry), self.memory());
            memory.membership = entry.get_membership().map(|_| index).or(memory.membership);
            memory.entries.insert(index, (entry, bytes.len()));
            rows.push((index, bytes));
        }
        let first = rows.first().map(|(index, _)| *index).filter(|_| self.memory().may_overlap());
        let written = write_rows(self.disk.clone(), rows);
        match first {
            Some(first) => self.unsynced.begin(first, written),
            None => written.await?,
        }
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId<C::NodeId>) -> Stored<C, ()> {
        self.unsynced.ends().await?;
        self.memory().entries.split_off(&first.index);
        Ok(self
            .disk
            .write(move |change| {
                Ok(change.open_table(LOG)?.retain_in(first.index.., |_, _| false)?)
            })
            .await?)
    }

    async fn purge(&mut self, last: LogId<C::NodeId>) -> Stored<C, ()> {
        // openraft purges as soon as it has begun to install a snapshot, not once that is durable.
        if let Some(snapshots) = &self.snapshots {
            snapshots.covers(last.index).await?;
        }
        self.memory().entries.retain(|index, _| *index > last.index);
        self.memory().purged = Some(last.clone());
        let purged = self.disk.write(move |change| {
            change.open_table(LOG)?.retain_in(..=last.index, |_, _| false)?;
            disk::set(change, PURGED, &last)
        });
        Ok(purged.await?)
    }
}

async fn write_rows(disk: Disk, rows: Vec<(u64, Vec<u8>)>) -> Result<(), DiskError> {
    let write = disk.write(move |change| {
        let mut log = change.open_table(LOG)?;
        Ok(rows.iter().try_for_each(|(index, bytes)| log.insert(index, &**bytes).map(drop))?)
    });
    write.await
}

impl<C: RaftTypeConfig> Clone for LogStore<C> {
    fn clone(&self) -> Self {
        Self {
            disk: self.disk.clone(),
            memory: self.memory.clone(),
            snapshots: self.snapshots.clone(),
            unsynced: self.unsynced.clone(),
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
    use openraft::{storage::RaftLogStorageExt, testing::blank_ent};

    use super::*;
    use crate::kv::Types;

    /// It has one thread, so no write that was left to a task ends before the test waits for it.
    #[tokio::test]
    async fn an_append_returns_before_its_sync_only_while_the_permit_holds() {
        let dir = tempfile::tempdir().unwrap();
        let mut log = LogStore::<Types>::open(dir.path().join("raft.redb")).await.unwrap();
        let vote = Vote::new_committed(1, 1);
        log.save_vote(&vote).await.unwrap();
        let is_early = async |log: &mut LogStore<Types>, entry| {
            log.blocking_append([entry]).await.unwrap();
            log.unsynced.ends().now_or_never().is_none()
        };
        assert!(!is_early(&mut log, blank_ent(1, 1, 0)).await);
        log.permit(Some(Permit { vote, membership: None }));
        assert!(is_early(&mut log, blank_ent(1, 1, 1)).await);
        assert!(log.unsynced.passes(0).now_or_never().is_some());
        assert!(log.unsynced.passes(1).now_or_never().is_none());

        let alone = openraft::Entry {
            log_id: openraft::testing::log_id(1, 1, 2),
            payload: openraft::EntryPayload::Membership(Default::default()),
        };
        assert!(!is_early(&mut log, alone).await);
        assert!(!is_early(&mut log, blank_ent(1, 1, 3)).await);
        log.permit(Some(Permit { vote, membership: Some(2) }));
        assert!(is_early(&mut log, blank_ent(1, 1, 4)).await);
        log.save_vote(&Vote::new_committed(2, 2)).await.unwrap();
        assert!(!is_early(&mut log, blank_ent(2, 2, 5)).await);
    }
}
