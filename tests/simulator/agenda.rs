//! The queue of future events that drives a simulation.

use std::{collections::BTreeMap, time::Instant};

/// Events in the order of their time. Those of the same instant come out in the order in which they
/// were scheduled, so that a run depends on its seed alone.
pub(super) struct Agenda<E> {
    events: BTreeMap<(Instant, u64), E>,
    scheduled: u64,
}

impl<E> Agenda<E> {
    pub(super) fn new() -> Self {
        Self { events: BTreeMap::new(), scheduled: 0 }
    }

    pub(super) fn schedule(&mut self, time: Instant, event: E) {
        self.scheduled += 1;
        self.events.insert((time, self.scheduled), event);
    }

    /// Takes the earliest event with its time, unless that is after `until`.
    pub(super) fn pop(&mut self, until: Instant) -> Option<(Instant, E)> {
        let next = self.events.first_entry()?;
        let (time, _) = *next.key();
        if time > until {
            return None;
        }
        Some((time, next.remove()))
    }
}
