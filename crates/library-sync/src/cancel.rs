//! Ends the operations on an item, and deletes what a download has staged for it.

use serde::{Deserialize, Serialize};

use crate::{
    ItemId, OperationKind, disk, error::Result, index::Item, library::State, operation::Operation,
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

pub(crate) async fn run(state: &State, Cancel { id, discard }: Cancel) -> Result<Cancelled> {
    let operations = Operation::cancel_all(state, &id).await;
    let work = |item: &Item| disk::discard_download(&item.index.folder()?, &item.id);
    let discarded =
        discard && Operation::run_blocking(state, &id, OperationKind::Remove, work).await?;
    Ok(Cancelled { id, operations, discarded })
}
