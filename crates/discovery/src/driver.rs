//! Runs the announcer on tokio, over a topic.

use std::{
    iter,
    sync::{Arc, Mutex, MutexGuard},
    time::{Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::{
    sync::{Notify, broadcast, watch},
    time::sleep_until,
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Config, Counters, DataTooLarge, Entry, Event,
    identity::PeerId,
    membership,
    proto::{Announcer, Output},
    pubsub::{self, PubSub, Topic},
};

const TOPIC: &str = "dunlin/announce/1";
/// How far a reader of events may fall behind.
const EVENT_BACKLOG: usize = 1024;

/// The announcer and its directory. Clones are cheap, and dropping the last stops it.
#[derive(Debug, Clone)]
pub struct Discovery {
    shared: Arc<Shared>,
    events: broadcast::WeakSender<Event>,
    task: Arc<AbortOnDropHandle<()>>,
}

#[derive(Debug)]
struct Shared {
    pubsub: PubSub,
    announcer: Mutex<Announcer>,
    poked: Notify,
}

impl Shared {
    fn announcer(&self) -> MutexGuard<'_, Announcer> {
        self.announcer.lock().expect("the announcer does not panic")
    }
}

impl Discovery {
    /// Starts announcing and listening. It must be called within a tokio runtime.
    pub fn spawn(pubsub: &PubSub, config: Config) -> Self {
        let transport = pubsub.membership().transport();
        let (key, cluster) = (transport.key().clone(), transport.secret().scope());
        let announcer =
            Announcer::new(key, cluster, transport.addr(), pubsub.epoch(), config, Instant::now());
        let shared = Arc::new(Shared {
            pubsub: pubsub.clone(),
            announcer: Mutex::new(announcer),
            poked: Notify::new(),
        });
        let sender = broadcast::Sender::new(EVENT_BACKLOG);
        let events = sender.downgrade();
        let task = AbortOnDropHandle::new(tokio::spawn(run(shared.clone(), sender)));
        Self { shared, events, task: Arc::new(task) }
    }

    /// The broadcast that it runs on.
    pub fn pubsub(&self) -> &PubSub {
        &self.shared.pubsub
    }

    /// Sets one piece of application data, and announces at once if that changed it.
    pub fn set_data(&self, key: &str, value: impl Into<Bytes>) -> Result<(), DataTooLarge> {
        self.shared.announcer().handle_data(key, value.into(), Instant::now())?;
        self.shared.poked.notify_one();
        Ok(())
    }

    /// The other peers' latest announcements, in the order of ids.
    pub fn directory(&self) -> Vec<Entry> {
        self.shared.announcer().directory().entries().cloned().collect()
    }

    /// One entry of the directory.
    pub fn entry(&self, peer: PeerId) -> Option<Entry> {
        self.shared.announcer().directory().get(peer).cloned()
    }

    /// The changes from now on. To miss none, call this before reading the directory.
    pub fn events(&self) -> Events {
        Events(self.events.upgrade().map(|sender| sender.subscribe()))
    }

    /// The counts so far.
    pub fn counters(&self) -> Counters {
        self.shared.announcer().counters()
    }

    /// Stops, for every clone.
    pub fn shutdown(&self) {
        self.task.abort();
    }
}

/// The changes in a directory.
#[derive(Debug)]
pub struct Events(Option<broadcast::Receiver<Event>>);

impl Events {
    /// Waits for the next event. There is none once discovery has stopped. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Event> {
        match self.0.as_mut()?.recv().await {
            Ok(event) => Some(event),
            Err(broadcast::error::RecvError::Lagged(_)) => Some(Event::Lagged),
            Err(broadcast::error::RecvError::Closed) => None,
        }
    }
}

/// Only the latest announcement waits for room, and listening goes on meanwhile.
async fn run(shared: Arc<Shared>, events: broadcast::Sender<Event>) {
    let topic: Topic = TOPIC.parse().expect("the constant is a topic");
    let (unsent, mut latest) = watch::channel(Bytes::new());
    let publish = async {
        while latest.changed().await.is_ok() {
            let announcement = latest.borrow_and_update().clone();
            shared.pubsub.publish(&topic, announcement).await.ok();
        }
    };
    tokio::join!(drive(&shared, &topic, events, unsent), publish);
}

async fn drive(
    shared: &Shared,
    topic: &Topic,
    events: broadcast::Sender<Event>,
    unsent: watch::Sender<Bytes>,
) {
    let (pubsub, membership) = (&shared.pubsub, shared.pubsub.membership());
    let (mut heard, mut neighbors) = (pubsub.subscribe(topic), membership.events());
    let mut addr = membership.transport().watch_addr();
    shared.announcer().handle_addr(membership.transport().addr(), Instant::now());
    let mut alone = membership.neighbors().is_empty();
    loop {
        let deadline = {
            let mut announcer = shared.announcer();
            for output in iter::from_fn(|| announcer.poll_output()) {
                match output {
                    Output::Broadcast(bytes) => drop(unsent.send_replace(bytes)),
                    Output::Event(event) => drop(events.send(event)),
                    Output::Warn(reason) => tracing::warn!("dropped an announcement: {reason}"),
                }
            }
            announcer.poll_timeout()
        };
        tokio::select! {
            event = heard.next() => match event {
                Some(pubsub::Event::Message(message)) => {
                    shared.announcer().handle_message(&message.payload, Instant::now());
                }
                Some(_) => {}
                None => return,
            },
            Some(event) = neighbors.next() => {
                if alone && matches!(event, membership::Event::NeighborUp(_)) {
                    alone = false;
                    shared.announcer().handle_joined(Instant::now());
                } else if !alone {
                    alone = membership.neighbors().is_empty();
                }
            }
            addr = addr.changed() => shared.announcer().handle_addr(addr, Instant::now()),
            () = sleep_until(deadline.into()) => {
                let time_us = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
                shared.announcer().handle_timeout(Instant::now(), time_us);
            }
            () = shared.poked.notified() => {}
        }
    }
}
