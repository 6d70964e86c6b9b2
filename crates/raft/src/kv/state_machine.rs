//! The [`State`] as openraft drives it.
//!
//! The state lives in memory, so applying an entry touches no disk. After a restart it is read from
//! the last snapshot, and openraft applies the log behind that again.

use bytes::Bytes;
use openraft::{
    Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, StorageError, StoredMembership,
    storage::RaftStateMachine,
};
use tokio::sync::watch;

use super::{
    command::Outcome,
    history::{ChangePage, History},
    snapshot_buffer::SnapshotBuffer,
    state::State,
    type_config::TypeConfig,
};
use crate::{
    identity::cbor,
    ids::{RaftId, RaftNode},
    storage::{Disk, DiskError, SnapshotMeta, SnapshotStore, StoredSnapshot},
};

type StorageResult<T> = Result<T, StorageError<RaftId>>;

/// Clones share the state. openraft writes through one of them, and requests read through others.
#[derive(Debug, Clone)]
pub(crate) struct StateMachine {
    disk: Disk,
    snapshots: SnapshotStore,
    /// A watch channel serves as the lock, and also wakes the watchers that wait for a change.
    applied: watch::Sender<Applied>,
}

/// What the entries so far have led to.
#[derive(Debug, Default)]
struct Applied {
    state: State,
    history: History,
    /// The last entry and the last membership, as a snapshot of this state would name them.
    meta: SnapshotMeta,
}

impl StateMachine {
    /// Starts from the snapshot on the disk, if there is one.
    pub(crate) async fn open(disk: Disk) -> Result<Self, DiskError> {
        let snapshots = SnapshotStore::open(disk.clone()).await?;
        let applied = match snapshots.current()? {
            Some(snapshot) => Applied::decode(&disk, snapshot).await?,
            None => Applied::default(),
        };
        Ok(Self { disk, snapshots, applied: watch::Sender::new(applied) })
    }

    pub(crate) fn snapshots(&self) -> SnapshotStore {
        self.snapshots.clone()
    }

    /// Reads the state. No entry can be applied meanwhile, so `read` must be quick.
    pub(crate) fn read<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.applied.borrow().state)
    }

    /// The changes under `prefix` that come after `revision`, or `None` if some may be forgotten.
    pub(crate) fn changes_after(&self, revision: u64, prefix: &str) -> Option<ChangePage> {
        self.applied.borrow().history.after(revision, prefix)
    }

    /// Waits until the store has a later revision than this one.
    pub(crate) async fn wait_for_change_after(&self, revision: u64) {
        let mut applied = self.applied.subscribe();
        applied.wait_for(|applied| applied.state.revision() > revision).await.ok();
    }

    async fn install(&self, snapshot: StoredSnapshot) -> Result<(), DiskError> {
        // Decoding comes first, so that bytes which are no snapshot never replace a good one.
        let applied = Applied::decode(&self.disk, snapshot.clone()).await?;
        self.snapshots.save(snapshot).await?;
        self.applied.send_replace(applied);
        Ok(())
    }
}

impl Applied {
    async fn decode(disk: &Disk, snapshot: StoredSnapshot) -> Result<Self, DiskError> {
        let StoredSnapshot { meta, bytes } = snapshot;
        let state: State = disk.run(move |_| Ok(cbor::decode(&bytes)?)).await?;
        Ok(Self { history: History::new(state.revision()), state, meta })
    }

    /// Returns an outcome for each command in the entry.
    fn apply(&mut self, entry: Entry<TypeConfig>) -> Vec<Outcome> {
        self.meta.last_log_id = Some(entry.log_id);

        let mut outcomes = Vec::new();
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Normal(commands) => {
                for command in commands {
                    outcomes.push(self.state.apply(command, |change| self.history.push(change)));
                }
            }
            EntryPayload::Membership(membership) => {
                self.meta.last_membership = StoredMembership::new(Some(entry.log_id), membership);
            }
        }
        outcomes
    }
}

impl RaftStateMachine<TypeConfig> for StateMachine {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> StorageResult<(Option<LogId<RaftId>>, StoredMembership<RaftId, RaftNode>)> {
        let meta = &self.applied.borrow().meta;
        Ok((meta.last_log_id, meta.last_membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> StorageResult<Vec<Vec<Outcome>>>
    where
        I: IntoIterator<Item = Entry<TypeConfig>> + Send,
    {
        let mut results = Vec::new();
        // All entries go in under one lock, so the watchers wake once for all of them.
        self.applied.send_modify(|applied| {
            for entry in entries {
                results.push(applied.apply(entry));
            }
        });
        Ok(results)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> StorageResult<Box<SnapshotBuffer>> {
        Ok(Box::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        received: Box<SnapshotBuffer>,
    ) -> StorageResult<()> {
        let snapshot = StoredSnapshot { meta: meta.clone(), bytes: received.into_bytes() };
        if let Err(error) = self.install(snapshot).await {
            // The log's purge waits for this snapshot, and would otherwise wait for ever.
            self.snapshots.fail(&error);
            return Err(error.into());
        }
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> StorageResult<Option<Snapshot<TypeConfig>>> {
        Ok(self.snapshots.current()?.map(for_sending))
    }
}

impl RaftSnapshotBuilder<TypeConfig> for StateMachine {
    async fn build_snapshot(&mut self) -> StorageResult<Snapshot<TypeConfig>> {
        let receiver = self.applied.subscribe();
        let encode = self.disk.run(move |_| {
            // The copy shares the values, so it is quick. Writes then go on during the encoding.
            let applied = receiver.borrow();
            let meta = applied.meta.clone();
            let state = applied.state.clone();
            drop(applied);

            Ok(StoredSnapshot { meta, bytes: Bytes::from(cbor::encode(&state)) })
        });

        let mut snapshot = encode.await?;
        // A follower tells the chunks of two transfers apart by this id.
        snapshot.meta.snapshot_id = format!("{:016x}", rand::random::<u64>());
        self.snapshots.save(snapshot.clone()).await?;
        Ok(for_sending(snapshot))
    }
}

fn for_sending(stored: StoredSnapshot) -> Snapshot<TypeConfig> {
    Snapshot { meta: stored.meta, snapshot: SnapshotBuffer::for_sending(stored.bytes) }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use openraft::{
        RaftLogReader,
        storage::{RaftLogStorage, RaftLogStorageExt},
        testing::{StoreBuilder, Suite, blank_ent, log_id},
    };
    use tempfile::TempDir;

    use super::*;
    use crate::storage::LogStore;

    struct InTempDir;

    impl StoreBuilder<TypeConfig, LogStore<TypeConfig>, StateMachine, TempDir> for InTempDir {
        async fn build(&self) -> StorageResult<(TempDir, LogStore<TypeConfig>, StateMachine)> {
            let dir = TempDir::new().unwrap();
            let disk = Disk::open(&dir.path().join("raft.redb")).await?;
            let log = LogStore::on(disk.clone()).await?;
            let machine = StateMachine::open(disk).await?;
            Ok((dir, log, machine))
        }
    }

    #[tokio::test]
    async fn the_log_is_purged_only_once_the_snapshot_is_on_the_disk() {
        let (_dir, mut log, mut machine) = InTempDir.build().await.unwrap();
        log.purge_only_behind(machine.snapshots());
        log.blocking_append([blank_ent(1, 1, 0)]).await.unwrap();

        // With no snapshot, the purge waits and removes nothing.
        assert!(log.purge(log_id(1, 1, 0)).now_or_never().is_none());
        machine.apply(log.try_get_log_entries(..).await.unwrap()).await.unwrap();
        machine.build_snapshot().await.unwrap();
        assert_eq!(log.entry_count(), 1);

        log.purge(log_id(1, 1, 0)).await.unwrap();
        assert_eq!(log.entry_count(), 0);
    }

    #[test]
    fn the_store_passes_openrafts_suite() {
        Suite::test_all(InTempDir).unwrap();
    }
}
