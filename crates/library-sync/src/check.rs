//! Keeps the index in step with the disk: at the start, periodically, and on a report of a change.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tokio::{
    sync::mpsc,
    task::spawn_blocking,
    time::{Instant, sleep, timeout_at},
};

use crate::{Error, ItemId, library::State, names::SENTINEL};

/// The pause after a reported change, which bounds the hashing that a restless file can cause.
const STALE_PAUSE: Duration = Duration::from_secs(1);

pub(crate) async fn run(state: Arc<State>, mut stale: mpsc::Receiver<ItemId>) {
    loop {
        let all = state.clone();
        spawn_blocking(move || list(&all).iter().for_each(|id| check(&all, id))).await.ok();

        let next = Instant::now() + state.config.check_interval;
        while let Ok(Some(id)) = timeout_at(next, stale.recv()).await {
            let state = state.clone();
            spawn_blocking(move || check(&state, &id)).await.ok();
            sleep(STALE_PAUSE).await;
        }
    }
}

/// The ids that are on the disk or in the index.
fn list(state: &State) -> BTreeSet<ItemId> {
    let mut ids: BTreeSet<_> = state.index.items.borrow().keys().cloned().collect();
    let library = state.index.folder().and_then(|library| library.names());
    let names = library.inspect_err(|error| tracing::warn!("the library is unavailable: {error}"));
    for name in names.unwrap_or_default() {
        let id = name.to_str().and_then(|id| id.parse().ok());
        let path = state.index.root.join(name);
        if id.is_some() && !path.is_symlink() {
            ids.extend(id);
        } else if path.join(SENTINEL).is_file() {
            tracing::warn!("{path:?} is not offered: it is a link, or its name is no id");
        }
    }
    ids
}

/// An item with an operation running is left to that operation.
fn check(state: &State, id: &ItemId) {
    let Some(item) = state.index.try_lock(id) else { return };
    let known = state.index.get(id);
    match item.rescan(&state.stop) {
        Ok(Some(scan)) if scan.version.is_some() => {
            let is_new = |skipped: &_| known.as_ref().is_none_or(|k| !k.skipped.contains(skipped));
            for skipped in scan.skipped.iter().filter(|skipped| is_new(*skipped)) {
                tracing::warn!("{id} is offered without a file: {skipped}");
            }
        }
        Ok(_) | Err(Error::Stopped) => {}
        Err(error) => tracing::warn!("{id} is not offered: {error}"),
    }
}
