//! The state as openraft drives it. It lives in memory, and is rebuilt from the snapshot and the log.

use bytes::Bytes;
use openraft::{
    Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StorageError,
    StoredMembership, storage::RaftStateMachine,
};
use tokio::sync::watch;

use super::{Change, Outcome, Seat, Types, history::History, image::Image, state::State};
use crate::{
    DiskError,
    identity::cbor,
    store::{Disk, Snapshots},
};

type Meta = SnapshotMeta<u64, Seat>;
type Stored<T> = Result<T, StorageError<u64>>;

#[derive(Debug, Default)]
struct Applied {
    state: State,
    history: History,
    meta: Meta,
}

#[derive(Debug, Clone)]
pub(crate) struct Machine {
    disk: Disk,
    pub(crate) snapshots: Snapshots,
    applied: watch::Sender<Applied>,
}

impl Machine {
    pub(crate) async fn open(disk: Disk) -> Result<Self, DiskError> {
        let machine = Self {
            snapshots: Snapshots::open(disk.clone()).await?,
            disk,
            applied: Default::default(),
        };
        if let Some((meta, bytes)) = machine.snapshots.current()? {
            machine.applied.send_replace(machine.decode(meta, bytes).await?);
        }
        Ok(machine)
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.applied.borrow().state)
    }

    /// See [`History::after`].
    pub(crate) fn changes(&self, after: u64, prefix: &str) -> Option<(Vec<Change>, u64)> {
        self.applied.borrow().history.after(after, prefix)
    }

    pub(crate) async fn passes(&self, revision: u64) {
        self.applied.subscribe().wait_for(|now| now.state.revision > revision).await.ok();
    }

    async fn decode(&self, meta: Meta, bytes: Bytes) -> Result<Applied, DiskError> {
        let state: State = self.disk.run(move |_| Ok(cbor::decode(&bytes)?)).await?;
        Ok(Applied { history: History::new(state.revision), state, meta })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<u64>>, StoredMembership<u64, Seat>)> {
        let meta = &self.applied.borrow().meta;
        Ok((meta.last_log_id, meta.last_membership.clone()))
    }

    async fn apply<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
    ) -> Stored<Vec<Vec<Outcome>>> {
        let mut answers = Vec::new();
        self.applied.send_modify(|Applied { state, history, meta }| {
            for Entry { log_id, payload } in entries {
                let outcomes = answers.push_mut(Vec::new());
                meta.last_log_id = Some(log_id);
                match payload {
                    EntryPayload::Blank => {}
                    EntryPayload::Normal(commands) => outcomes.extend(
                        commands
                            .into_iter()
                            .map(|command| state.apply(command, |change| history.push(change))),
                    ),
                    EntryPayload::Membership(members) => {
                        meta.last_membership = StoredMembership::new(Some(log_id), members)
                    }
                }
            }
        });
        Ok(answers)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Image>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, snapshot: Box<Image>) -> Stored<()> {
        let bytes = snapshot.into_bytes();
        let installed = async {
            let applied = self.decode(meta.clone(), bytes.clone()).await?;
            self.snapshots.save(meta.clone(), bytes).await.map(|()| applied)
        };
        let applied = installed.await.inspect_err(|error| self.snapshots.fail(error))?;
        self.applied.send_replace(applied);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(self
            .snapshots
            .current()?
            .map(|(meta, bytes)| Snapshot { meta, snapshot: Image::of(bytes) }))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let applied = self.applied.subscribe();
        let encoded = self.disk.run(move |_| {
            // The copy shares the values, and lets writes go on meanwhile.
            let copy = |now: &Applied| (now.meta.clone(), now.state.clone());
            let (meta, state) = copy(&applied.borrow());
            Ok((meta, Bytes::from(cbor::encode(&state))))
        });
        let (mut meta, bytes) = encoded.await?;
        meta.snapshot_id = format!("{:016x}", rand::random::<u64>());
        self.snapshots.save(meta.clone(), bytes.clone()).await?;
        Ok(Snapshot { meta, snapshot: Image::of(bytes) })
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::{StoreBuilder, Suite};
    use tempfile::TempDir;

    use super::*;
    use crate::LogStore;

    struct InTempDir;

    impl StoreBuilder<Types, LogStore<Types>, Machine, TempDir> for InTempDir {
        async fn build(&self) -> Stored<(TempDir, LogStore<Types>, Machine)> {
            let dir = TempDir::new().unwrap();
            let disk = Disk::open(&dir.path().join("raft.redb")).await?;
            Ok((dir, LogStore::on(disk.clone()).await?, Machine::open(disk).await?))
        }
    }

    #[tokio::test]
    async fn the_log_is_purged_only_once_the_snapshot_is_on_the_disk() {
        use futures_util::FutureExt;
        use openraft::{
            RaftLogReader,
            storage::{RaftLogStorage, RaftLogStorageExt},
            testing::{blank_ent, log_id},
        };
        let (_dir, mut log, mut machine) = InTempDir.build().await.unwrap();
        log.snapshots = Some(machine.snapshots.clone());
        log.blocking_append([blank_ent(1, 1, 0)]).await.unwrap();
        assert!(log.purge(log_id(1, 1, 0)).now_or_never().is_none());
        machine.apply(log.try_get_log_entries(..).await.unwrap()).await.unwrap();
        machine.build_snapshot().await.unwrap();
        assert_eq!(log.size().0, 1);
        log.purge(log_id(1, 1, 0)).await.unwrap();
        assert_eq!(log.size().0, 0);
    }

    #[test]
    fn the_store_passes_openrafts_suite() {
        Suite::test_all(InTempDir).unwrap();
    }
}
