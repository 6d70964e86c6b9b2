//! The handle that applications and the layers above hold.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::sync::{broadcast, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Config, Counters, DataTooLarge, Entry, Event,
    announcer::{Announcer, MAX_MESSAGE, TOPIC},
    driver::{Driver, SharedAnnouncer},
    identity::{ClusterSecret, NodeKey, PeerId},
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
/// The most bytes in a label's key and value. A string of a TXT record has 255, with the `=`.
const MAX_LABEL_LEN: usize = 254;

/// The announcer and its directory. Clones are cheap, and dropping the last stops it.
#[derive(Debug)]
pub struct Discovery<S = TopicSwarm> {
    swarm: Arc<S>,
    announcer: Arc<SharedAnnouncer>,
    local: Arc<Local>,
    events: broadcast::WeakSender<Event>,
    task: Arc<AbortOnDropHandle<()>>,
}

/// What mDNS and the DHT need to know of this node.
#[derive(Debug)]
struct Local {
    endpoint: Endpoint,
    secret: ClusterSecret,
    /// Further fields for the node's mDNS record.
    labels: watch::Sender<BTreeMap<String, String>>,
}

impl Discovery {
    /// Starts announcing and listening in a Dunlin cluster. It must be called within a tokio
    /// runtime.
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
        // Checked later, the limit would only show once the application had set enough data.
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

        // The broadcast's epoch rises even if the clock went back. But one broadcast can outlast
        // several announcers, which only the clock tells apart.
        let mut epoch = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        if let Some(pubsub) = pubsub {
            epoch = epoch.max(pubsub.epoch());
        }
        let key = NodeKey::from_bytes(&endpoint.secret_key().to_bytes());
        let addr = endpoint.addr().into();
        let announcer = Announcer::new(key, secret.scope(), addr, epoch, config, Instant::now());
        let announcer = Arc::new(SharedAnnouncer::new(announcer));

        // Only the driver keeps the sender alive, so the readers' events end when it stops.
        let sender = broadcast::Sender::new(EVENT_BACKLOG);
        let events = sender.downgrade();
        let swarm = Arc::new(swarm);
        let driver = Driver {
            announcer: announcer.clone(),
            swarm: swarm.clone(),
            swarm_events: swarm.events(),
            endpoint: endpoint.clone(),
            membership: pubsub.map(|pubsub| pubsub.membership().clone()),
            events: sender,
        };
        let task = Arc::new(AbortOnDropHandle::new(tokio::spawn(driver.run())));

        let local = Arc::new(Local {
            endpoint: endpoint.clone(),
            secret: secret.clone(),
            labels: watch::Sender::default(),
        });
        Ok(Self { swarm, announcer, local, events, task })
    }

    /// The swarm that it announces on.
    pub fn swarm(&self) -> &S {
        &self.swarm
    }

    /// The endpoint that it announces.
    pub fn endpoint(&self) -> &Endpoint {
        &self.local.endpoint
    }

    /// The secret of the cluster that it announces to.
    pub fn secret(&self) -> &ClusterSecret {
        &self.local.secret
    }

    #[cfg(feature = "mdns")]
    pub(crate) fn labels(&self) -> watch::Receiver<BTreeMap<String, String>> {
        self.local.labels.subscribe()
    }

    /// Sets one piece of application data, and announces at once if that changed it.
    pub fn set_data(&self, key: &str, value: impl Into<Bytes>) -> Result<(), DataTooLarge> {
        self.announcer.lock().handle_data(key, value.into(), Instant::now())?;
        self.announcer.wake_driver();
        Ok(())
    }

    /// The other peers' latest announcements, in the order of ids.
    pub fn directory(&self) -> Vec<Entry> {
        self.announcer.lock().entries().cloned().collect()
    }

    /// One entry of the directory.
    pub fn entry(&self, peer: PeerId) -> Option<Entry> {
        self.announcer.lock().entry(peer).cloned()
    }

    /// The changes from now on. To miss none, call this before reading the directory.
    pub fn events(&self) -> Events {
        new_events(self.events.upgrade().map(|sender| sender.subscribe()), Some(Event::Lagged))
    }

    /// The counts so far.
    pub fn counters(&self) -> Counters {
        self.announcer.lock().counters()
    }

    /// Stops, for every clone.
    pub fn shutdown(&self) {
        self.task.abort();
    }
}

// A derived `Clone` would demand `S: Clone`, which the `Arc` makes needless.
impl<S> Clone for Discovery<S> {
    fn clone(&self) -> Self {
        Self {
            swarm: self.swarm.clone(),
            announcer: self.announcer.clone(),
            local: self.local.clone(),
            events: self.events.clone(),
            task: self.task.clone(),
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
    /// If the key or the value breaks those rules.
    fn set_label(&self, key: &'static str, value: String);

    /// Whether it [announces](Config::announce) this node.
    fn is_announcing(&self) -> bool;
}

impl<S: Swarm> DiscoveryExt for Discovery<S> {
    fn set_label(&self, key: &'static str, value: String) {
        let is_key = !key.is_empty() && key.is_ascii() && !key.contains('=');
        let fits = key.len() + value.len() <= MAX_LABEL_LEN;
        assert!(is_key && fits, "{key:?} cannot be a field of a TXT record");

        // The record is registered again only if the value is new.
        self.local.labels.send_if_modified(|labels| {
            let old = labels.insert(key.to_owned(), value.clone());
            old != Some(value)
        });
    }

    fn is_announcing(&self) -> bool {
        self.announcer.lock().is_announcing()
    }
}
