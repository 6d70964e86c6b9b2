//! Hears of changes in the library from the operating system, and queues the items that they touch.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
};

use notify::{
    ErrorKind, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::ModifyKind,
};

use super::rescans::RescanQueue;
use crate::{
    convention::names::{self, INSTALL, SENTINEL},
    item::ItemId,
};

/// Linux needs a watch for each folder, and has only so many. So there each folder of content is
/// watched by itself, and no watch is spent on `local/` or a stage. Elsewhere one covers a tree.
const WATCH_EACH_FOLDER: bool = cfg!(target_os = "linux");

#[derive(Debug)]
pub(super) struct Watcher {
    system: Mutex<Option<RecommendedWatcher>>,
    /// Some folder could not be watched, so some changes are missed.
    has_gaps: AtomicBool,
    listener: Arc<Listener>,
}

/// The part that the system's thread calls with each event.
#[derive(Debug)]
struct Listener {
    rescans: Arc<RescanQueue>,
    /// The system has dropped events, and it is not known for which items.
    has_overflowed: AtomicBool,
    /// The library's own folder was moved, deleted or unmounted, which ends its watch.
    has_lost_root: AtomicBool,
}

impl Watcher {
    pub(super) fn new(rescans: Arc<RescanQueue>) -> Self {
        let listener = Listener {
            rescans,
            has_overflowed: AtomicBool::new(false),
            has_lost_root: AtomicBool::new(false),
        };
        Self {
            system: Mutex::new(None),
            has_gaps: AtomicBool::new(false),
            listener: listener.into(),
        }
    }

    /// Drops all watches, and watches the top of the library.
    pub(super) fn restart(&self, root: &Path) {
        *self.system() = match self.watch_root(root) {
            Ok(system) => Some(system),
            Err(error) => {
                self.note_gap(&error);
                None
            }
        };
    }

    /// Watches a folder of content. Doing so again is harmless.
    pub(super) fn watch(&self, folder: &Path) {
        // Any other error means that the folder has just gone, and its parent's watch tells of that.
        if WATCH_EACH_FOLDER
            && let Some(system) = &mut *self.system()
            && let Err(error) = system.watch(folder, RecursiveMode::NonRecursive)
            && matches!(error.kind, ErrorKind::MaxFilesWatch)
        {
            self.note_gap(&error);
        }
    }

    /// Whether every folder could be watched so far.
    pub(super) fn is_complete(&self) -> bool {
        !self.has_gaps.load(Ordering::Relaxed)
    }

    /// Whether the system has dropped events since the last call.
    pub(super) fn take_overflow(&self) -> bool {
        self.listener.has_overflowed.swap(false, Ordering::Relaxed)
    }

    /// Whether the watch on the library's own folder has ended since the last call.
    pub(super) fn take_root_lost(&self) -> bool {
        self.listener.has_lost_root.swap(false, Ordering::Relaxed)
    }

    fn watch_root(&self, root: &Path) -> notify::Result<RecommendedWatcher> {
        // Some systems report the path that the links in the root lead to.
        let roots = [root.to_owned(), root.canonicalize().unwrap_or_else(|_| root.to_owned())];
        let listener = self.listener.clone();
        let config = notify::Config::default()
            .with_event_kinds(EventKindMask::CORE)
            .with_follow_symlinks(false);
        let mut system =
            RecommendedWatcher::new(move |event| listener.handle(&roots, event), config)?;

        let mode = match WATCH_EACH_FOLDER {
            true => RecursiveMode::NonRecursive,
            false => RecursiveMode::Recursive,
        };
        system.watch(root, mode)?;
        Ok(system)
    }

    fn note_gap(&self, error: &notify::Error) {
        let was_known = self.has_gaps.swap(true, Ordering::Relaxed);
        if was_known {
            return;
        }
        let cause = match error.kind {
            ErrorKind::MaxFilesWatch => "raise the limit fs.inotify.max_user_watches".into(),
            _ => error.to_string(),
        };
        tracing::warn!("cannot watch the whole library, so it is checked often instead: {cause}");
    }

    fn system(&self) -> MutexGuard<'_, Option<RecommendedWatcher>> {
        self.system.lock().expect("no holder of the lock panics")
    }
}

impl Listener {
    /// `roots` are the paths under which the system may name the library's folder.
    fn handle(&self, roots: &[PathBuf], event: notify::Result<notify::Event>) {
        let Ok(event) = event else {
            self.has_overflowed.store(true, Ordering::Relaxed);
            return;
        };
        let takes_away =
            matches!(event.kind, EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(_)));
        if takes_away && event.paths.iter().any(|path| roots.contains(path)) {
            self.has_lost_root.store(true, Ordering::Relaxed);
        } else if event.need_rescan() {
            self.has_overflowed.store(true, Ordering::Relaxed);
        } else {
            for path in &event.paths {
                let mut inside = roots.iter().filter_map(|root| path.strip_prefix(root).ok());
                if let Some(id) = inside.find_map(item_of) {
                    self.rescans.note_change(id);
                }
            }
        }
    }
}

/// The item whose record a change at this path in the library may alter.
fn item_of(path: &Path) -> Option<ItemId> {
    let steps: Vec<_> = path.iter().map(|name| name.to_string_lossy()).collect();
    let (id, inside) = steps.split_first()?;
    let matters = match inside {
        [] => true,
        [top] if top == SENTINEL || top == INSTALL => true,
        [top, ..] => !names::is_reserved(top) && !inside.iter().any(|name| names::is_litter(name)),
    };
    if matters { id.parse().ok() } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_content_the_sentinel_and_the_existence_of_local_matter() {
        for path in ["x", "x/version.ini", "x/local", "x/src/local/file"] {
            assert_eq!(item_of(Path::new(path)), "x".parse().ok(), "{path}");
        }
        for path in ["", ".sync/id", "x/local/save", "x/.download/tree/a", "x/d/Thumbs.db"] {
            assert_eq!(item_of(Path::new(path)), None, "{path}");
        }
    }
}
