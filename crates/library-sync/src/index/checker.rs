//! The task that keeps an index in step with the disk.
//!
//! It scans the items that the rescan queue hands it. Once a second it also looks at the library's
//! folder itself, and begins a full check of every item if one is due, or if the folder is not the
//! one that it was.

use std::{
    collections::BTreeSet,
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use cap_std::fs::Metadata;
use dunlin_transfer::internal::disk::FileIdentity;
use rayon::prelude::*;
use tokio::{
    task::{JoinSet, spawn_blocking},
    time::sleep_until,
};

use super::{folder_index::Index, locked_item::LockedItem};
use crate::{
    convention::{names::SENTINEL, removal},
    error::{Error, Result},
    event::Event,
    item::ItemId,
    reports::Reports,
};

/// How often the library's folder itself is looked at.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// Where the watcher misses changes, full checks come more often, but with at least this pause.
const MIN_UNWATCHED_PAUSE: Duration = Duration::from_secs(5);
/// That pause is also this many times as long as the last check took, which bounds their cost.
const UNWATCHED_PAUSE_RATIO: u32 = 20;

/// What is at the library's path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Root {
    NotLookedAt,
    Missing,
    /// The identity changes when another folder takes the path, as when a disk is mounted there.
    Present(Option<FileIdentity>),
}

/// The last full check.
struct FullCheck {
    began: Instant,
    /// How long it took, once it has ended.
    took: Option<Duration>,
}

impl FullCheck {
    fn is_due(&self, interval: Duration, is_watched: bool, now: Instant) -> bool {
        let pause = match self.took {
            Some(took) if !is_watched => {
                MIN_UNWATCHED_PAUSE.max(took * UNWATCHED_PAUSE_RATIO).min(interval)
            }
            _ => interval,
        };
        now - self.began >= pause
    }
}

pub(super) async fn run(index: Arc<Index>, check_interval: Duration, reports: Arc<Reports>) {
    let mut root = Root::NotLookedAt;
    let mut next_look = Instant::now();
    let mut full_check = FullCheck { began: next_look, took: None };
    let mut scans = JoinSet::new();
    loop {
        let now = Instant::now();
        if next_look <= now {
            let is_due = full_check.is_due(check_interval, index.is_watched(), now)
                || index.watcher.take_overflow();
            let index = index.clone();
            let reports = reports.clone();
            let looking = spawn_blocking(move || look(&index, &reports, root, is_due));
            let Ok(seen) = looking.await else { return };

            root = seen.root;
            next_look = now + LOOK_INTERVAL.min(check_interval);
            if seen.began_full_check {
                full_check = FullCheck { began: now, took: None };
            }
        }

        let wake_at = {
            let mut rescans = index.rescans.lock();
            while let Some(id) = rescans.poll_start(now) {
                let index = index.clone();
                scans.spawn_blocking(move || check_item(&index, id));
            }
            if rescans.len() == 0 {
                full_check.took.get_or_insert_with(|| full_check.began.elapsed());
            }
            rescans.poll_timeout().map_or(next_look, |due| due.min(next_look))
        };
        tokio::select! {
            Some(_) = scans.join_next() => {}
            () = index.rescans.changed() => {}
            () = sleep_until(wake_at.into()) => {}
        }
    }
}

struct Seen {
    root: Root,
    began_full_check: bool,
}

/// Begins a full check if one `is_due`, or if the library's folder is not the `last` one.
fn look(index: &Arc<Index>, reports: &Reports, last: Root, is_due: bool) -> Seen {
    let root = match fs::metadata(&index.root) {
        Ok(metadata) => Root::Present(FileIdentity::of(&Metadata::from_just_metadata(metadata))),
        Err(_) => Root::Missing,
    };
    // A folder that could not be read is tried again at every look.
    let is_new = index.watcher.take_root_lost() || root != last || index.problem().is_some();
    if is_new || is_due {
        begin_full_check(index, reports, is_new);
    }
    Seen { root, began_full_check: is_new || is_due }
}

fn begin_full_check(index: &Arc<Index>, reports: &Reports, is_new_folder: bool) {
    // The watch comes before the listing, so that no new item falls between the two.
    if is_new_folder && index.folder().is_ok() {
        index.watcher.restart(&index.root);
    }
    let listed = list_ids(index);
    set_problem(index, reports, listed.as_ref().err().map(Error::to_string));
    let mut ids = listed.unwrap_or_default();

    if is_new_folder {
        ids.par_iter().for_each(|id| {
            // What fails here fails again in the item's check, which reports it.
            if let Some(item) = LockedItem::try_lock(index, id) {
                item.list_from_cache().ok();
            }
        });
    }
    // An empty folder may be where a disk belongs, and its scans are kept for the disk's return.
    if !ids.is_empty() {
        index.records.retain_cached(&ids);
    }

    // An item that has gone is checked too, which takes away its record.
    ids.extend(index.records.all().keys().cloned());
    index.rescans.lock().handle_full_check(ids);
    index.is_ready.send_replace(true);
}

/// Reports a problem with the library's folder when it begins, changes or ends.
fn set_problem(index: &Index, reports: &Reports, problem: Option<String>) {
    if index.problem.send_replace(problem.clone()) == problem {
        return;
    }
    match &problem {
        Some(problem) => tracing::warn!("the library is unavailable: {problem}"),
        None => tracing::info!("the library is available again"),
    }
    reports.send(Event::LibraryProblem(problem));
}

/// The ids that are on the disk. On the way it ends any removal that was interrupted.
fn list_ids(index: &Index) -> Result<BTreeSet<ItemId>> {
    let library = index.folder()?;
    let mut ids = BTreeSet::new();
    for name in library.names()? {
        let path = index.root.join(&name);
        if let Some(Ok(id)) = name.to_str().map(str::parse)
            && !path.is_symlink()
        {
            ids.insert(id);
        } else if removal::is_leftover(&name) {
            if let Err(error) = library.remove(&name) {
                tracing::warn!("a removal is unfinished: {}", Error::from(error));
            }
        } else if path.join(SENTINEL).is_file() {
            tracing::warn!("{path:?} is not offered: it is a link, or its name is no id");
        }
    }
    Ok(ids)
}

/// An item that an operation has locked is passed over. The operation has it checked when it ends.
fn check_item(index: &Arc<Index>, id: ItemId) {
    if let Some(item) = LockedItem::try_lock(index, &id)
        && let Err(error) = item.check()
    {
        // If the whole library is unavailable, that is reported once and not for each item.
        if !matches!(error, Error::Stopped) && index.folder().is_ok() {
            tracing::warn!("{id} is not offered: {error}");
        }
    }
    index.rescans.lock().handle_done(id, Instant::now());
}
