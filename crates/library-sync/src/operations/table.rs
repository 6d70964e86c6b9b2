//! The operations that are under way or wait for their turn, and how they are cancelled.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    error::{Error, Result, blocking},
    event::Event,
    index::{CurrentIndex, LockedItem},
    item::ItemId,
    reports::Reports,
    status::{ActiveOperation, OperationKind},
};

#[derive(Debug)]
struct Row {
    operation: ActiveOperation,
    cancel: CancellationToken,
}

#[derive(Debug, Default)]
struct Table {
    /// By a number that rises with each operation.
    rows: BTreeMap<u64, Row>,
    next_number: u64,
}

impl Table {
    fn active(&self) -> Vec<ActiveOperation> {
        self.rows.values().map(|row| row.operation.clone()).collect()
    }
}

/// Runs operations on the items of the current index. Clones are cheap.
#[derive(Debug, Clone)]
pub(crate) struct Operations {
    table: watch::Sender<Table>,
    index: Arc<CurrentIndex>,
    reports: Arc<Reports>,
    stop: CancellationToken,
}

impl Operations {
    pub(crate) fn new(
        index: Arc<CurrentIndex>,
        reports: Arc<Reports>,
        stop: CancellationToken,
    ) -> Self {
        Self { table: watch::Sender::default(), index, reports, stop }
    }

    pub(crate) fn active(&self) -> Vec<ActiveOperation> {
        self.table.borrow().active()
    }

    /// Lists `work` as an operation while it runs. If the caller gives up, it is cancelled.
    pub(super) async fn run<T, F: Future<Output = Result<T>>>(
        &self,
        id: &ItemId,
        kind: OperationKind,
        work: impl FnOnce(Arc<Operation>) -> F,
    ) -> Result<T> {
        let operation = self.begin(id, kind);
        let _cancel_on_drop = operation.cancel.clone().drop_guard();
        match self.stop.run_until_cancelled(work(Arc::new(operation))).await {
            None => Err(Error::Stopped),
            // Work that is cancelled only knows that it was stopped, and not by whom.
            Some(Err(Error::Stopped)) if !self.stop.is_cancelled() => {
                Err(Error::Cancelled { id: id.clone() })
            }
            Some(result) => result,
        }
    }

    /// Runs an operation that is all work on the disk.
    ///
    /// A cancel does not end the wait for it. The work looks out for the cancel itself, so that the
    /// result says what really happened.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        &self,
        id: &ItemId,
        kind: OperationKind,
        work: impl FnOnce(&LockedItem) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let work =
            |operation: Arc<Operation>| async move { operation.turn().await?.run(work).await };
        self.run(id, kind, work).await
    }

    /// Cancels the operations on `id`, waits until they have ended, and returns what they were.
    pub(super) async fn cancel_all(&self, id: &ItemId) -> Vec<OperationKind> {
        let mut table = self.table.subscribe();
        let mut cancelled = BTreeMap::new();
        for (number, row) in &table.borrow().rows {
            if row.operation.id == *id {
                row.cancel.cancel();
                cancelled.insert(*number, row.operation.kind);
            }
        }
        let have_ended =
            |table: &Table| cancelled.keys().all(|number| !table.rows.contains_key(number));
        table.wait_for(have_ended).await.ok();
        cancelled.into_values().collect()
    }

    /// Waits until no operation is under way.
    pub(crate) async fn idle(&self) {
        self.table.subscribe().wait_for(|table| table.rows.is_empty()).await.ok();
    }

    /// Makes the folder `root` the library, unless an operation is under way.
    pub(crate) fn switch_library(&self, root: PathBuf) -> Result<()> {
        let mut result = Ok(());
        // The table is locked meanwhile, so that no operation begins on the old index.
        self.table.send_modify(|table| {
            if self.index.get().root == root {
                return;
            }
            match table.rows.values().next() {
                Some(row) => result = Err(Error::Busy { id: row.operation.id.clone() }),
                None => self.index.switch(root),
            }
        });
        result
    }

    fn begin(&self, id: &ItemId, kind: OperationKind) -> Operation {
        let cancel = self.stop.child_token();
        let mut number = 0;
        self.change(|table| {
            number = table.next_number;
            table.next_number += 1;
            let operation = ActiveOperation { id: id.clone(), kind };
            table.rows.insert(number, Row { operation, cancel: cancel.clone() });
        });
        Operation { id: id.clone(), number, cancel, operations: self.clone() }
    }

    /// The event is sent while the table is locked, so that events come in the order of the changes.
    fn change(&self, change: impl FnOnce(&mut Table)) {
        self.table.send_modify(|table| {
            change(table);
            self.reports.send(Event::ActiveOperationsChanged(table.active()));
        });
    }
}

/// One operation. It is listed for as long as this exists.
#[derive(Debug)]
pub(super) struct Operation {
    id: ItemId,
    number: u64,
    cancel: CancellationToken,
    operations: Operations,
}

impl Operation {
    /// Waits for the operation's turn on its item.
    pub(super) async fn turn(self: &Arc<Self>) -> Result<Arc<Turn>> {
        let index = self.operations.index.get();
        let lock = LockedItem::lock(index, self.id.clone(), self.cancel.clone());
        let item = self.unless_cancelled(lock).await?;
        Ok(Arc::new(Turn { item, _operation: self.clone() }))
    }

    /// Waits for something that is safe to give up, unless the operation is cancelled first.
    pub(super) async fn unless_cancelled<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        self.cancel.run_until_cancelled(wait).await.ok_or(Error::Stopped)
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        self.operations.change(|table| {
            table.rows.remove(&self.number);
        });
    }
}

/// An operation's hold on its item.
///
/// Every thread that works on the item holds a clone. So the item stays locked and the operation
/// stays listed until the last of them is done, even if the caller has given up.
#[derive(Debug)]
pub(super) struct Turn {
    item: LockedItem,
    _operation: Arc<Operation>,
}

impl Turn {
    /// Works on the item, on a thread that may block.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&LockedItem) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.clone();
        blocking(move || work(&turn.item)).await
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        // The index did not check the item while it was locked, and a user may have changed it
        // meanwhile.
        self.item.schedule_check();
    }
}
