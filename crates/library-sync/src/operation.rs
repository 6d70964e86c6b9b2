//! The operations that are under way or wait for their turn, and how they are cancelled.

use std::{collections::BTreeMap, fmt, sync::Arc};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Event, ItemId,
    disk::blocking,
    error::Result,
    event::Reports,
    index::{Index, Item},
    library::State,
};

/// Something that is being done to an item, or waits for its turn.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ActiveOperation {
    /// The item.
    pub id: ItemId,
    /// What is being done.
    pub kind: OperationKind,
}

/// What an operation does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the `PeerCommand` of that name")]
pub enum OperationKind {
    Share,
    Get,
    Install,
    Uninstall,
    Remove,
    Verify,
}

impl fmt::Display for OperationKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Share => "share",
            Self::Get => "get",
            Self::Install => "install",
            Self::Uninstall => "uninstall",
            Self::Remove => "remove",
            Self::Verify => "verify",
        })
    }
}

/// The library folder in use, and the operations on it. It is switched only while there are none.
#[derive(Debug)]
pub(crate) struct Workplace {
    pub(crate) index: Arc<Index>,
    active: BTreeMap<u64, (ActiveOperation, CancellationToken)>,
    next: u64,
}

impl Workplace {
    pub(crate) fn new(index: Arc<Index>) -> Self {
        Self { index, active: BTreeMap::new(), next: 0 }
    }

    pub(crate) fn active(&self) -> Vec<ActiveOperation> {
        self.active.values().map(|(operation, _)| operation.clone()).collect()
    }
}

/// While it exists, the operation is listed.
#[derive(Debug)]
pub(crate) struct Operation {
    pub(crate) cancel: CancellationToken,
    id: ItemId,
    number: u64,
    workplace: watch::Sender<Workplace>,
    reports: Arc<Reports>,
}

impl Operation {
    /// Lists `work` while it runs. If the caller gives up, it is cancelled.
    pub(crate) async fn run<T, F: Future<Output = Result<T>>>(
        state: &State,
        id: &ItemId,
        kind: OperationKind,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<T> {
        let (cancel, mut number) = (state.stop.child_token(), 0);
        let _cancel_on_drop = cancel.clone().drop_guard();
        state.workplace.send_modify(|workplace| {
            (number, workplace.next) = (workplace.next, workplace.next + 1);
            let active = ActiveOperation { id: id.clone(), kind };
            workplace.active.insert(number, (active, cancel.clone()));
            state.reports.send(Event::ActiveOperationsChanged(workplace.active()));
        });
        let (workplace, reports) = (state.workplace.clone(), state.reports.clone());
        let operation = Arc::new(Self { cancel, id: id.clone(), number, workplace, reports });
        match state.stop.run_until_cancelled(work(operation)).await {
            Some(Err(Error::Stopped)) if !state.stop.is_cancelled() => {
                Err(Error::Cancelled { id: id.clone() })
            }
            result => result.unwrap_or(Err(Error::Stopped)),
        }
    }

    /// An operation that is all work on the disk. It looks out for a cancel itself, so that what it
    /// reports is what happened.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        state: &State,
        id: &ItemId,
        kind: OperationKind,
        work: impl FnOnce(&Item) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let work = |operation: Arc<Self>| async move {
            let item = operation.lock().await?;
            blocking(move || work(&item)).await
        };
        Self::run(state, id, kind, work).await
    }

    /// Waits for its turn on the item.
    pub(crate) async fn lock(self: &Arc<Self>) -> Result<Arc<Item>> {
        let index = self.workplace.borrow().index.clone();
        self.unless_cancelled(index.lock(&self.id, self.clone())).await
    }

    pub(crate) async fn unless_cancelled<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        self.cancel.run_until_cancelled(wait).await.ok_or(Error::Stopped)
    }

    /// Cancels the operations on `id`, waits until they have ended, and returns what they were.
    pub(crate) async fn cancel_all(state: &State, id: &ItemId) -> Vec<OperationKind> {
        let (mut workplace, mut cancelled) = (state.workplace.subscribe(), BTreeMap::new());
        for (number, (operation, cancel)) in &workplace.borrow().active {
            if operation.id == *id {
                cancel.cancel();
                cancelled.insert(*number, operation.kind);
            }
        }
        workplace.wait_for(|now| cancelled.keys().all(|n| !now.active.contains_key(n))).await.ok();
        cancelled.into_values().collect()
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        self.workplace.send_modify(|workplace| {
            workplace.active.remove(&self.number);
            self.reports.send(Event::ActiveOperationsChanged(workplace.active()));
        });
    }
}
