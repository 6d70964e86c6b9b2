//! This node's own list of items, as a pure state machine.

use std::collections::{BTreeMap, VecDeque};

use super::summary::{Before, Delta, Snapshot, Summary, Update};

/// How many changes of single items are remembered. Whoever is further behind gets a snapshot.
const MAX_HISTORY: usize = 1024;

/// This node's list, its revision, and the last changes that led to it.
///
/// The one input is [`handle_items`](Self::handle_items), with the whole list whenever it may have
/// changed. That returns the delta to broadcast. [`update_for`](Self::update_for) answers a member
/// that asks, and changes nothing.
///
/// The revision rises exactly when the items change, and the history has no gaps: each delta leads
/// from where the one before it ended.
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

    /// What to announce.
    pub fn summary(&self) -> Summary {
        self.summary
    }

    /// These are the items now. If that is a change, it returns what to tell the others.
    pub fn handle_items(&mut self, snapshot: Snapshot) -> Option<Delta> {
        if snapshot == self.snapshot {
            return None;
        }
        let mut changed = BTreeMap::new();
        for item in self.snapshot.items.iter().chain(&*snapshot.items) {
            let old = self.snapshot.get(&item.id);
            if old != snapshot.get(&item.id) {
                let before = if old.is_some() { Before::Listed } else { Before::Absent };
                changed.insert(&item.id, before);
            }
        }
        let summary = snapshot.summary(self.summary.revision.saturating_add(1));
        let delta = Delta::new(self.summary, summary, changed, &snapshot);

        self.summary = summary;
        self.snapshot = snapshot;
        self.history.push_back(delta.clone());
        while self.history.iter().map(Delta::len).sum::<usize>() > MAX_HISTORY {
            self.history.pop_front();
        }
        Some(delta)
    }

    /// The least that brings a peer up to date whose copy is at `known`.
    pub fn update_for(&self, known: Option<Summary>) -> Update {
        if known.is_some_and(|known| known.digest == self.summary.digest) {
            return Update::Nothing;
        }
        // The whole summary must match. A node that is restored from a backup counts through the
        // same revisions again, with other items.
        let Some(first) = self.history.iter().position(|delta| Some(delta.from) == known) else {
            return Update::Snapshot(self.snapshot.clone());
        };

        // The deltas since then are merged. The first to touch an id says whether the peer has it.
        let mut changed = BTreeMap::new();
        for (id, before) in self.history.range(first..).flat_map(Delta::changed) {
            changed.entry(id).or_insert(before);
        }
        Update::Delta(Delta::new(self.history[first].from, self.summary, changed, &self.snapshot))
    }
}
