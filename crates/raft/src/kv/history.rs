//! The latest changes, which the leader hands to watchers.
//!
//! Every replica keeps the history, so a watch can go on at a new leader. It is in no snapshot, so
//! a replica that starts from one has no changes from before it.

use std::collections::VecDeque;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::limits::{ByteBudget, MAX_PAGE, entry_size};

/// Beyond this many bytes, the oldest changes are forgotten.
const MAX_BYTES: usize = 8 << 20;

/// A change that has happened.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// The change's number among all changes to the store, from 1.
    pub revision: u64,
    /// The key.
    pub key: String,
    /// The key's new value, or `None` if the key was deleted.
    pub value: Option<Bytes>,
}

/// As many changes under one prefix as fit into an answer.
#[derive(Debug)]
pub(crate) struct ChangePage {
    pub(crate) changes: Vec<Change>,
    /// The revision up to which the page is complete. The next page starts behind it.
    pub(crate) revision: u64,
}

/// Changes with consecutive revisions.
#[derive(Debug, Default)]
pub(super) struct History {
    changes: VecDeque<Change>,
    bytes: usize,
    /// The revision before the first change here.
    start: u64,
}

impl History {
    /// An empty history of a store that is at the revision `start`.
    pub(super) fn new(start: u64) -> Self {
        Self { start, ..Self::default() }
    }

    pub(super) fn push(&mut self, change: Change) {
        self.bytes += change.size();
        self.changes.push_back(change);

        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.changes.pop_front()
        {
            self.bytes -= oldest.size();
            self.start = oldest.revision;
        }
    }

    /// The changes under `prefix` that come after `revision`, or `None` if some may be forgotten.
    pub(super) fn after(&self, revision: u64, prefix: &str) -> Option<ChangePage> {
        // The revisions have no gaps, so the difference is a position in the queue.
        let already_seen = revision.checked_sub(self.start)?;

        let mut page = ChangePage { changes: Vec::new(), revision };
        let mut budget = ByteBudget::new(MAX_PAGE);
        for change in self.changes.iter().skip(already_seen as usize) {
            if change.key.starts_with(prefix) {
                if !budget.fits(change.size()) {
                    break;
                }
                page.changes.push(change.clone());
            }
            // Other keys move the revision on too, or a watcher of a quiet prefix would fall
            // behind.
            page.revision = change.revision;
        }
        Some(page)
    }
}

impl Change {
    fn size(&self) -> usize {
        entry_size(&self.key, self.value.as_ref().map_or(0, Bytes::len))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watcher_gets_pages_until_it_falls_too_far_behind() {
        // The history holds twenty such values, and a page holds two.
        let value = Bytes::from(vec![0; 400 << 10]);
        let mut history = History::new(10);
        for revision in 11..=40 {
            let key = if revision % 2 == 0 { "a" } else { "b" };
            history.push(Change { revision, key: key.into(), value: Some(value.clone()) });
        }

        let count_and_end_after = |revision| {
            let page = history.after(revision, "a")?;
            Some((page.changes.len(), page.revision))
        };
        assert_eq!(count_and_end_after(19), None);
        assert_eq!(count_and_end_after(20), Some((2, 25)));
        assert_eq!(count_and_end_after(37), Some((2, 40)));
        assert_eq!(count_and_end_after(40), Some((0, 40)));
    }
}
