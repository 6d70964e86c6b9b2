//! The handle that applications and the layers above hold.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
    time::{Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::sync::{Notify, broadcast, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Config, Counters, DataTooLarge, Entry, Event,
    driver::Driver,
    identity::{ClusterSecret, NodeKey, PeerId},
    proto::{Announcer, MAX_MESSAGE, TOPIC},
    pubsub::{
        PubSub,
        swarm::{Swarm, TopicSwarm},
    },
    transport::{
        self, StartError,
        internal::{invalid_setting, new_events},
        iroh::Endpoint,
    },
};

/// How far a reader of events may fall behind.
const EVENT_BACKLOG: usize = 1024;

/// The announcer and its directory. Clones are cheap, and dropping the last stops it.
#[derive(Debug)]
pub struct Discovery<S = TopicSwarm> {
    swarm: Arc<S>,
    shared: Arc<Shared>,
    events: broadcast::WeakSender<Event>,
    task: Arc<AbortOnDropHandle<()>>,
}

#[derive(Debug)]
pub(crate) struct Shared {
    announcer: Mutex<Announcer>,
    pub(crate) poked: Notify,
    endpoint: Endpoint,
    secret: ClusterSecret,
    labels: watch::Sender<BTreeMap<String, String>>,
}

impl Shared {
    pub(crate) fn announcer(&self) -> MutexGuard<'_, Announcer> {
        self.announcer.lock().expect("the announcer does not panic")
    }
}

impl Discovery {
    /// Starts announcing and listening in a Dunlin cluster. It must be called within a tokio runtime.
    pub fn spawn(pubsub: &PubSub, config: Config) -> Result<Self, StartError> {
        let transport = pubsub.membership().transport();
        let swarm = TopicSwarm::new(pubsub, TOPIC.parse().expect("the constant is a topic"));
        Self::start(swarm, transport.endpoint(), transport.secret(), Some(pubsub), config)
    }

    /// The broadcast that it runs on.
    pub fn pubsub(&self) -> &PubSub {
        self.swarm.pubsub()
    }
}

impl<S: Swarm> Discovery<S> {
    /// Starts on any swarm, and announces `endpoint` to those in it that hold `secret`. On
    /// iroh-gossip, the swarm's topic is [`gossip_topic`](crate::gossip_topic). It must be called
    /// within a tokio runtime, and fails if the swarm cannot carry the largest announcement.
    pub fn spawn_on(
        swarm: S,
        endpoint: &Endpoint,
        secret: &ClusterSecret,
        config: Config,
    ) -> Result<Self, StartError> {
        if swarm.max_payload() < MAX_MESSAGE {
            let fault = format!("is under the {MAX_MESSAGE} bytes that an announcement may take");
            return Err(invalid_setting("the swarm", "max_payload", fault).into());
        }
        Self::start(swarm, endpoint, secret, None, config)
    }

    fn start(
        swarm: S,
        endpoint: &Endpoint,
        secret: &ClusterSecret,
        pubsub: Option<&PubSub>,
        config: Config,
    ) -> Result<Self, StartError> {
        config.check()?;
        let clock = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        // The broadcast's epoch rises even if the clock went back, but it can outlast an announcer.
        let epoch = clock.max(pubsub.map_or(0, PubSub::epoch));
        let (key, addr) = (NodeKey::from_bytes(&endpoint.secret_key().to_bytes()), endpoint.addr());
        let announcer =
            Announcer::new(key, secret.scope(), addr.into(), epoch, config, Instant::now());
        let shared = Arc::new(Shared {
            announcer: Mutex::new(announcer),
            poked: Notify::new(),
            endpoint: endpoint.clone(),
            secret: secret.clone(),
            labels: Default::default(),
        });
        let (swarm, sender) = (Arc::new(swarm), broadcast::Sender::new(EVENT_BACKLOG));
        let events = sender.downgrade();
        let driver = Driver {
            heard: swarm.events(),
            swarm: swarm.clone(),
            shared: shared.clone(),
            endpoint: endpoint.clone(),
            events: sender,
            membership: pubsub.map(|pubsub| pubsub.membership().clone()),
        };
        let task = Arc::new(AbortOnDropHandle::new(tokio::spawn(driver.run())));
        Ok(Self { swarm, shared, events, task })
    }

    /// The swarm that it announces on.
    pub fn swarm(&self) -> &S {
        &self.swarm
    }

    /// The endpoint that it announces.
    pub fn endpoint(&self) -> &Endpoint {
        &self.shared.endpoint
    }

    /// The secret of those that it announces to.
    pub fn secret(&self) -> &ClusterSecret {
        &self.shared.secret
    }

    #[cfg(feature = "mdns")]
    pub(crate) fn labels(&self) -> watch::Receiver<BTreeMap<String, String>> {
        self.shared.labels.subscribe()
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
        new_events(self.events.upgrade().map(|sender| sender.subscribe()), Some(Event::Lagged))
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

impl<S> Clone for Discovery<S> {
    fn clone(&self) -> Self {
        let Self { swarm, shared, events, task } = self;
        Self {
            swarm: swarm.clone(),
            shared: shared.clone(),
            events: events.clone(),
            task: task.clone(),
        }
    }
}

/// The changes in a directory.
pub type Events = transport::Events<Event>;

/// What the layers above need of a [`Discovery`].
pub trait DiscoveryExt {
    /// Sets a field of this node's mDNS record, which anybody on the network can read. The key is
    /// ASCII without `=`, and with the value has at most 254 bytes.
    ///
    /// # Panics
    ///
    /// If they are not so.
    fn set_label(&self, key: &'static str, value: String);

    /// Whether it [announces](Config::announce) this node.
    fn is_announcing(&self) -> bool;
}

impl<S: Swarm> DiscoveryExt for Discovery<S> {
    fn set_label(&self, key: &'static str, value: String) {
        let is_key = !key.is_empty() && key.is_ascii() && !key.contains('=');
        assert!(
            is_key && key.len() + value.len() < 255,
            "{key:?} cannot be a field of a TXT record"
        );
        self.shared
            .labels
            .send_if_modified(|labels| labels.insert(key.to_owned(), value.clone()) != Some(value));
    }

    fn is_announcing(&self) -> bool {
        self.shared.announcer().is_announcing()
    }
}
