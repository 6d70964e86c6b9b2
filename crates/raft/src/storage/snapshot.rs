//! The latest snapshot, on the disk and in memory.
//!
//! redb has one writer at a time, so a snapshot in one transaction would hold up the log until all
//! of it is written. It is written a piece at a time instead, under a new generation number. A last
//! transaction points the [`Head`] at that generation, so a crash leaves the old snapshot or the
//! new.

use std::sync::Arc;

use bytes::Bytes;
use redb::{Database, ReadableDatabase, ReadableTable};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};

use super::disk::{self, Disk, DiskError, PIECES, WorkResult};
use crate::ids::{RaftId, RaftNode};

/// The name of the stored [`Head`].
const HEAD: &str = "snapshot";
/// With redb's own bytes, a piece just fills a page of 1 MiB.
const PIECE_BYTES: usize = (1 << 20) - 4096;

pub(crate) type SnapshotMeta = openraft::SnapshotMeta<RaftId, RaftNode>;

/// A whole snapshot. Clones share its bytes.
#[derive(Debug, Clone)]
pub(crate) struct StoredSnapshot {
    pub(crate) meta: SnapshotMeta,
    pub(crate) bytes: Bytes,
}

/// Says which pieces make up the current snapshot.
#[derive(Serialize, Deserialize)]
struct Head {
    meta: SnapshotMeta,
    generation: u64,
    /// The BLAKE3 hash of all pieces in a row.
    hash: [u8; 32],
}

/// Holds one snapshot at most. Clones share it.
#[derive(Debug, Clone)]
pub(crate) struct SnapshotStore {
    disk: Disk,
    /// Held during a save. A snapshot that is built and one that is received at the same time would
    /// otherwise write the same generation.
    turn: Arc<Mutex<()>>,
    /// The snapshot that is on the disk, or why one that was received could not be put there.
    current: watch::Sender<Result<Option<StoredSnapshot>, DiskError>>,
}

impl SnapshotStore {
    /// Reads and verifies the snapshot on the disk, if there is one.
    pub(crate) async fn open(disk: Disk) -> Result<Self, DiskError> {
        let current = disk.run(read_snapshot).await?;
        Ok(Self { disk, turn: Arc::default(), current: watch::Sender::new(Ok(current)) })
    }

    pub(crate) fn current(&self) -> Result<Option<StoredSnapshot>, DiskError> {
        self.current.borrow().clone()
    }

    /// Waits until the snapshot on the disk includes the entry at `index`.
    pub(super) async fn wait_until_covers(&self, index: u64) -> Result<(), DiskError> {
        let mut receiver = self.current.subscribe();
        let settled = receiver.wait_for(|current| match current {
            Ok(Some(snapshot)) => snapshot.meta.last_log_id.is_some_and(|last| last.index >= index),
            Ok(None) => false,
            Err(_) => true,
        });
        settled.await.ok();

        self.current()?;
        Ok(())
    }

    /// Tells those who wait for a snapshot that it will not come.
    pub(crate) fn fail(&self, error: &DiskError) {
        self.current.send_modify(|current| *current = Err(error.clone()));
    }

    /// Replaces the snapshot on the disk, unless that is a later one.
    pub(crate) async fn save(&self, snapshot: StoredSnapshot) -> Result<(), DiskError> {
        let _turn = self.turn.lock().await;

        let generation = match self.disk.load::<Head>(HEAD).await? {
            // A snapshot from the leader can overtake one that was being built here.
            Some(head) if head.meta.last_log_id > snapshot.meta.last_log_id => return Ok(()),
            Some(head) => head.generation + 1,
            None => 0,
        };
        self.write_pieces(generation, &snapshot.bytes).await?;

        let bytes = snapshot.bytes.clone();
        let hash = self.disk.run(move |_| Ok(blake3::hash(&bytes).into())).await?;
        let head = Head { meta: snapshot.meta.clone(), generation, hash };
        // The old pieces go in the transaction that writes the new head, so the head never names
        // pieces that are gone.
        let switch = self.disk.write(move |transaction| {
            transaction.open_table(PIECES)?.retain_in(..(generation, 0), |_, _| false)?;
            disk::set(transaction, HEAD, &head)
        });
        switch.await?;

        self.current.send_modify(|current| *current = Ok(Some(snapshot)));
        Ok(())
    }

    async fn write_pieces(&self, generation: u64, bytes: &Bytes) -> Result<(), DiskError> {
        // A crash during an earlier save may have left pieces of this generation.
        let clear = self.disk.write(move |transaction| {
            transaction.open_table(PIECES)?.retain_in((generation, 0).., |_, _| false)?;
            Ok(())
        });
        clear.await?;

        for (number, piece) in (0..).zip(bytes.chunks(PIECE_BYTES)) {
            let piece = bytes.slice_ref(piece);
            let insert = self.disk.write(move |transaction| {
                transaction.open_table(PIECES)?.insert((generation, number), &*piece)?;
                Ok(())
            });
            insert.await?;
        }
        Ok(())
    }
}

fn read_snapshot(database: &Database) -> WorkResult<Option<StoredSnapshot>> {
    let Some(Head { meta, generation, hash }) = disk::get(database, HEAD)? else {
        return Ok(None);
    };

    let pieces = database.begin_read()?.open_table(PIECES)?;
    let mut bytes = Vec::new();
    for row in pieces.range((generation, 0)..(generation + 1, 0))? {
        let (_, piece) = row?;
        bytes.extend_from_slice(piece.value());
    }

    if blake3::hash(&bytes) != hash {
        return Err("its snapshot is damaged".into());
    }
    Ok(Some(StoredSnapshot { meta, bytes: bytes.into() }))
}
