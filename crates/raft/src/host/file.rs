//! The replica's file as a whole: where it is, what is read when it opens, and how it is set aside.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::{
    error::ReplicaFailure,
    identity::{ClusterSecret, PeerId, internal::hex},
    ids::{GroupId, RaftId},
    info::{Phase, ReplicaInfo},
    kv::{StateMachine, TypeConfig},
    storage::{Disk, DiskError, LogStore},
};

/// The name of the stored [`ReplicaInfo`].
const INFO: &str = "card";
/// The name of a flag that is set once the replica has been in its group's membership.
const ADMITTED: &str = "admitted";

/// The file of this node's replica, which may not exist yet.
pub(crate) struct ReplicaFile {
    path: PathBuf,
    me: PeerId,
    expect: u8,
    /// The group that an operator has chosen over this replica's own. A new file joins it.
    kept_group: Option<GroupId>,
}

/// The file, opened and checked. It closes when this and all clones of its parts are dropped.
pub(crate) struct OpenFile {
    disk: Disk,
    pub(crate) log: LogStore<TypeConfig>,
    pub(crate) state_machine: StateMachine,
    /// The info as it was when the file was opened.
    pub(crate) info: ReplicaInfo,
    /// Whether the replica had been admitted to its group by then.
    pub(crate) is_admitted: bool,
}

impl ReplicaFile {
    pub(crate) fn new(dir: &Path, secret: &ClusterSecret, me: PeerId, expect: u8) -> Self {
        // The name depends on the cluster and the key, so a node that changes either of them never
        // takes the old votes and entries for its own.
        let name = secret.derive("dunlin 1 raft file").mac(&[me.as_bytes()]);
        let path = dir.join(format!("{:.16}.redb", hex::encode(&name)));
        Self { path, me, expect, kept_group: None }
    }

    /// Opens the file, or makes it with a new Raft id.
    pub(crate) async fn open(&self) -> Result<OpenFile, DiskError> {
        let disk = Disk::open(&self.path).await?;

        let mut info = match disk.load(INFO).await? {
            Some(stored) => stored,
            None => ReplicaInfo::new(self.me, rand::random(), self.expect),
        };
        // The setting may have changed since the last run.
        info.expect = self.expect;
        // A free replica joins the first group that it sees, which might be the one that lost.
        if let Some(group) = self.kept_group
            && info.phase == Phase::Free
        {
            info.phase = Phase::Joiner(group);
        }
        disk.save(INFO, info.clone()).await?;

        let mut log = LogStore::on(disk.clone()).await?;
        let state_machine = StateMachine::open(disk.clone()).await?;
        log.purge_only_behind(state_machine.snapshots());
        let is_admitted = disk.load(ADMITTED).await?.unwrap_or(false);

        Ok(OpenFile { disk, log, state_machine, info, is_admitted })
    }

    /// Renames the file, which holds the replica `id`, so that the next [`open`](Self::open) makes
    /// a new one that joins `kept_group`.
    pub(crate) async fn set_aside(
        &mut self,
        id: RaftId,
        kept_group: GroupId,
    ) -> Result<(), ReplicaFailure> {
        self.kept_group = Some(kept_group);

        // The id in the name keeps this file from replacing one that was set aside earlier.
        let aside = self.path.with_extension(format!("{id:016x}.aside"));
        tracing::warn!(
            "another Raft group is kept, and this one's data goes to {}",
            aside.display()
        );

        let path = self.path.clone();
        tokio::task::spawn_blocking(|| fs::rename(path, aside)).await??;
        Ok(())
    }
}

impl OpenFile {
    pub(crate) async fn save_info(&self, info: ReplicaInfo) -> Result<(), DiskError> {
        self.disk.save(INFO, info).await
    }

    pub(crate) async fn save_admitted(&self) -> Result<(), DiskError> {
        self.disk.save(ADMITTED, true).await
    }
}
