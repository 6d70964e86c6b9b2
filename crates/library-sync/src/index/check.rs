//! Keeps the index in step with the disk: at the start, on each change, and periodically.

use std::{
    collections::BTreeSet,
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use rayon::prelude::*;
use tokio::{
    task::{JoinSet, spawn_blocking},
    time::sleep_until,
};

use super::{Index, lock};
use crate::{Config, Error, Event, ItemId, disk, names::SENTINEL};

/// How often it is checked that the library's folder is there, and is still the same one.
const PULSE: Duration = Duration::from_secs(1);
/// Where the watcher fails, the pause between full checks is at least this long,
const DEAF_PAUSE: Duration = Duration::from_secs(5);
/// and this many times as long as the last one took.
const DEAF_RATIO: u32 = 20;

pub(super) async fn run(index: Arc<Index>, config: Config) {
    let mut folder = None;
    let mut pulse = Instant::now();
    // When the last full check began, and how long it took once it has ended.
    let mut full = (pulse, None);
    let mut scans = JoinSet::new();
    loop {
        let now = Instant::now();
        if pulse <= now {
            let pause = match (index.watcher.is_deaf(), full.1) {
                (true, Some(took)) => DEAF_PAUSE.max(took * DEAF_RATIO).min(config.check_interval),
                _ => config.check_interval,
            };
            let is_due = now - full.0 >= pause || index.watcher.take_lost_track();
            let index = index.clone();
            let Ok((found, began)) = spawn_blocking(move || look(&index, folder, is_due)).await
            else {
                return;
            };
            (folder, pulse) = (Some(found), now + PULSE.min(config.check_interval));
            full = if began { (now, None) } else { full };
        }

        let wake = {
            let mut rescans = lock(&index.rescans);
            while let Some(id) = rescans.poll_start(now) {
                let index = index.clone();
                scans.spawn_blocking(move || check(&index, id));
            }
            full.1 = full.1.or((rescans.len() == 0).then(|| full.0.elapsed()));
            rescans.poll_timeout().map_or(pulse, |due| due.min(pulse))
        };
        tokio::select! {
            Some(_) = scans.join_next() => {}
            () = index.rescans_changed.notified() => {}
            () = sleep_until(wake.into()) => {}
        }
    }
}

impl Index {
    /// How many items are being scanned or wait for it.
    pub(crate) fn scanning(&self) -> usize {
        lock(&self.rescans).len()
    }
}

/// Tells one folder from another that takes its place, as when a disk is mounted. `None` is none.
type Identity = Option<(u64, u64)>;

/// Begins a full check if one `is_due` or the folder is not the `last`, and returns whether it did.
fn look(index: &Arc<Index>, last: Option<Identity>, is_due: bool) -> (Identity, bool) {
    let identity = fs::metadata(&index.root).ok().map(|metadata| identity_of(&metadata));
    let is_new = index.watcher.take_lost_root()
        || last != Some(identity)
        || index.problem.borrow().is_some();
    if !is_new && !is_due {
        return (identity, false);
    }
    if is_new && index.folder().is_ok() {
        index.watcher.restart(&index.root);
    }
    let listed = list(index);
    let problem = listed.as_ref().err().map(Error::to_string);
    if index.problem.send_replace(problem.clone()) != problem {
        match &problem {
            Some(problem) => tracing::warn!("the library is unavailable: {problem}"),
            None => tracing::info!("the library is available again"),
        }
        index.reports.send(Event::LibraryProblem(problem));
    }
    let mut ids = listed.unwrap_or_default();
    if is_new {
        // What fails here fails again in the check, which reports it.
        ids.par_iter().for_each(|id| _ = index.try_lock(id).map(|item| item.adopt()));
    }
    // An empty folder may be where a disk belongs.
    if let Some(cache) = index.cache.as_ref().filter(|_| !ids.is_empty()) {
        cache.retain(&ids);
    }
    ids.extend(index.records().keys().cloned());
    lock(&index.rescans).handle_full_check(ids);
    index.is_ready.send_replace(true);
    (identity, true)
}

#[cfg(unix)]
fn identity_of(metadata: &fs::Metadata) -> (u64, u64) {
    use std::os::unix::fs::MetadataExt;
    (metadata.dev(), metadata.ino())
}

#[cfg(not(unix))]
fn identity_of(_: &fs::Metadata) -> (u64, u64) {
    (0, 0)
}

/// The ids that are on the disk.
fn list(index: &Index) -> Result<BTreeSet<ItemId>, Error> {
    let (library, mut ids) = (index.folder()?, BTreeSet::new());
    for name in library.names()? {
        let id = name.to_str().and_then(|id| id.parse().ok());
        let path = index.root.join(&name);
        if id.is_some() && !path.is_symlink() {
            ids.extend(id);
        } else if let Some(swept) = disk::sweep(&library, &name) {
            swept.unwrap_or_else(|error| tracing::warn!("a removal is unfinished: {error}"));
        } else if path.join(SENTINEL).is_file() {
            tracing::warn!("{path:?} is not offered: it is a link, or its name is no id");
        }
    }
    Ok(ids)
}

/// An item with an operation running is left to that operation.
fn check(index: &Arc<Index>, id: ItemId) {
    match index.try_lock(&id).map(|item| item.check()) {
        Some(Err(error)) if !matches!(error, Error::Stopped) && index.folder().is_ok() => {
            tracing::warn!("{id} is not offered: {error}");
        }
        _ => {}
    }
    lock(&index.rescans).handle_done(id, Instant::now());
}
