//! Relays one topic of the cluster to and from a swarm of stock iroh-gossip.
//!
//! Payloads pass as they are. Whoever can reach the swarm can read the topic and write to it, with
//! no secret, and in the cluster the bridge's node is the author of the swarm's messages. Equal
//! bytes cross once in 90 s, so give each message a counter or a time.
//!
//! ```no_run
//! use dunlin_pubsub::{
//!     PubSub,
//!     bridge::{Bridge, Config, Event},
//!     swarm::iroh_gossip::TopicId,
//!     transport::PeerAddr,
//! };
//!
//! async fn relay_chat(pubsub: &PubSub, peer: PeerAddr) -> Result<(), Box<dyn std::error::Error>> {
//!     let mut config = Config::new("chat".parse()?, TopicId::from_bytes([7; 32]));
//!     config.peers.push(peer);
//!
//!     let mut bridge = Bridge::spawn(pubsub, config).await?;
//!     while let Some(event) = bridge.next().await {
//!         if let Event::Warning(warning) = event {
//!             eprintln!("{warning}");
//!         }
//!     }
//!     Ok(())
//! }
//! ```

mod crossings;
mod relay;
mod report;

use std::{
    ops::RangeInclusive,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::Stream;
use iroh_gossip::{Gossip, TopicId, proto::DEFAULT_MAX_MESSAGE_SIZE};
use tokio::sync::mpsc;

pub use self::report::{Event, Warning};
use self::{relay::Relay, report::Reporter};
use crate::{
    PubSub, ReservedTopic, Topic,
    identity::NodeKey,
    swarm::{GossipSwarm, Swarm, SwarmError},
    transport::{self, BindError, NetworkMode, PeerAddr, Services, iroh::protocol::Router},
};

/// What [`Config::max_message_size`] may be. iroh-gossip takes no smaller limit.
pub const MESSAGE_SIZES: RangeInclusive<u32> = 512..=2 << 20;

/// How long iroh-gossip has to say goodbye. A link that is stuck would hold it up for ever.
const GOODBYE_WAIT: Duration = Duration::from_secs(5);

/// The settings of a [`Bridge`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The topic in the cluster.
    pub topic: Topic,
    /// The topic in the swarm.
    pub gossip_topic: TopicId,
    /// Members of the swarm, which the bridge tries every 2 s while it has no neighbour. Default:
    /// none, so that it waits to be joined.
    pub peers: Vec<PeerAddr>,
    /// The swarm's limit on a message with its framing, in bytes. It must be the same as that of
    /// the swarm's members. Default: iroh-gossip's, which is 4,096.
    pub max_message_size: u32,
    /// How far the bridge's endpoint reaches. Default: the LAN.
    pub network: NetworkMode,
    /// Whose relay and address look-up that endpoint uses. Default: by the mode.
    pub services: Services,
}

impl Config {
    /// A bridge between the cluster's `topic` and the swarm's `gossip_topic`.
    pub fn new(topic: Topic, gossip_topic: TopicId) -> Self {
        Self {
            topic,
            gossip_topic,
            peers: Vec::new(),
            max_message_size: DEFAULT_MAX_MESSAGE_SIZE as u32,
            network: NetworkMode::default(),
            services: Services::default(),
        }
    }
}

/// A [`Bridge`] did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The cluster's topic is one that the nodes themselves read.
    #[error(transparent)]
    Reserved(#[from] ReservedTopic),
    /// [`Config::max_message_size`] is outside [`MESSAGE_SIZES`].
    #[error("max_message_size is not within {MESSAGE_SIZES:?}")]
    #[non_exhaustive]
    MessageSize,
    /// The bridge's endpoint cannot listen.
    #[error(transparent)]
    Bind(#[from] BindError),
    /// iroh-gossip did not subscribe to the swarm's topic.
    #[error(transparent)]
    Swarm(#[from] SwarmError),
}

/// A running bridge, and the stream of its [`Event`]s. Dropping it leaves the swarm.
///
/// The bridge relays whether or not its events are read. While 256 of them wait, it drops new ones.
#[derive(Debug)]
pub struct Bridge {
    addr: PeerAddr,
    events: mpsc::Receiver<Event>,
}

impl Bridge {
    /// Starts to relay what is published on either side from now on.
    ///
    /// The swarm gets an endpoint and a key of its own, so that strangers never reach the node's.
    pub async fn spawn(pubsub: &PubSub, config: Config) -> Result<Self, StartError> {
        config.topic.check_unreserved()?;
        if !MESSAGE_SIZES.contains(&config.max_message_size) {
            return Err(StartError::MessageSize);
        }

        let key = NodeKey::generate();
        let endpoint = transport::bind_with(&key, config.network, 0, &config.services).await?;
        let addr = PeerAddr::from(endpoint.addr());
        let gossip = Gossip::builder()
            .max_message_size(config.max_message_size as usize)
            .spawn(endpoint.clone());
        let swarm = GossipSwarm::new(&gossip, &endpoint, config.gossip_topic).await?;

        // Both sides are subscribed to before the router accepts a peer and before this returns, so
        // that the relay's task misses nothing however late it first runs.
        let from_cluster = pubsub.subscribe(&config.topic);
        let from_swarm = swarm.events();
        let router = Router::builder(endpoint).accept(iroh_gossip::ALPN, gossip).spawn();

        let (reporter, events) = Reporter::new();
        let relay = Relay::new(pubsub.clone(), config.topic, swarm, config.peers, reporter.clone());
        tokio::spawn(async move {
            tokio::select! {
                () = relay.run(from_cluster, from_swarm) => {}
                () = reporter.reader_gone() => {}
            }
            tokio::time::timeout(GOODBYE_WAIT, router.shutdown()).await.ok();
            router.endpoint().close().await;
        });
        Ok(Self { addr, events })
    }

    /// Where members of the swarm can join the bridge.
    pub fn addr(&self) -> &PeerAddr {
        &self.addr
    }

    /// Waits for the next event, or returns `None` once the cluster's broadcast or the swarm has
    /// stopped. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Event> {
        self.events.recv().await
    }
}

impl Stream for Bridge {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        self.events.poll_recv(cx)
    }
}
