//! Each subscriber's bounded queue, and the table that fills them.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard, Weak},
    time::Instant,
};

use tokio::sync::Notify;

use crate::{Event, Gap, Topic, event::Messages, identity::PeerId};

/// What a queued batch is charged beside its payloads, so that tiny ones are bounded too.
const OVERHEAD: usize = 256;
/// How many authors can be owed a gap. One more ends the subscription.
const MAX_OWED: usize = 65_536;

/// The messages on one topic, from the moment of subscribing.
#[derive(Debug)]
pub struct Subscription(Arc<Queue>);

#[derive(Debug)]
struct Queue {
    topic: Topic,
    since: Instant,
    max_bytes: usize,
    state: Mutex<State>,
    filled: Notify,
}

#[derive(Debug, Default)]
struct State {
    batches: VecDeque<Waiting>,
    bytes: usize,
    /// For each author, how many messages are missing after its last in `batches`.
    owed: BTreeMap<PeerId, u64>,
    closed: bool,
}

#[derive(Debug)]
struct Waiting {
    missing_before: Option<u64>,
    messages: Messages,
    weight: usize,
}

impl Subscription {
    /// Waits for the next event. There is none once the broadcast has stopped and all are read. It
    /// is safe to cancel.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            let closed = self.0.state().closed;
            match self.try_next() {
                None if !closed => self.0.filled.notified().await,
                event => return event,
            }
        }
    }

    /// The next event, if one is waiting.
    pub fn try_next(&mut self) -> Option<Event> {
        let mut state = self.0.state();
        while let Some(first) = state.batches.front_mut() {
            if let Some(missing) = first.missing_before.take() {
                return Some(self.0.gap(first.messages.author, missing));
            } else if let Some(message) = first.messages.next() {
                return Some(Event::Message(message));
            }
            state.bytes -= first.weight;
            state.batches.pop_front();
        }
        state.owed.pop_first().map(|(author, missing)| self.0.gap(author, missing))
    }
}

impl Queue {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    fn gap(&self, author: PeerId, missing: u64) -> Event {
        Event::Gap(Gap { topic: self.topic.clone(), author, missing })
    }

    fn push(&self, messages: &Messages) {
        let mut state = self.state();
        if state.closed || state.bytes >= self.max_bytes {
            state.owe(messages.author, messages.len() as u64);
        } else {
            let (missing_before, weight) =
                (state.owed.remove(&messages.author), messages.byte_len() + OVERHEAD);
            state.bytes += weight;
            state.batches.push_back(Waiting { missing_before, messages: messages.clone(), weight });
        }
        self.filled.notify_one();
    }

    fn close(&self) {
        self.state().closed = true;
        self.filled.notify_one();
    }
}

impl State {
    fn owe(&mut self, author: PeerId, missing: u64) {
        if self.closed || missing == 0 {
            return;
        }
        let owed = self.owed.entry(author).or_default();
        *owed = owed.saturating_add(missing);
        self.closed |= self.owed.len() > MAX_OWED;
    }
}

#[derive(Debug, Default)]
pub(crate) struct Subscribers {
    queues: HashMap<Topic, Vec<Weak<Queue>>>,
    /// How many more may be added before those that were dropped are swept out.
    until_sweep: usize,
    closed: bool,
}

impl Subscribers {
    pub(crate) fn add(&mut self, topic: &Topic, max_bytes: usize, now: Instant) -> Subscription {
        self.until_sweep = self.until_sweep.checked_sub(1).unwrap_or_else(|| self.sweep());
        let state = Mutex::new(State { closed: self.closed, ..State::default() });
        let queue =
            Queue { topic: topic.clone(), since: now, max_bytes, state, filled: Notify::new() };
        let queue = Arc::new(queue);
        self.queues.entry(topic.clone()).or_default().push(Arc::downgrade(&queue));
        Subscription(queue)
    }

    /// Returns how many are left.
    fn sweep(&mut self) -> usize {
        self.queues.retain(|_, queues| {
            queues.retain(|queue| queue.strong_count() > 0);
            !queues.is_empty()
        });
        self.queues.values().map(Vec::len).sum()
    }

    pub(crate) fn deliver(&self, messages: &Messages, published: Instant) {
        self.queues(&messages.topic, published).for_each(|queue| queue.push(messages));
    }

    pub(crate) fn report(&self, gap: &Gap, published: Instant) {
        for queue in self.queues(&gap.topic, published) {
            queue.state().owe(gap.author, gap.missing);
            queue.filled.notify_one();
        }
    }

    /// Those that had subscribed to `topic` by this time.
    fn queues(&self, topic: &Topic, time: Instant) -> impl Iterator<Item = Arc<Queue>> {
        let queues = self.queues.get(topic).into_iter().flatten().filter_map(Weak::upgrade);
        queues.filter(move |queue| queue.since <= time)
    }

    pub(crate) fn close(&mut self) {
        self.closed = true;
        self.queues.values().flatten().filter_map(Weak::upgrade).for_each(|queue| queue.close());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::payloads::Payloads;

    fn message(topic: &Topic, author: u8, seq: u64) -> Messages {
        let (author, payloads) = (PeerId::from_bytes([author; 32]), Payloads::pack(&["x".into()]));
        Messages::new(topic.clone(), author, 1, seq..seq + 1, payloads)
    }

    #[test]
    fn what_was_published_before_subscribing_is_left_out() {
        let (topic, now) = ("t".parse().unwrap(), Instant::now());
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
        let kept = Vec::from_iter((0..10).map(&mut add));
        (10..1000).for_each(|number| drop(add(number)));
        assert!(subscribers.queues.len() <= 2 * kept.len() + 1);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// A step of 0 or 1 publishes as that author, and 2 reads.
        #[test]
        fn gaps_account_for_all_that_a_slow_reader_misses(
            steps in prop::collection::vec(0..3u8, 0..200),
        ) {
            let (topic, now) = ("t".parse().unwrap(), Instant::now());
            let mut subscribers = Subscribers::default();
            let mut subscription = subscribers.add(&topic, 4 * OVERHEAD, now);
            let (mut sent, mut read) = ([0; 2], Vec::new());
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
                match event {
                    Event::Gap(gap) => counted[usize::from(gap.author.as_bytes()[0])] += gap.missing,
                    Event::Message(message) => {
                        let count = &mut counted[usize::from(message.author.as_bytes()[0])];
                        *count += 1;
                        prop_assert_eq!(message.seq, *count);
                    }
                }
            }
            prop_assert_eq!(counted, sent);
        }
    }
}
