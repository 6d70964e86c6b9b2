//! Puts each author's batches on each topic in order, and says what is missing between them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::{Output, cache::Entry, wire::Batch};
use crate::{
    Config, Event, Gap, Message, Topic,
    identity::{PeerId, Signed},
};

/// How many of an author's earlier runs are remembered, for batches that come after their end.
const PAST_EPOCHS: usize = 4;

type Key = (PeerId, Topic);
/// An epoch, and a number within it.
type Position = (u64, u64);

/// One author's messages on one topic.
#[derive(Debug)]
struct Sequence {
    /// What comes next. It is unknown until the first delivery.
    next: Option<Position>,
    /// What would have come next in each earlier epoch.
    past: BTreeMap<u64, u64>,
    /// The batches that wait for an earlier one, each with its time of arrival.
    held: BTreeMap<Position, (Entry, Instant)>,
    /// When a batch last came that went to the front. While they do, a repair is under way.
    progressed: Instant,
    last_heard: Instant,
    deadline: Option<Instant>,
}

impl Sequence {
    fn has_left(&self, epoch: u64) -> bool {
        self.next.is_some_and(|(current, _)| epoch < current)
    }

    fn remember(&mut self, (epoch, next): Position) {
        self.past.insert(epoch, next);
        if self.past.len() > PAST_EPOCHS {
            self.past.pop_first();
        }
    }
}

#[derive(Debug)]
pub(super) struct Order {
    config: Config,
    /// Every batch that has come since this time is accounted for in `sequences`.
    horizon: Instant,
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
            sequences: BTreeMap::new(),
            by_last_heard: BTreeSet::new(),
            deadlines: BTreeSet::new(),
            held_bytes: 0,
        }
    }

    /// Whether its place is taken or has been passed.
    pub(super) fn is_repeat(&self, batch: &Signed<Batch>) -> bool {
        let (key, position) = locate(batch);
        self.sequences.get(&key).is_some_and(|sequence| {
            if sequence.has_left(position.0) {
                let is_forgotten = sequence.past.len() >= PAST_EPOCHS
                    && sequence.past.keys().all(|epoch| position.0 < *epoch);
                return is_forgotten || sequence.past.get(&position.0) > Some(&position.1);
            }
            Some(position) < sequence.next || sequence.held.contains_key(&position)
        })
    }

    /// Takes a batch that is no repeat.
    pub(super) fn insert(&mut self, entry: Entry, now: Instant, out: &mut VecDeque<Output>) {
        let (key, position) = locate(&entry.batch);
        let sequence = self.sequences.entry(key.clone()).or_insert_with(|| Sequence {
            next: None,
            past: BTreeMap::new(),
            held: BTreeMap::new(),
            progressed: now,
            last_heard: now,
            deadline: None,
        });
        self.by_last_heard.remove(&(sequence.last_heard, key.clone()));
        self.by_last_heard.insert((now, key.clone()));
        sequence.last_heard = now;
        if sequence.has_left(position.0) {
            // To deliver it now would break the order, so it is reported as missing.
            let next = sequence.past.get(&position.0).map(|next| (position.0, *next));
            let len = entry.batch.peek().payloads.len() as u64;
            let missing = missing_before(&entry, next, self.horizon) + len;
            sequence.remember((position.0, position.1 + len));
            let gap = Gap { topic: key.1, author: key.0, missing };
            return out.push_back(Output::Event(Event::Gap(gap), entry.published));
        }
        if sequence.held.keys().next().is_none_or(|first| position < *first) {
            sequence.progressed = now;
        }
        self.held_bytes += entry.weight();
        sequence.held.insert(position, (entry, now));
        self.release(&key, Some(now), out);
        while self.held_bytes > self.config.retention_bytes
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

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut VecDeque<Output>) {
        while let Some((_, key)) = self.deadlines.first().filter(|(due, _)| *due <= now).cloned() {
            self.release(&key, Some(now), out);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.deadlines.first().map(|(due, _)| *due)
    }

    fn fullest(&self) -> Option<Key> {
        let waiting = self.deadlines.iter().map(|(_, key)| key);
        let bytes = |key: &&Key| {
            self.sequences[*key].held.values().map(|(entry, _)| entry.weight()).sum::<usize>()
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
            let (position, (entry, arrived)) = (*first.key(), first.get());
            // Only an author that signs overlapping batches gets behind its own position.
            let overlaps = Some(position) < sequence.next;
            let missing = missing_before(entry, sequence.next, self.horizon);
            let wait = match sequence.next {
                _ if missing > 0 => self.config.gap_timeout,
                Some((epoch, _)) if epoch < position.0 => self.config.epoch_wait,
                _ => Duration::ZERO,
            };
            let due = sequence.progressed.max(*arrived) + wait;
            if now.is_some_and(|now| now < due) {
                sequence.deadline = Some(due);
                self.deadlines.insert((due, key.clone()));
                return;
            }
            let (entry, _) = first.remove();
            self.held_bytes -= entry.weight();
            if !overlaps {
                let before = sequence.next.replace(deliver(&entry, missing, out));
                before
                    .filter(|(epoch, _)| *epoch < position.0)
                    .inspect(|end| sequence.remember(*end));
            }
        }
    }
}

fn locate(batch: &Signed<Batch>) -> (Key, Position) {
    let Batch { topic, epoch, first_seq, .. } = batch.peek();
    ((batch.author(), topic.clone()), (*epoch, *first_seq))
}

/// How many messages this node should have seen between `next` and `entry`.
fn missing_before(entry: &Entry, next: Option<Position>, horizon: Instant) -> u64 {
    let batch = entry.batch.peek();
    match next {
        Some((epoch, seq)) if epoch == batch.epoch => batch.first_seq.saturating_sub(seq),
        None if entry.published <= horizon + batch.idle.get() => 0,
        _ => batch.first_seq - 1,
    }
}

/// Emits the batch's events, and returns the position after it.
fn deliver(entry: &Entry, missing: u64, out: &mut VecDeque<Output>) -> Position {
    let (author, Batch { topic, epoch, first_seq, payloads, .. }) =
        (entry.batch.author(), entry.batch.peek());
    let gap = (missing > 0).then(|| Event::Gap(Gap { topic: topic.clone(), author, missing }));
    let messages = payloads.iter().cloned().zip(*first_seq..).map(|(payload, seq)| {
        Event::Message(Message { topic: topic.clone(), author, epoch: *epoch, seq, payload })
    });
    out.extend(gap.into_iter().chain(messages).map(|event| Output::Event(event, entry.published)));
    (*epoch, first_seq + payloads.len() as u64)
}
