//! The handle that publishers and subscribers hold.

use std::{
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
    time::{Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    Config, MAX_PAYLOAD, Subscription, Topic,
    driver::{Driver, Publication},
    membership::Membership,
    subscription::Subscribers,
    transport::ServiceTaken,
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
    pub(crate) epoch: u64,
    pub(crate) stopping: CancellationToken,
    pub(crate) stopped: CancellationToken,
    pub(crate) flushed: AtomicBool,
    subscribers: Mutex<Subscribers>,
    queue_bytes: Arc<Semaphore>,
}

impl Shared {
    pub(crate) fn subscribers(&self) -> MutexGuard<'_, Subscribers> {
        self.subscribers.lock().expect("no holder panics")
    }
}

impl PubSub {
    /// Starts relaying. It must be called within a tokio runtime.
    pub fn spawn(membership: &Membership, config: Config) -> Result<Self, ServiceTaken> {
        let shared = Arc::new(Shared {
            epoch: config
                .min_epoch
                .max(UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64),
            config,
            stopping: CancellationToken::new(),
            stopped: CancellationToken::new(),
            flushed: AtomicBool::new(false),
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
    /// milliseconds, or [`Config::min_epoch`] if that is higher.
    pub fn epoch(&self) -> u64 {
        self.shared.epoch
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

    /// Sends what is queued and stops, for every clone. It takes 300 ms at most, and returns whether
    /// every neighbour had acknowledged everything by then.
    pub async fn shutdown(&self) -> bool {
        self.shared.stopping.cancel();
        self.shared.stopped.cancelled().await;
        self.shared.flushed.load(Ordering::Acquire)
    }
}
