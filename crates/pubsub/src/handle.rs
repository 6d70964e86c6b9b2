//! The handle that publishers and subscribers hold.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Config, Counters, MAX_PAYLOAD, Message, PublishError, Subscription, Topic, Verdict,
    driver::{Driver, Publication, QUEUE_LEN},
    identity::PeerId,
    membership::Membership,
    proto::EPOCH_SPREAD,
    shared::Shared,
    transport::StartError,
};

/// How many bytes of payloads may wait to be signed before `publish` waits.
const QUEUE_BYTES: usize = 2 * MAX_PAYLOAD;

/// This node's part in the broadcast. Clones are cheap, and dropping the last stops it at once.
#[derive(Debug, Clone)]
pub struct PubSub {
    membership: Membership,
    shared: Arc<Shared>,
    queue: mpsc::Sender<Publication>,
    /// Has a permit for each byte that `queue` can still take.
    queue_bytes: Arc<Semaphore>,
    subscriber_bytes: usize,
    _task: Arc<AbortOnDropHandle<()>>,
}

impl PubSub {
    /// Starts relaying. It must be called within a tokio runtime.
    pub fn spawn(membership: &Membership, config: Config) -> Result<Self, StartError> {
        config.check()?;
        let subscriber_bytes = config.subscriber_bytes;
        let shared = Arc::new(Shared::new(first_epoch(config.min_epoch)));
        let (queue, publications) = mpsc::channel(QUEUE_LEN);
        let driver = Driver::new(membership.clone(), config, shared.clone(), publications)?;
        Ok(Self {
            membership: membership.clone(),
            shared,
            queue,
            queue_bytes: Arc::new(Semaphore::new(QUEUE_BYTES)),
            subscriber_bytes,
            _task: Arc::new(AbortOnDropHandle::new(tokio::spawn(driver.run()))),
        })
    }

    /// The membership that it runs on.
    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// The number that tells this run's messages from those of earlier runs. It starts as the Unix
    /// time in milliseconds, but no lower than [`Config::min_epoch`]. It rises if a peer
    /// knows of a later run.
    pub fn epoch(&self) -> u64 {
        self.shared.epoch.load(Ordering::Relaxed)
    }

    /// The counts so far.
    pub fn counters(&self) -> Counters {
        self.shared.status().counters
    }

    /// The neighbours that are in the shared tree. The others only get advertisements.
    pub fn tree(&self) -> Vec<PeerId> {
        self.shared.status().tree.clone()
    }

    /// Queues a message for every member, this one included. It waits while the neighbours cannot
    /// keep up. If it is cancelled, nothing was published.
    pub async fn publish(
        &self,
        topic: &Topic,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        let payload = payload.into();
        PublishError::check_size(&payload)?;

        // The semaphore is never closed. A stopped driver shows as a closed queue instead.
        let permit = self.queue_bytes.clone().acquire_many_owned(payload.len() as u32).await;
        let publication = Publication { topic: topic.clone(), payload, _permit: permit.ok() };
        self.queue.send(publication).await.or(Err(PublishError::Stopped))
    }

    /// The messages on `topic` that are published from now on, by the members that this node
    /// admits.
    pub fn subscribe(&self, topic: &Topic) -> Subscription {
        self.shared.subscribers().add(topic, self.subscriber_bytes, Instant::now())
    }

    /// Has `validator` judge each message on `topic` from now on, this node's own included, in
    /// place of any earlier validator. Its verdict holds for this node's subscribers alone: the
    /// message is relayed either way, and one that is left out is not reported as a gap.
    ///
    /// It runs in the broadcast's task, so it must be quick. A panic counts as [`Verdict::Ignore`].
    ///
    /// ```
    /// # fn example(pubsub: &dunlin_pubsub::PubSub, topic: &dunlin_pubsub::Topic) {
    /// use dunlin_pubsub::Verdict;
    ///
    /// pubsub.set_validator(topic, |message| match str::from_utf8(&message.payload) {
    ///     Ok("") => Verdict::Ignore,
    ///     Ok(_) => Verdict::Accept,
    ///     Err(_) => Verdict::Reject,
    /// });
    /// # }
    /// ```
    pub fn set_validator(
        &self,
        topic: &Topic,
        validator: impl Fn(&Message) -> Verdict + Send + Sync + 'static,
    ) {
        self.shared.validators.set(topic, Arc::new(validator));
    }

    /// Accepts every message on `topic` again.
    pub fn remove_validator(&self, topic: &Topic) {
        self.shared.validators.remove(topic);
    }

    /// Sends what is queued and stops, for every clone. It takes 300 ms at most.
    ///
    /// Returns whether every neighbour had acknowledged everything by then. It also returns false
    /// if the application has published since this node last had a neighbour.
    pub async fn shutdown(&self) -> bool {
        self.shared.stopping.cancel();
        self.shared.stopped.cancelled().await;
        self.shared.flushed.load(Ordering::Acquire)
    }
}

fn first_epoch(min_epoch: u64) -> u64 {
    let time = UNIX_EPOCH.elapsed().unwrap_or_default();
    let millis = time.as_millis() as u64;
    if millis >= min_epoch {
        return millis;
    }
    // The clock has gone back. Two starts from one backup have the same `min_epoch`, so the
    // microseconds of the start set their epochs apart.
    min_epoch.saturating_add(u64::from(time.subsec_micros()) % EPOCH_SPREAD)
}
