//! Puts each author's batches on each topic in order, and says what is missing between them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::{
    FREEZE, Output,
    batch::{Batch, Header},
};
use crate::{
    Config, Gap, Topic,
    event::Messages,
    identity::{PeerId, Signed},
};

/// How many of an author's earlier runs are remembered, for batches that come after their end.
const PAST_EPOCHS: usize = 4;

type Key = (PeerId, Topic);
/// An epoch, and a number within it.
type Position = (u64, u64);

/// A batch that waits for an earlier one, or a tip that waits for its batch.
#[derive(Debug)]
struct Held {
    batch: Batch,
    arrived: Instant,
    /// How long it waits for the end of an earlier run, should it be the first of its own.
    epoch_wait: Duration,
}

/// One author's messages on one topic.
#[derive(Debug)]
struct Sequence {
    /// What comes next. It is unknown until the first delivery.
    next: Option<Position>,
    /// When the first batch of that epoch was published.
    entered: Instant,
    /// What would have come next in the earlier epochs that were last heard of.
    past: VecDeque<Position>,
    held: BTreeMap<Position, Held>,
    /// When a batch last came that went to the front. While they do, a repair is under way.
    progressed: Instant,
    last_heard: Instant,
    /// The latest time of publishing that it has given out.
    latest: Option<Instant>,
    deadline: Option<Instant>,
}

impl Sequence {
    fn has_left(&self, epoch: u64) -> bool {
        self.next.is_some_and(|(current, _)| epoch < current)
    }

    fn end_of(&self, epoch: u64) -> Option<Position> {
        self.past.iter().copied().find(|(past, _)| *past == epoch)
    }

    fn remember(&mut self, end: Position) {
        self.past.retain(|(epoch, _)| *epoch != end.0);
        self.past.push_front(end);
        self.past.truncate(PAST_EPOCHS);
    }
}

#[derive(Debug)]
pub(super) struct Order {
    config: Config,
    /// Every batch that has come since this time is accounted for in `sequences`.
    horizon: Instant,
    /// Time before this does not count towards a gap.
    hopeful_since: Instant,
    sequences: BTreeMap<Key, Sequence>,
    by_last_heard: BTreeSet<(Instant, Key)>,
    deadlines: BTreeSet<(Instant, Key)>,
    held_bytes: usize,
}

impl Order {
    pub(super) fn new(config: Config, now: Instant) -> Self {
        Self {
            config,
            horizon: now,
            hopeful_since: now,
            sequences: BTreeMap::new(),
            by_last_heard: BTreeSet::new(),
            deadlines: BTreeSet::new(),
            held_bytes: 0,
        }
    }

    /// Whether its place is taken or has been passed.
    pub(super) fn is_repeat(&self, batch: &Batch) -> bool {
        let (key, position) = locate(&batch.header);
        let Some(sequence) = self.sequences.get(&key) else { return false };
        if sequence.has_left(position.0) {
            return match sequence.end_of(position.0) {
                Some(end) => position < end,
                None => sequence.past.len() >= PAST_EPOCHS && batch.published < sequence.entered,
            };
        }
        let is_as_good = |held: &Held| held.batch.payloads.is_some() || batch.payloads.is_none();
        Some(position) < sequence.next || sequence.held.get(&position).is_some_and(is_as_good)
    }

    /// Whether the batch of which this is the tip would be a repeat.
    pub(super) fn is_settled(&self, tip: &Batch) -> bool {
        let (key, position) = locate(&tip.header);
        let held = self.sequences.get(&key).and_then(|sequence| sequence.held.get(&position));
        held.map_or_else(|| self.is_repeat(tip), |held| held.batch.payloads.is_some())
    }

    /// Whether a later run of its author has been heard on its topic.
    pub(super) fn is_outdated(&self, header: &Signed<Header>) -> bool {
        let (key, (epoch, _)) = locate(header);
        self.sequences.get(&key).is_some_and(|sequence| sequence.has_left(epoch))
    }

    /// What is missing has a new chance of coming, or has had none so far.
    pub(super) fn wait_anew(&mut self, now: Instant) {
        self.hopeful_since = now;
    }

    /// Takes a batch or a tip that is no repeat. `graft_timeout` is the one in force.
    pub(super) fn insert(
        &mut self,
        batch: Batch,
        graft_timeout: Duration,
        now: Instant,
        out: &mut VecDeque<Output>,
    ) {
        let (key, position) = locate(&batch.header);
        let sequence = self.sequences.entry(key.clone()).or_insert_with(|| Sequence {
            next: None,
            entered: now,
            past: VecDeque::new(),
            held: BTreeMap::new(),
            progressed: now,
            last_heard: now,
            latest: None,
            deadline: None,
        });
        self.by_last_heard.remove(&(sequence.last_heard, key.clone()));
        self.by_last_heard.insert((now, key.clone()));
        sequence.last_heard = now;
        if sequence.has_left(position.0) {
            // To deliver it now would break the order, so it is reported as missing.
            let missing = missing_before(&batch, sequence.end_of(position.0), self.horizon);
            sequence.remember(deliver(batch.tip(), missing, None, out));
            return;
        }

        if sequence.held.keys().next().is_none_or(|first| position < *first) {
            sequence.progressed = now;
        }
        // An earlier run may be one graft away. If this batch took a repair itself, it may be several.
        let is_repair = self.horizon < batch.published && batch.published + 4 * graft_timeout < now;
        let epoch_wait = match sequence.next {
            _ if is_repair => 6 * graft_timeout,
            Some(_) => graft_timeout * 3 / 2,
            None => Duration::ZERO,
        };
        self.held_bytes += batch.weight();
        let tip = sequence.held.insert(position, Held { batch, arrived: now, epoch_wait });
        self.held_bytes -= tip.map_or(0, |tip| tip.batch.weight());
        self.release(&key, Some(now), out);
        self.keep_to_limits(out);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut VecDeque<Output>) {
        while let Some((_, key)) = self.deadlines.first().filter(|(due, _)| *due <= now).cloned() {
            self.release(&key, Some(now), out);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.deadlines.first().map(|(due, _)| *due)
    }

    pub(super) fn tables(&self) -> [(&'static str, usize, usize); 2] {
        [
            ("held messages", self.held_bytes, self.config.held_bytes),
            ("sequences", self.sequences.len(), self.config.max_sequences),
        ]
    }

    fn keep_to_limits(&mut self, out: &mut VecDeque<Output>) {
        while self.held_bytes > self.config.held_bytes
            && let Some(fullest) = self.fullest()
        {
            self.release(&fullest, None, out);
        }
        if self.sequences.len() > self.config.max_sequences
            && let Some((last_heard, silent)) = self.by_last_heard.pop_first()
        {
            self.release(&silent, None, out);
            self.sequences.remove(&silent);
            self.horizon = last_heard;
        }
    }

    fn fullest(&self) -> Option<Key> {
        let waiting = self.deadlines.iter().map(|(_, key)| key);
        let bytes = |key: &&Key| {
            self.sequences[*key].held.values().map(|held| held.batch.weight()).sum::<usize>()
        };
        waiting.max_by_key(bytes).cloned()
    }

    /// Delivers the held batches that need wait no longer at `now`, or with `None` all of them.
    fn release(&mut self, key: &Key, now: Option<Instant>, out: &mut VecDeque<Output>) {
        let Some(sequence) = self.sequences.get_mut(key) else { return };
        if let Some(due) = sequence.deadline.take() {
            self.deadlines.remove(&(due, key.clone()));
        }
        while let Some(first) = sequence.held.first_entry() {
            let (position, held) = (*first.key(), first.get());
            let missing = missing_before(&held.batch, sequence.next, self.horizon);
            let is_new_epoch = sequence.next.is_none_or(|(epoch, _)| epoch < position.0);
            let since = sequence.progressed.max(held.arrived);
            let due = if missing > 0 || held.batch.payloads.is_none() {
                // Once the retention is over, no new neighbour can have it either.
                let hoped = self.hopeful_since.min(held.arrived + self.config.retention);
                since.max(hoped) + self.config.gap_timeout
            } else {
                since + if is_new_epoch { held.epoch_wait } else { Duration::ZERO }
            };
            if let Some(now) = now.filter(|now| *now < due) {
                // Only a deadline that was missed shows a freeze.
                let due = due.min(now + FREEZE);
                sequence.deadline = Some(due);
                self.deadlines.insert((due, key.clone()));
                return;
            }
            let Held { batch, .. } = first.remove();
            self.held_bytes -= batch.weight();
            // Only an author that signs overlapping batches gets behind its own position.
            if Some(position) >= sequence.next {
                if is_new_epoch {
                    sequence.entered = batch.published;
                    sequence.next.inspect(|end| sequence.remember(*end));
                }
                let earliest = sequence.latest;
                sequence.latest = earliest.max(Some(batch.published));
                sequence.next = Some(deliver(batch, missing, earliest, out));
            }
        }
    }
}

fn locate(header: &Signed<Header>) -> (Key, Position) {
    let Header { topic, epoch, first_seq, .. } = header.peek();
    ((header.author(), topic.clone()), (*epoch, *first_seq))
}

/// How many messages this node should have seen between `next` and `batch`.
fn missing_before(batch: &Batch, next: Option<Position>, horizon: Instant) -> u64 {
    let header = batch.header.peek();
    match next {
        Some((epoch, seq)) if epoch == header.epoch => header.first_seq.saturating_sub(seq),
        None if batch.published <= horizon + header.idle.get() => 0,
        _ => header.first_seq - 1,
    }
}

/// Emits a gap for the `missing` and then the batch, which is a gap too if it is only a tip. Returns
/// the position after it.
///
/// Times of publishing are estimates. Neither is dated before `earliest`, or a subscriber that took
/// the last batch could take these for older than its subscription.
pub(super) fn deliver(
    batch: Batch,
    missing: u64,
    earliest: Option<Instant>,
    out: &mut VecDeque<Output>,
) -> Position {
    let (author, header) = (batch.author(), batch.header.peek());
    let date = |time: Instant| earliest.map_or(time, |earliest| time.max(earliest));
    let published = date(batch.published);
    let gap =
        |missing, time| Output::Gap(Gap { topic: header.topic.clone(), author, missing }, time);
    if missing > 0 {
        out.push_back(gap(
            missing,
            batch.published.checked_sub(header.idle.get()).map_or(published, date),
        ));
    }
    out.push_back(match batch.payloads {
        None => gap(header.count.into(), published),
        Some(payloads) => {
            let seqs = header.first_seq..header.end();
            let messages =
                Messages::new(header.topic.clone(), author, header.epoch, seqs, payloads);
            Output::Messages(messages, published)
        }
    });
    (header.epoch, header.end())
}
