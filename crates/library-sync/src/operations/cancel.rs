//! Ends the operations on an item, and deletes what a download has staged for it.

use serde::{Deserialize, Serialize};

use super::table::Operations;
use crate::{
    convention::staging, error::Result, index::LockedItem, item::ItemId, status::OperationKind,
};

/// What to cancel.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Cancel {
    /// The item.
    pub id: ItemId,
    /// Whether to delete what its download has fetched, instead of keeping it for the next try.
    pub discard: bool,
}

impl Cancel {
    /// The operations on `id`.
    pub fn new(id: ItemId) -> Self {
        Self { id, discard: false }
    }
}

/// Operations that have ended.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cancelled {
    /// The item.
    pub id: ItemId,
    /// What was under way. One that was past its point of no return has run to its end.
    pub operations: Vec<OperationKind>,
    /// Whether an unfinished download was deleted.
    pub discarded: bool,
}

pub(crate) async fn run(operations: &Operations, request: Cancel) -> Result<Cancelled> {
    let Cancel { id, discard } = request;
    let cancelled = operations.cancel_all(&id).await;
    let mut discarded = false;
    if discard {
        discarded = operations.run_blocking(&id, OperationKind::Remove, discard_download).await?;
    }
    Ok(Cancelled { id, operations: cancelled, discarded })
}

/// Returns whether anything was staged.
fn discard_download(item: &LockedItem) -> Result<bool> {
    // Opening the item first ends a commit that was interrupted, which needs what is staged.
    match item.open()? {
        Some(folder) => staging::discard(&item.library()?, &item.id, folder),
        None => Ok(false),
    }
}
