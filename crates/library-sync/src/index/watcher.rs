//! Hears of changes in the library from the operating system.

use std::{
    path::{Path, PathBuf},
    sync::{
        Mutex, Weak,
        atomic::{AtomicBool, Ordering},
    },
};

use notify::{
    ErrorKind, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::ModifyKind,
};

use super::{Index, lock};
use crate::{
    ItemId,
    names::{self, INSTALL, SENTINEL},
};

/// Linux has only so many watches, one for each folder, so none is spent on `local/` or a stage.
/// Elsewhere one watch covers a tree.
const EACH_FOLDER: bool = cfg!(target_os = "linux");

#[derive(Debug)]
pub(super) struct Watcher {
    index: Weak<Index>,
    inner: Mutex<Option<RecommendedWatcher>>,
    /// Some changes go unheard.
    is_deaf: AtomicBool,
    /// Some have, and it is not known where.
    has_lost_track: AtomicBool,
    /// The library's own folder was moved, deleted or unmounted, which ends its watch.
    has_lost_root: AtomicBool,
}

impl Watcher {
    pub(super) fn new(index: Weak<Index>) -> Self {
        let (inner, is_deaf, has_lost_track, has_lost_root) = Default::default();
        Self { index, inner, is_deaf, has_lost_track, has_lost_root }
    }

    /// Drops all watches, and watches the top of the library.
    pub(super) fn restart(&self, root: &Path) {
        // Some systems report the path that the links lead to.
        let roots = [root.to_owned(), root.canonicalize().unwrap_or_else(|_| root.to_owned())];
        let index = self.index.clone();
        let handler = move |event| {
            // The index must not end on this thread, which its watcher may wait for.
            if let Some(index) = index.upgrade().filter(|index| !index.stop.is_cancelled()) {
                on_event(&index, &roots, event);
            }
        };
        let config = notify::Config::default().with_event_kinds(EventKindMask::CORE);
        let mode = if EACH_FOLDER { RecursiveMode::NonRecursive } else { RecursiveMode::Recursive };
        let watcher = RecommendedWatcher::new(handler, config.with_follow_symlinks(false))
            .and_then(|mut watcher| watcher.watch(root, mode).map(|()| watcher));
        *lock(&self.inner) = watcher.map_err(|error| self.fail(&error)).ok();
    }

    /// Watches a folder of content. Doing so again is harmless.
    pub(super) fn watch(&self, folder: &Path) {
        if EACH_FOLDER
            && let Some(watcher) = &mut *lock(&self.inner)
            && let Err(error) = watcher.watch(folder, RecursiveMode::NonRecursive)
            && matches!(error.kind, ErrorKind::MaxFilesWatch)
        {
            self.fail(&error);
        }
    }

    pub(super) fn is_deaf(&self) -> bool {
        self.is_deaf.load(Ordering::Relaxed)
    }

    pub(super) fn take_lost_track(&self) -> bool {
        self.has_lost_track.swap(false, Ordering::Relaxed)
    }

    pub(super) fn take_lost_root(&self) -> bool {
        self.has_lost_root.swap(false, Ordering::Relaxed)
    }

    fn fail(&self, error: &notify::Error) {
        if !self.is_deaf.swap(true, Ordering::Relaxed) {
            let cause = match error.kind {
                ErrorKind::MaxFilesWatch => "raise the limit fs.inotify.max_user_watches".into(),
                _ => error.to_string(),
            };
            tracing::warn!(
                "cannot watch the whole library, so it is checked often instead: {cause}"
            );
        }
    }
}

fn on_event(index: &Index, roots: &[PathBuf], event: notify::Result<notify::Event>) {
    let takes_root = |event: &notify::Event| {
        matches!(event.kind, EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(_)))
            && event.paths.iter().any(|path| roots.contains(path))
    };
    match event {
        Ok(event) if takes_root(&event) => {
            index.watcher.has_lost_root.store(true, Ordering::Relaxed)
        }
        Ok(event) if !event.need_rescan() => {
            let inside =
                |path: &PathBuf| roots.iter().find_map(|r| item_of(path.strip_prefix(r).ok()?));
            event.paths.iter().filter_map(inside).for_each(|id| index.note_change(id));
        }
        _ => index.watcher.has_lost_track.store(true, Ordering::Relaxed),
    }
}

/// The item whose record a change at this path in the library may alter.
fn item_of(path: &Path) -> Option<ItemId> {
    let steps = Vec::from_iter(path.iter().map(|name| name.to_string_lossy()));
    let matters = match steps.get(1..)? {
        [] => true,
        [top] if top == SENTINEL || top == INSTALL => true,
        below @ [top, ..] => !names::is_reserved(top) && !below.iter().any(|n| names::is_litter(n)),
    };
    steps[0].parse().ok().filter(|_| matters)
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
