//! Which item to scan next. A pure state machine.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use crate::ItemId;

/// An item that never settles is still scanned this often.
const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Rescans {
    settle_time: Duration,
    /// How many scans of the backlog run at once. Changed items get as many turns again.
    width: usize,
    /// When each first changed, and when it is due.
    changed: BTreeMap<ItemId, (Instant, Instant)>,
    due: BTreeSet<(Instant, ItemId)>,
    /// What a full check has yet to look at.
    backlog: BTreeSet<ItemId>,
    /// Whether each has changed since its scan began.
    running: BTreeMap<ItemId, bool>,
}

impl Rescans {
    pub(super) fn new(settle_time: Duration, width: usize) -> Self {
        let (changed, due, backlog, running) = Default::default();
        Self { settle_time, width, changed, due, backlog, running }
    }

    pub(super) fn handle_change(&mut self, id: ItemId, now: Instant) {
        if let Some(again) = self.running.get_mut(&id) {
            *again = true;
            return;
        }
        self.backlog.remove(&id);
        let (first, due) = self.changed.entry(id.clone()).or_insert((now, now));
        self.due.remove(&(*due, id.clone()));
        *due = (now + self.settle_time).min(*first + MAX_WAIT);
        self.due.insert((*due, id));
    }

    pub(super) fn handle_full_check(&mut self, ids: impl IntoIterator<Item = ItemId>) {
        for id in ids {
            match self.running.get_mut(&id) {
                Some(again) => *again = true,
                None if self.changed.contains_key(&id) => {}
                None => _ = self.backlog.insert(id),
            }
        }
    }

    pub(super) fn handle_done(&mut self, id: ItemId, now: Instant) {
        if self.running.remove(&id) == Some(true) {
            self.handle_change(id, now);
        }
    }

    pub(super) fn poll_start(&mut self, now: Instant) -> Option<ItemId> {
        let id = if self.poll_timeout().is_some_and(|due| due <= now) {
            self.due.pop_first().map(|(_, id)| id).inspect(|id| _ = self.changed.remove(id))?
        } else if self.running.len() < self.width {
            self.backlog.pop_first()?
        } else {
            return None;
        };
        self.running.insert(id.clone(), false);
        Some(id)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.due.first().map(|(due, _)| *due).filter(|_| self.running.len() < 2 * self.width)
    }

    /// How many items are being scanned or wait for it.
    pub(super) fn len(&self) -> usize {
        self.changed.len() + self.backlog.len() + self.running.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SETTLE: Duration = Duration::from_millis(300);

    fn id(name: &str) -> ItemId {
        name.parse().unwrap()
    }

    #[test]
    fn changes_during_a_scan_make_one_more() {
        let (mut rescans, now) = (Rescans::new(SETTLE, 2), Instant::now());
        rescans.handle_change(id("a"), now);
        assert_eq!(
            (rescans.poll_start(now), rescans.poll_start(now + SETTLE)),
            (None, Some(id("a")))
        );
        (0..3).for_each(|_| rescans.handle_change(id("a"), now));
        assert_eq!(rescans.poll_start(now + MAX_WAIT), None);
        rescans.handle_done(id("a"), now);
        assert_eq!(rescans.poll_start(now + SETTLE), Some(id("a")));
        rescans.handle_done(id("a"), now);
        assert_eq!(rescans.len(), 0);
    }

    #[test]
    fn a_restless_item_waits_but_not_for_ever() {
        let (mut rescans, start) = (Rescans::new(SETTLE, 2), Instant::now());
        let mut times = (0..1000).map(|step| start + step * SETTLE / 2);
        let started = times.find(|now| {
            rescans.handle_change(id("a"), *now);
            rescans.poll_start(*now).is_some()
        });
        assert_eq!(started, Some(start + MAX_WAIT));
    }

    #[test]
    fn a_change_does_not_wait_for_a_full_check() {
        let (mut rescans, now) = (Rescans::new(SETTLE, 1), Instant::now());
        rescans.handle_full_check(["a", "b", "c"].map(id));
        assert_eq!([(); 2].map(|()| rescans.poll_start(now)), [Some(id("a")), None]);
        rescans.handle_change(id("c"), now);
        assert_eq!(rescans.poll_start(now + SETTLE), Some(id("c")));
    }
}
