//! The handle that publishers and subscribers hold.

use std::{
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::{Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    Config, Counters, MAX_PAYLOAD, Message, Subscription, Topic, Verdict,
    driver::{Driver, Publication},
    identity::PeerId,
    membership::Membership,
    subscription::Subscribers,
    transport::StartError,
    validator::Validators,
};

/// How many messages may wait to be signed before `publish` waits.
pub(crate) const QUEUE_LEN: usize = 1024;
/// How many bytes may.
const QUEUE_BYTES: usize = 2 * MAX_PAYLOAD;

/// A message was not published.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PublishError {
    /// The payload is over [`MAX_PAYLOAD`].
    #[error("the message has {len} bytes, and the limit is {MAX_PAYLOAD} (1 MiB)")]
    #[non_exhaustive]
    TooLarge {
        /// Its size in bytes.
        len: usize,
    },
    /// The broadcast has stopped.
    #[error("the node is stopping")]
    Stopped,
}

/// This node's part in the broadcast. Clones are cheap, and dropping the last stops it at once.
#[derive(Debug, Clone)]
pub struct PubSub {
    membership: Membership,
    shared: Arc<Shared>,
    queue: mpsc::Sender<Publication>,
    _task: Arc<AbortOnDropHandle<()>>,
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) epoch: AtomicU64,
    pub(crate) stopping: CancellationToken,
    pub(crate) stopped: CancellationToken,
    pub(crate) flushed: AtomicBool,
    pub(crate) validators: Validators,
    subscribers: Mutex<Subscribers>,
    /// What the driver has last shown of itself: the counts, and the links of the shared tree.
    shown: Mutex<(Counters, Vec<PeerId>)>,
    queue_bytes: Arc<Semaphore>,
}

impl Shared {
    pub(crate) fn shown(&self) -> MutexGuard<'_, (Counters, Vec<PeerId>)> {
        self.shown.lock().expect("no holder panics")
    }

    pub(crate) fn subscribers(&self) -> MutexGuard<'_, Subscribers> {
        self.subscribers.lock().expect("no holder panics")
    }
}

impl PubSub {
    /// Starts relaying. It must be called within a tokio runtime.
    pub fn spawn(membership: &Membership, config: Config) -> Result<Self, StartError> {
        config.check()?;
        let shared = Arc::new(Shared {
            epoch: first_epoch(&config).into(),
            config,
            stopping: CancellationToken::new(),
            stopped: CancellationToken::new(),
            flushed: AtomicBool::new(false),
            validators: Validators::default(),
            shown: Mutex::default(),
            subscribers: Mutex::default(),
            queue_bytes: Arc::new(Semaphore::new(QUEUE_BYTES)),
        });
        let (queue, publications) = mpsc::channel(QUEUE_LEN);
        let driver = Driver::new(membership.clone(), shared.clone(), publications)?;
        let task = Arc::new(AbortOnDropHandle::new(tokio::spawn(driver.run())));
        Ok(Self { membership: membership.clone(), shared, queue, _task: task })
    }

    /// The membership that it runs on.
    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// What tells this run's messages from those of earlier runs: the Unix time of the start in
    /// milliseconds. It is higher if [`Config::min_epoch`] is, and rises if a peer knows a later one.
    pub fn epoch(&self) -> u64 {
        self.shared.epoch.load(Ordering::Relaxed)
    }

    /// The counts so far.
    pub fn counters(&self) -> Counters {
        self.shared.shown().0
    }

    /// The neighbours that are in the shared tree. The others only get advertisements.
    pub fn tree(&self) -> Vec<PeerId> {
        self.shared.shown().1.clone()
    }

    /// Queues a message for every member, this one included. It waits while the neighbours cannot
    /// keep up. If it is cancelled, nothing was published.
    pub async fn publish(
        &self,
        topic: &Topic,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        let payload = payload.into();
        if payload.len() > MAX_PAYLOAD {
            return Err(PublishError::TooLarge { len: payload.len() });
        }
        let room = self.shared.queue_bytes.clone().acquire_many_owned(payload.len() as u32).await;
        let publication = Publication { topic: topic.clone(), payload, _room: room.ok() };
        self.queue.send(publication).await.or(Err(PublishError::Stopped))
    }

    /// The messages on `topic` that are published from now on, by the members that this node admits.
    pub fn subscribe(&self, topic: &Topic) -> Subscription {
        self.shared.subscribers().add(topic, self.shared.config.subscriber_bytes, Instant::now())
    }

    /// Has `validator` judge each message on `topic` from now on, this node's own included, in place
    /// of any earlier validator. Its verdict holds for this node's subscribers alone: the message
    /// is relayed either way, and one that is left out is no gap.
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
        self.shared.validators.set(topic, Some(Arc::new(validator)));
    }

    /// Accepts every message on `topic` again.
    pub fn remove_validator(&self, topic: &Topic) {
        self.shared.validators.set(topic, None);
    }

    /// Sends what is queued and stops, for every clone. It takes 300 ms at most, and returns whether
    /// every neighbour had acknowledged everything by then. That is not so if the application has
    /// published since this node last had one.
    pub async fn shutdown(&self) -> bool {
        self.shared.stopping.cancel();
        self.shared.stopped.cancelled().await;
        self.shared.flushed.load(Ordering::Acquire)
    }
}

fn first_epoch(config: &Config) -> u64 {
    let time = UNIX_EPOCH.elapsed().unwrap_or_default();
    match time.as_millis() as u64 {
        millis if millis >= config.min_epoch => millis,
        // Two starts from one backup must not have the same.
        _ => config.min_epoch.saturating_add(u64::from(time.subsec_micros() % 65_536)),
    }
}
