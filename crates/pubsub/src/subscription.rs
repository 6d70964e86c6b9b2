//! Each subscriber's bounded queue, and the table through which the driver fills them.
//!
//! The driver never waits for a subscriber. When a queue is full, it only counts the messages that
//! do not fit. The count becomes a gap, which the subscriber reads where those messages would have
//! been: after the author's queued messages, and before its next.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard, Weak},
    time::Instant,
};

use tokio::sync::Notify;

use crate::{Event, Gap, Topic, identity::PeerId, messages::Messages};

/// What a queued batch is charged beside its payloads, so that tiny ones are bounded too.
const OVERHEAD: usize = 256;
/// How many authors can have a gap pending in one queue. One more ends the subscription.
const MAX_PENDING_GAPS: usize = 65_536;

/// The messages on one topic, from the moment of subscribing.
#[derive(Debug)]
pub struct Subscription(Arc<Queue>);

impl Subscription {
    /// Waits for the next event. There is none once the broadcast has stopped and all are read. It
    /// is safe to cancel.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            // The flag is read first. Read afterwards, it could hide events that came just before
            // the queue was closed.
            let was_closed = self.0.state().closed;
            let event = self.try_next();
            if event.is_some() || was_closed {
                return event;
            }
            // `notify_one` leaves a permit if nobody waits, so a push since `try_next` is not
            // missed.
            self.0.changed.notified().await;
        }
    }

    /// The next event, if one is waiting.
    pub fn try_next(&mut self) -> Option<Event> {
        self.0.pop()
    }
}

#[derive(Debug)]
struct Queue {
    topic: Topic,
    subscribed: Instant,
    max_bytes: usize,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Debug, Default)]
struct State {
    batches: VecDeque<QueuedBatch>,
    /// The weight of `batches`.
    bytes: usize,
    /// For each author, how many messages are missing after its last in `batches`.
    pending_gaps: BTreeMap<PeerId, u64>,
    closed: bool,
}

#[derive(Debug)]
struct QueuedBatch {
    /// The size of a gap that is to be read before the messages.
    missing_before: Option<u64>,
    messages: Messages,
    weight: usize,
}

impl Queue {
    fn push(&self, messages: &Messages) {
        let mut state = self.state();
        // The limit is checked before the batch is added, so one batch fits however low it is.
        if state.closed || state.bytes >= self.max_bytes {
            state.add_to_gap(messages.author, messages.len() as u64);
        } else {
            let missing_before = state.pending_gaps.remove(&messages.author);
            let weight = messages.byte_len() + OVERHEAD;
            let messages = messages.clone();
            state.bytes += weight;
            state.batches.push_back(QueuedBatch { missing_before, messages, weight });
        }
        self.changed.notify_one();
    }

    fn push_gap(&self, gap: &Gap) {
        self.state().add_to_gap(gap.author, gap.missing);
        self.changed.notify_one();
    }

    fn pop(&self) -> Option<Event> {
        let gap = |author, missing| Event::Gap(Gap { topic: self.topic.clone(), author, missing });
        let mut state = self.state();
        while let Some(first) = state.batches.front_mut() {
            if let Some(missing) = first.missing_before.take() {
                return Some(gap(first.messages.author, missing));
            }
            if let Some(message) = first.messages.next() {
                return Some(Event::Message(message));
            }
            state.bytes -= first.weight;
            state.batches.pop_front();
        }

        // With no batch left, each pending gap is the next thing in its author's order.
        let (author, missing) = state.pending_gaps.pop_first()?;
        Some(gap(author, missing))
    }

    fn close(&self) {
        self.state().closed = true;
        self.changed.notify_one();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }
}

impl State {
    fn add_to_gap(&mut self, author: PeerId, missing: u64) {
        if self.closed || missing == 0 {
            return;
        }
        let pending = self.pending_gaps.entry(author).or_default();
        *pending = pending.saturating_add(missing);

        // Forgetting a gap would lose messages silently, so the subscription ends instead.
        if self.pending_gaps.len() > MAX_PENDING_GAPS {
            self.closed = true;
        }
    }
}

/// The queues of all subscriptions. It holds them weakly, so a dropped subscription frees its
/// queue.
#[derive(Debug, Default)]
pub(crate) struct Subscribers {
    queues: HashMap<Topic, Vec<Weak<Queue>>>,
    /// How many more may be added before those that were dropped are swept out.
    until_sweep: usize,
    closed: bool,
}

impl Subscribers {
    pub(crate) fn add(&mut self, topic: &Topic, max_bytes: usize, now: Instant) -> Subscription {
        // A sweep visits every queue. It comes once their number has doubled, so that subscribing
        // takes constant time on average.
        if self.until_sweep == 0 {
            self.until_sweep = self.sweep();
        } else {
            self.until_sweep -= 1;
        }

        let queue = Arc::new(Queue {
            topic: topic.clone(),
            subscribed: now,
            max_bytes,
            state: Mutex::new(State { closed: self.closed, ..State::default() }),
            changed: Notify::new(),
        });
        self.queues.entry(topic.clone()).or_default().push(Arc::downgrade(&queue));
        Subscription(queue)
    }

    pub(crate) fn deliver(&self, messages: &Messages, published: Instant) {
        for queue in self.subscribed_by(&messages.topic, published) {
            queue.push(messages);
        }
    }

    pub(crate) fn report_gap(&self, gap: &Gap, published: Instant) {
        for queue in self.subscribed_by(&gap.topic, published) {
            queue.push_gap(gap);
        }
    }

    /// Ends every subscription, and all later ones, once its events have been read.
    pub(crate) fn close(&mut self) {
        self.closed = true;
        for queue in self.queues.values().flatten().filter_map(Weak::upgrade) {
            queue.close();
        }
    }

    /// The queues that had subscribed to `topic` by this time.
    fn subscribed_by(&self, topic: &Topic, time: Instant) -> impl Iterator<Item = Arc<Queue>> {
        let queues = self.queues.get(topic).into_iter().flatten().filter_map(Weak::upgrade);
        // A repair can bring messages from before a subscription, which that one must not get.
        queues.filter(move |queue| queue.subscribed <= time)
    }

    /// Forgets the subscriptions that were dropped, and returns how many are left.
    fn sweep(&mut self) -> usize {
        self.queues.retain(|_, queues| {
            queues.retain(|queue| queue.strong_count() > 0);
            !queues.is_empty()
        });
        self.queues.values().map(Vec::len).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::payloads::Payloads;

    fn message(topic: &Topic, author: u8, seq: u64) -> Messages {
        let author = PeerId::from_bytes([author; 32]);
        let payloads = Payloads::pack(&["x".into()]);
        Messages::new(topic.clone(), author, 1, seq..seq + 1, payloads)
    }

    #[test]
    fn what_was_published_before_subscribing_is_left_out() {
        let topic = "t".parse().unwrap();
        let now = Instant::now();
        let mut subscribers = Subscribers::default();
        let mut subscription = subscribers.add(&topic, 1000, now + Duration::from_secs(1));
        subscribers.deliver(&message(&topic, 0, 1), now);
        subscribers.deliver(&message(&topic, 0, 2), now + Duration::from_secs(1));
        assert_eq!(subscription.try_next(), message(&topic, 0, 2).next().map(Event::Message));
    }

    #[test]
    fn subscriptions_that_were_dropped_do_not_pile_up() {
        let mut subscribers = Subscribers::default();
        let mut add =
            |n: usize| subscribers.add(&n.to_string().parse().unwrap(), 1, Instant::now());
        let kept: Vec<Subscription> = (0..10).map(&mut add).collect();
        for number in 10..1000 {
            drop(add(number));
        }
        assert!(subscribers.queues.len() <= 2 * kept.len() + 1);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// A step of 0 or 1 publishes as that author, and 2 reads.
        #[test]
        fn gaps_account_for_all_that_a_slow_reader_misses(
            steps in prop::collection::vec(0..3u8, 0..200),
        ) {
            let topic = "t".parse().unwrap();
            let now = Instant::now();
            let mut subscribers = Subscribers::default();
            let mut subscription = subscribers.add(&topic, 4 * OVERHEAD, now);
            let mut sent = [0; 2];
            let mut read = Vec::new();
            for step in steps {
                if let Some(seq) = sent.get_mut(usize::from(step)) {
                    *seq += 1;
                    subscribers.deliver(&message(&topic, step, *seq), now);
                } else {
                    read.extend(subscription.try_next());
                }
                prop_assert!(subscription.0.state().batches.len() <= 5);
            }
            read.extend(std::iter::from_fn(|| subscription.try_next()));

            let mut counted = [0; 2];
            for event in read {
                let count = &mut counted[usize::from(event.author().as_bytes()[0])];
                match event {
                    Event::Gap(gap) => *count += gap.missing,
                    Event::Message(message) => {
                        *count += 1;
                        prop_assert_eq!(message.seq, *count);
                    }
                }
            }
            prop_assert_eq!(counted, sent);
        }
    }
}
