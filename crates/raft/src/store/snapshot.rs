//! The latest snapshot. It is written a piece at a time, so that the log can be written in between.

use std::sync::Arc;

use bytes::Bytes;
use openraft::SnapshotMeta;
use redb::{ReadableDatabase, ReadableTable};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};

use super::{
    Disk, DiskError,
    disk::{self, PIECES},
};
use crate::kv::Seat;

const HEAD: &str = "snapshot";
/// With redb's own bytes, a piece just fills a page of 1 MiB.
const PIECE_BYTES: usize = (1 << 20) - 4096;

type Meta = SnapshotMeta<u64, Seat>;

/// It is written last, and says which pieces count.
#[derive(Serialize, Deserialize)]
struct Head {
    meta: Meta,
    generation: u64,
    hash: [u8; 32],
}

#[derive(Debug, Clone)]
pub(crate) struct Snapshots {
    disk: Disk,
    /// One that is built and one that is received must not be written together.
    turn: Arc<Mutex<()>>,
    /// What is on the disk, until a snapshot could not be put there.
    current: watch::Sender<Result<Option<(Meta, Bytes)>, DiskError>>,
}

impl Snapshots {
    pub(crate) async fn open(disk: Disk) -> Result<Self, DiskError> {
        let loaded = disk.run(|database| {
            let Some(Head { meta, generation, hash }) = disk::get(database, HEAD)? else {
                return Ok(None);
            };
            let mut bytes = Vec::new();
            for row in database
                .begin_read()?
                .open_table(PIECES)?
                .range((generation, 0)..(generation + 1, 0))?
            {
                bytes.extend_from_slice(row?.1.value());
            }
            if blake3::hash(&bytes) == hash {
                Ok(Some((meta, bytes.into())))
            } else {
                Err("its snapshot is damaged".into())
            }
        });
        Ok(Self { current: watch::Sender::new(Ok(loaded.await?)), disk, turn: Arc::default() })
    }

    pub(crate) fn current(&self) -> Result<Option<(Meta, Bytes)>, DiskError> {
        self.current.borrow().clone()
    }

    /// Waits until the snapshot on the disk includes the entry with this index.
    pub(super) async fn covers(&self, index: u64) -> Result<(), DiskError> {
        let last = |now: &Option<(Meta, Bytes)>| Some(now.as_ref()?.0.last_log_id?.index);
        let mut current = self.current.subscribe();
        current
            .wait_for(|now| now.as_ref().map_or(true, |now| last(now) >= Some(index)))
            .await
            .ok();
        self.current().map(drop)
    }

    /// A snapshot that was waited for will not come.
    pub(crate) fn fail(&self, error: &DiskError) {
        self.current.send_modify(|now| *now = Err(error.clone()));
    }

    /// Does nothing if a later one is there.
    pub(crate) async fn save(&self, meta: Meta, bytes: Bytes) -> Result<(), DiskError> {
        let _turn = self.turn.lock().await;
        let last = self.disk.load::<Head>(HEAD).await?;
        if last.as_ref().is_some_and(|last| last.meta.last_log_id > meta.last_log_id) {
            return Ok(());
        }
        let generation = last.map_or(0, |last| last.generation + 1);
        // What a crash has left of an earlier try.
        self.disk
            .write(move |change| {
                Ok(change.open_table(PIECES)?.retain_in((generation, 0).., |_, _| false)?)
            })
            .await?;
        for (number, piece) in (0..).zip(bytes.chunks(PIECE_BYTES)) {
            let piece = bytes.slice_ref(piece);
            self.disk
                .write(move |change| {
                    Ok(change
                        .open_table(PIECES)?
                        .insert((generation, number), &*piece)
                        .map(drop)?)
                })
                .await?;
        }
        let saved = (meta.clone(), bytes.clone());
        let hash = self.disk.run(move |_| Ok(blake3::hash(&bytes).into())).await?;
        let done = self.disk.write(move |change| {
            change.open_table(PIECES)?.retain_in(..(generation, 0), |_, _| false)?;
            disk::set(change, HEAD, &Head { meta, generation, hash })
        });
        done.await.map(|()| self.current.send_modify(|now| *now = Ok(Some(saved))))
    }
}
