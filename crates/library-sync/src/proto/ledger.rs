//! This node's own list of items, its revision, and how it came about. A pure state machine.

use std::collections::{BTreeMap, VecDeque};

use super::{Delta, Snapshot, Summary, Update};

/// How many changes of single items are remembered. Whoever is further behind gets a snapshot.
const MAX_HISTORY: usize = 1024;

#[derive(Debug)]
pub struct Ledger {
    summary: Summary,
    snapshot: Snapshot,
    history: VecDeque<Delta>,
}

impl Ledger {
    /// Keeps the revision of the `last` run if the items are the same, and otherwise goes on from it.
    pub fn new(last: Option<Summary>, snapshot: Snapshot) -> Self {
        let mut summary = snapshot.summary(last.map_or(0, |last| last.revision));
        if last.is_some_and(|last| last != summary) {
            summary.revision = summary.revision.saturating_add(1);
        }
        Self { summary, snapshot, history: VecDeque::new() }
    }

    pub fn summary(&self) -> Summary {
        self.summary
    }

    /// The items are these now. If that is a change, it returns what to tell the others.
    pub fn handle_items(&mut self, snapshot: Snapshot) -> Option<Delta> {
        if snapshot == self.snapshot {
            return None;
        }
        let summary = snapshot.summary(self.summary.revision.saturating_add(1));
        let ids = self.snapshot.items.iter().chain(&*snapshot.items).map(|item| &item.id);
        let changed = ids.filter(|id| self.snapshot.get(id) != snapshot.get(id));
        let existed = changed.map(|id| (id, self.snapshot.get(id).is_some())).collect();
        let delta = Delta::new(self.summary, summary, existed, &snapshot);

        (self.summary, self.snapshot) = (summary, snapshot);
        self.history.push_back(delta.clone());
        while self.history.iter().map(Delta::len).sum::<usize>() > MAX_HISTORY {
            self.history.pop_front();
        }
        Some(delta)
    }

    /// The least that brings a peer that holds `known` up to date. A revision alone says nothing,
    /// since one that is restored from a backup is counted through again.
    pub fn update_for(&self, known: Option<Summary>) -> Update {
        if known.is_some_and(|known| known.digest == self.summary.digest) {
            return Update::Nothing;
        }
        let Some(first) = self.history.iter().position(|delta| Some(delta.from) == known) else {
            return Update::Snapshot(self.snapshot.clone());
        };
        let mut existed = BTreeMap::new();
        for (id, did) in self.history.range(first..).flat_map(Delta::touched) {
            existed.entry(id).or_insert(did);
        }
        Update::Delta(Delta::new(self.history[first].from, self.summary, existed, &self.snapshot))
    }
}
