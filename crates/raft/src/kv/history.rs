//! The latest changes, for those who watch.

use std::collections::VecDeque;

use super::{Change, page_filler, size_of};

const MAX_BYTES: usize = 8 << 20;

#[derive(Debug, Default)]
pub(super) struct History {
    changes: VecDeque<Change>,
    bytes: usize,
    /// The revision before the first change here.
    start: u64,
}

impl History {
    pub(super) fn new(start: u64) -> Self {
        Self { start, ..Self::default() }
    }

    pub(super) fn push(&mut self, change: Change) {
        self.bytes += size(&change);
        self.changes.push_back(change);
        while let Some(oldest) = self.changes.pop_front_if(|_| self.bytes > MAX_BYTES) {
            (self.bytes, self.start) = (self.bytes - size(&oldest), oldest.revision);
        }
    }

    /// A page of the changes under `prefix`, and the revision up to which it has looked. There is
    /// none if some of them are forgotten.
    pub(super) fn after(&self, revision: u64, prefix: &str) -> Option<(Vec<Change>, u64)> {
        let (mut page, mut seen, mut fits) = (Vec::new(), revision, page_filler());
        for change in self.changes.iter().skip(revision.checked_sub(self.start)? as usize) {
            if change.key.starts_with(prefix) {
                if !fits(size(change)) {
                    break;
                }
                page.push(change.clone());
            }
            seen = change.revision;
        }
        Some((page, seen))
    }
}

fn size(change: &Change) -> usize {
    size_of(&change.key, change.value.as_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watcher_gets_pages_until_it_falls_too_far_behind() {
        let mut history = History::new(10);
        let value = bytes::Bytes::from(vec![0; 400 << 10]);
        let mut push = |revision, key: &str| {
            history.push(Change { revision, key: key.into(), value: Some(value.clone()) })
        };
        (11..=40).for_each(|revision| push(revision, ["a", "b"][revision as usize % 2]));
        let after = |revision| history.after(revision, "a").map(|(page, seen)| (page.len(), seen));
        assert_eq!(
            [19, 20, 37, 40].map(after),
            [None, Some((2, 25)), Some((2, 40)), Some((0, 40))]
        );
    }
}
