//! Per-author FIFO delivery: each author's batches on each topic come out in order, with a gap in
//! the place of what is missing.
//!
//! # The algorithm
//!
//! Plumtree delivers batches in any order. Each header says where its batch belongs: in which epoch
//! of its author, and at which message number. For each author and topic, a [`Sequence`] remembers
//! the position that comes next, and has a *hold-back queue* for batches that come early. A batch
//! is delivered as soon as it is next. If something is missing before it, the batch is held while
//! `repair` fetches the rest. When that has made no progress for [`Config::gap_timeout`], the
//! missing messages are reported as a gap, and delivery goes on after them.
//!
//! # Contract
//!
//! The inputs are checked batches and tips ([`Order::insert`], after [`Order::is_repeat`] has said
//! no), [`Order::restart_gap_timers`], and [`Order::handle_timeout`] at the time of
//! [`Order::poll_timeout`]. The outputs are messages and gaps.
//!
//! - A sequence's position only moves forward, so no message is delivered twice or out of order.
//! - A sequence has a deadline exactly while it holds a batch.
//! - Over [`Config::held_bytes`], the fullest sequence stops waiting and reports its gaps at once.
//! - Over [`Config::max_sequences`], the sequence that has been silent longest is forgotten.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use super::{
    batch::Batch,
    header::Header,
    output::Outputs,
    sequence::{GapRules, Position, Release, Sequence},
};
use crate::{
    Config, Topic,
    identity::{PeerId, Signed},
};

/// An input this long after a deadline shows that the node itself was held up.
pub(super) const FREEZE: Duration = Duration::from_secs(1);

/// Names a [`Sequence`].
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    author: PeerId,
    topic: Topic,
}

impl Key {
    fn of(header: &Signed<Header>) -> Self {
        Self { author: header.author(), topic: header.peek().topic.clone() }
    }
}

/// A sequence, with its places in the two indexes of [`Order`].
#[derive(Debug)]
struct Entry {
    sequence: Sequence,
    last_heard: Instant,
    deadline: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Order {
    rules: GapRules,
    max_held_bytes: usize,
    max_sequences: usize,
    entries: BTreeMap<Key, Entry>,
    by_last_heard: BTreeSet<(Instant, Key)>,
    by_deadline: BTreeSet<(Instant, Key)>,
    /// The weight of the batches that all sequences hold.
    held_bytes: usize,
}

impl Order {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        Self {
            rules: GapRules {
                timeout: config.gap_timeout,
                retention: config.retention,
                horizon: now,
                timers_restarted: now,
            },
            max_held_bytes: config.held_bytes,
            max_sequences: config.max_sequences,
            entries: BTreeMap::new(),
            by_last_heard: BTreeSet::new(),
            by_deadline: BTreeSet::new(),
            held_bytes: 0,
        }
    }

    /// Whether the position of this batch or tip is taken, or has been passed.
    pub(super) fn is_repeat(&self, batch: &Batch) -> bool {
        self.sequence(&batch.header).is_some_and(|sequence| sequence.is_repeat(batch))
    }

    /// Whether the whole batch, of which this is the tip, would be a repeat.
    pub(super) fn is_settled(&self, tip: &Batch) -> bool {
        self.sequence(&tip.header).is_some_and(|sequence| sequence.is_settled(tip))
    }

    /// Whether a later run of the header's author has been delivered on its topic.
    pub(super) fn is_outdated(&self, header: &Signed<Header>) -> bool {
        self.sequence(header).is_some_and(|sequence| sequence.has_left(header.peek().epoch))
    }

    /// Starts every wait for a missing batch again, because the batch has a new chance of coming,
    /// or has had none so far.
    pub(super) fn restart_gap_timers(&mut self, now: Instant) {
        self.rules.timers_restarted = now;
    }

    /// Takes a batch or a tip that is not a repeat. `graft_timeout` is the one in force.
    pub(super) fn insert(
        &mut self,
        batch: Batch,
        graft_timeout: Duration,
        now: Instant,
        outputs: &mut Outputs,
    ) {
        let key = Key::of(&batch.header);
        let entry = self.entries.entry(key.clone()).or_insert_with(|| Entry {
            sequence: Sequence::new(now),
            last_heard: now,
            deadline: None,
        });
        self.by_last_heard.remove(&(entry.last_heard, key.clone()));
        self.by_last_heard.insert((now, key.clone()));
        entry.last_heard = now;

        let sequence = &mut entry.sequence;
        // A batch of an epoch that delivery has left is never held, since its turn cannot come.
        if sequence.has_left(Position::of(&batch).epoch) {
            return sequence.report_late(&batch, &self.rules, outputs);
        }
        self.held_bytes -= sequence.held_bytes();
        sequence.hold(batch, graft_timeout, &self.rules, now);
        self.held_bytes += sequence.held_bytes();

        // A batch that is in order leaves the queue again here, within the same call.
        self.release(&key, Release::DueAt(now), outputs);
        self.enforce_limits(outputs);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outputs: &mut Outputs) {
        while let Some((deadline, key)) = self.by_deadline.first()
            && *deadline <= now
        {
            let key = key.clone();
            self.release(&key, Release::DueAt(now), outputs);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.by_deadline.first().map(|(deadline, _)| *deadline)
    }

    pub(super) fn tables(&self) -> [(&'static str, usize, usize); 2] {
        [
            ("held messages", self.held_bytes, self.max_held_bytes),
            ("sequences", self.entries.len(), self.max_sequences),
        ]
    }

    fn sequence(&self, header: &Signed<Header>) -> Option<&Sequence> {
        self.entries.get(&Key::of(header)).map(|entry| &entry.sequence)
    }

    /// Has a sequence deliver what it may, and sets its next deadline.
    fn release(&mut self, key: &Key, release: Release, outputs: &mut Outputs) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        if let Some(deadline) = entry.deadline.take() {
            self.by_deadline.remove(&(deadline, key.clone()));
        }

        self.held_bytes -= entry.sequence.held_bytes();
        let next_due = entry.sequence.release(release, &self.rules, outputs);
        self.held_bytes += entry.sequence.held_bytes();

        if let Some(due) = next_due
            && let Release::DueAt(now) = release
        {
            // A freeze shows only as a missed deadline. With one far deadline, a freeze that ended
            // just after it would go unnoticed and cause a gap, so the node wakes on the way.
            let deadline = due.min(now + FREEZE);
            entry.deadline = Some(deadline);
            self.by_deadline.insert((deadline, key.clone()));
        }
    }

    fn enforce_limits(&mut self, outputs: &mut Outputs) {
        while self.held_bytes > self.max_held_bytes
            && let Some(fullest) = self.fullest()
        {
            // An early gap is better than dropping batches that have come.
            self.release(&fullest, Release::All, outputs);
        }

        if self.entries.len() > self.max_sequences
            && let Some((last_heard, longest_silent)) = self.by_last_heard.pop_first()
        {
            self.release(&longest_silent, Release::All, outputs);
            self.entries.remove(&longest_silent);
            // If that author is heard again, what it published until then must not count as
            // missing.
            self.rules.horizon = last_heard;
        }
    }

    /// The sequence that holds the most bytes.
    fn fullest(&self) -> Option<Key> {
        let holding = self.by_deadline.iter().map(|(_, key)| key);
        holding.max_by_key(|key| self.entries[*key].sequence.held_bytes()).cloned()
    }
}
