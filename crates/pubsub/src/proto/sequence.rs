//! One author's messages on one topic: the position that comes next, and the hold-back queue.
//!
//! Within an epoch, the numbers show exactly how many messages are missing. Nothing marks the end
//! of an epoch, though. So the first batch of a new epoch waits a little for the last batches of
//! the old one, and any that come later still are reported as a gap.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use super::{
    batch::Batch,
    output::{Output, Outputs},
};
use crate::{Gap, messages::Messages};

/// How many of an author's earlier epochs are remembered, for batches that come after their end.
const PAST_EPOCHS: usize = 4;
/// A batch that took more graft timeouts than this to come is taken to have needed a repair.
const REPAIRED_AFTER_GRAFTS: u32 = 4;
/// How many graft timeouts such a batch waits for the end of an earlier epoch.
const REPAIRED_EPOCH_WAIT_GRAFTS: u32 = 6;

/// A place in an author's order on one topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) epoch: u64,
    seq: u64,
}

impl Position {
    /// The position of the batch's first message.
    pub(super) fn of(batch: &Batch) -> Self {
        let header = batch.header.peek();
        Self { epoch: header.epoch, seq: header.first_seq }
    }

    /// The position after the batch's last message.
    fn after(batch: &Batch) -> Self {
        let header = batch.header.peek();
        Self { epoch: header.epoch, seq: header.end() }
    }
}

/// What counts as missing, and how long it is waited for. All sequences share these rules.
#[derive(Debug)]
pub(super) struct GapRules {
    /// How long a repair may make no progress before a gap is reported.
    pub(super) timeout: Duration,
    /// How long neighbours keep a batch.
    pub(super) retention: Duration,
    /// Every batch that has come since this time is accounted for in a sequence.
    pub(super) horizon: Instant,
    /// Time before this does not count towards `timeout`.
    pub(super) timers_restarted: Instant,
}

impl GapRules {
    /// How many messages this node should have had between `next` and `batch`.
    fn missing_before(&self, batch: &Batch, next: Option<Position>) -> u64 {
        let header = batch.header.peek();
        match next {
            Some(next) if next.epoch == header.epoch => header.first_seq.saturating_sub(next.seq),
            // The author's previous batch was published before the horizon, so it is not missed.
            None if batch.published <= self.horizon + header.idle.get() => 0,
            // Every epoch starts at 1, and nothing of this one has been delivered.
            _ => header.first_seq - 1,
        }
    }
}

/// Which of its held batches a sequence is to deliver.
#[derive(Debug, Clone, Copy)]
pub(super) enum Release {
    /// Those that need wait no longer at this time.
    DueAt(Instant),
    /// All of them, because a limit has been reached.
    All,
}

/// A batch that waits for an earlier one, or a tip that waits for its batch.
#[derive(Debug)]
struct Held {
    batch: Batch,
    arrived: Instant,
    /// How long it waits for the end of an earlier epoch, should it be the first of its own.
    epoch_wait: Duration,
}

#[derive(Debug)]
pub(super) struct Sequence {
    /// The position that comes next. It is unknown until the first delivery.
    next: Option<Position>,
    /// When the first batch that was delivered in the epoch of `next` was published.
    epoch_started: Instant,
    /// What would have come next in the earlier epochs, the last one heard of first.
    past_ends: VecDeque<Position>,
    held: BTreeMap<Position, Held>,
    held_bytes: usize,
    /// When a batch last went to the front of `held`. While that happens, a repair is under way.
    last_progress: Instant,
    /// The latest time of publishing that was given out with a delivery.
    last_published: Option<Instant>,
}

impl Sequence {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            next: None,
            epoch_started: now,
            past_ends: VecDeque::new(),
            held: BTreeMap::new(),
            held_bytes: 0,
            last_progress: now,
            last_published: None,
        }
    }

    /// The weight of the batches in the hold-back queue.
    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Whether delivery has moved on from `epoch` to a later one.
    pub(super) fn has_left(&self, epoch: u64) -> bool {
        self.next.is_some_and(|next| epoch < next.epoch)
    }

    /// Whether the position of this batch or tip is taken, or has been passed.
    pub(super) fn is_repeat(&self, batch: &Batch) -> bool {
        let position = Position::of(batch);
        if self.has_left(position.epoch) {
            return match self.end_of(position.epoch) {
                Some(end) => position < end,
                // The epoch was never heard of, or has been forgotten. It can only have been
                // forgotten if the list is full and the batch is older than the present epoch.
                None => self.past_ends.len() >= PAST_EPOCHS && batch.published < self.epoch_started,
            };
        }
        if self.has_passed(position) {
            return true;
        }
        // A whole batch is no repeat of its own tip, whose place it takes.
        self.held.get(&position).is_some_and(|held| !held.batch.is_tip() || batch.is_tip())
    }

    /// Whether the whole batch, of which this is the tip, would be a repeat.
    pub(super) fn is_settled(&self, tip: &Batch) -> bool {
        match self.held.get(&Position::of(tip)) {
            Some(held) => !held.batch.is_tip(),
            None => self.is_repeat(tip),
        }
    }

    /// Reports a batch of an epoch that has been left as a gap. Delivering it would break the
    /// order.
    pub(super) fn report_late(&mut self, batch: &Batch, rules: &GapRules, outputs: &mut Outputs) {
        let end = self.end_of(Position::of(batch).epoch);
        deliver(batch.tip(), rules.missing_before(batch, end), None, outputs);
        // Moving the end on keeps these messages from being counted in a second gap.
        self.remember_end(Position::after(batch));
    }

    /// Puts a batch or a tip in the hold-back queue. Call [`release`](Self::release) next.
    pub(super) fn hold(
        &mut self,
        batch: Batch,
        graft_timeout: Duration,
        rules: &GapRules,
        now: Instant,
    ) {
        let position = Position::of(&batch);
        // Only a batch that narrows the first hole counts as progress. Otherwise an author that
        // keeps publishing would put the gap off for ever.
        if self.held.keys().next().is_none_or(|first| position < *first) {
            self.last_progress = now;
        }

        // The end of an earlier epoch may be one graft away. If this batch needed a repair itself,
        // it may be several. An author that is new to this node is otherwise not waited for.
        let was_repaired = rules.horizon < batch.published
            && batch.published + REPAIRED_AFTER_GRAFTS * graft_timeout < now;
        let epoch_wait = if was_repaired {
            REPAIRED_EPOCH_WAIT_GRAFTS * graft_timeout
        } else if self.next.is_some() {
            graft_timeout * 3 / 2
        } else {
            Duration::ZERO
        };

        self.held_bytes += batch.weight();
        if let Some(tip) = self.held.insert(position, Held { batch, arrived: now, epoch_wait }) {
            self.held_bytes -= tip.batch.weight();
        }
    }

    /// Delivers held batches from the front. Returns when the next one is due, if any is left.
    pub(super) fn release(
        &mut self,
        release: Release,
        rules: &GapRules,
        outputs: &mut Outputs,
    ) -> Option<Instant> {
        loop {
            let (_, first) = self.held.first_key_value()?;
            let missing = rules.missing_before(&first.batch, self.next);
            let due = self.due(first, missing, rules);
            if let Release::DueAt(now) = release
                && now < due
            {
                return Some(due);
            }

            let (position, Held { batch, .. }) = self.held.pop_first()?;
            self.held_bytes -= batch.weight();
            // A held batch can only have been passed if its author signs batches that overlap.
            if !self.has_passed(position) {
                self.advance(batch, missing, outputs);
            }
        }
    }

    /// When the first held batch is delivered, with `missing` messages before it, if no more comes.
    fn due(&self, first: &Held, missing: u64, rules: &GapRules) -> Instant {
        let waiting_since = self.last_progress.max(first.arrived);
        if missing > 0 || first.batch.is_tip() {
            // Once the retention is over, no new neighbour can have the missing batch either, so
            // later restarts of the timer do not count.
            let restarted = rules.timers_restarted.min(first.arrived + rules.retention);
            waiting_since.max(restarted) + rules.timeout
        } else if self.starts_epoch(&first.batch) {
            waiting_since + first.epoch_wait
        } else {
            waiting_since
        }
    }

    /// Delivers a batch, and moves on to the position after it.
    fn advance(&mut self, batch: Batch, missing: u64, outputs: &mut Outputs) {
        if self.starts_epoch(&batch) {
            self.epoch_started = batch.published;
            if let Some(end) = self.next {
                self.remember_end(end);
            }
        }
        self.next = Some(Position::after(&batch));

        let not_before = self.last_published;
        self.last_published = not_before.max(Some(batch.published));
        deliver(batch, missing, not_before, outputs);
    }

    fn starts_epoch(&self, batch: &Batch) -> bool {
        self.next.is_none_or(|next| next.epoch < Position::of(batch).epoch)
    }

    fn has_passed(&self, position: Position) -> bool {
        self.next.is_some_and(|next| position < next)
    }

    fn end_of(&self, epoch: u64) -> Option<Position> {
        self.past_ends.iter().copied().find(|end| end.epoch == epoch)
    }

    fn remember_end(&mut self, end: Position) {
        self.past_ends.retain(|known| known.epoch != end.epoch);
        self.past_ends.push_front(end);
        self.past_ends.truncate(PAST_EPOCHS);
    }
}

/// Delivers a batch that this node has just signed. It is in order already, and needs no sequence.
pub(super) fn deliver_own(batch: Batch, outputs: &mut Outputs) {
    deliver(batch, 0, None, outputs);
}

/// Emits a gap for the `missing` messages, and then the batch. A tip comes out as a gap too.
///
/// Times of publishing are estimates, so a later batch may seem older than the one before it. A
/// subscriber that took the earlier batch could then take this one for older than its subscription,
/// and drop it. So nothing is dated before `not_before`.
fn deliver(batch: Batch, missing: u64, not_before: Option<Instant>, outputs: &mut Outputs) {
    let author = batch.author();
    let header = batch.header.peek();
    let clamp = |time: Instant| time.max(not_before.unwrap_or(time));
    let gap = |missing| Gap { topic: header.topic.clone(), author, missing };
    let published = clamp(batch.published);

    if missing > 0 {
        // The last missing message was in the author's previous batch, `idle` before this one.
        let previous = batch.published.checked_sub(header.idle.get()).unwrap_or(batch.published);
        outputs.push(Output::Gap(gap(missing), clamp(previous)));
    }

    match batch.payloads {
        Some(payloads) => {
            let topic = header.topic.clone();
            let seqs = header.first_seq..header.end();
            let messages = Messages::new(topic, author, header.epoch, seqs, payloads);
            outputs.push(Output::Messages(messages, published));
        }
        None => outputs.push(Output::Gap(gap(header.count.into()), published)),
    }
}
