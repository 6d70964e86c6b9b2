//! Relays one topic of the cluster to and from a swarm.

mod crossings;

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use dunlin::{
    pubsub::{
        Event, PubSub, Subscription, Topic,
        swarm::{Swarm, SwarmError, SwarmEvent, SwarmEvents},
    },
    transport::PeerAddr,
};
use tokio::{
    sync::{mpsc, watch},
    time::timeout,
};

use self::crossings::{Crossings, Direction};
use crate::api::BridgeEvent;

/// How often a bridge with no neighbour tries its peers.
const REJOIN: Duration = Duration::from_secs(2);
/// After this many tries, it says that none answers.
const WARN_AFTER: u64 = 3;

pub(crate) struct Bridge<S> {
    relay: Relay<S>,
    from_cluster: Subscription,
    from_swarm: SwarmEvents,
}

struct Relay<S> {
    pubsub: PubSub,
    topic: Topic,
    swarm: S,
    peers: Vec<PeerAddr>,
    neighbors: watch::Sender<usize>,
    crossings: Mutex<Crossings>,
    report: mpsc::Sender<BridgeEvent>,
}

impl<S: Swarm> Bridge<S> {
    /// It relays what is published from now on, once it runs.
    pub(crate) fn new(
        pubsub: &PubSub,
        topic: Topic,
        swarm: S,
        peers: Vec<PeerAddr>,
        report: mpsc::Sender<BridgeEvent>,
    ) -> Self {
        let (from_cluster, from_swarm) = (pubsub.subscribe(&topic), swarm.events());
        let (pubsub, neighbors, crossings) = (pubsub.clone(), Default::default(), Mutex::default());
        let relay = Relay { pubsub, topic, swarm, peers, neighbors, crossings, report };
        Self { relay, from_cluster, from_swarm }
    }

    /// Ends when either side stops. The two directions do not wait for each other.
    pub(crate) async fn run(self) {
        self.relay.report.try_send(BridgeEvent::Neighbors { count: 0 }).ok();
        tokio::select! {
            _ = self.relay.feed_swarm(self.from_cluster) => {}
            _ = self.relay.feed_cluster(self.from_swarm) => {}
            _ = self.relay.stay_joined() => {}
        }
    }
}

impl<S: Swarm> Relay<S> {
    async fn feed_swarm(&self, mut events: Subscription) -> Option<()> {
        let mut neighbors = self.neighbors.subscribe();
        loop {
            let message = match events.next().await? {
                Event::Message(message) => message,
                Event::Gap(gap) => {
                    self.warn(format!("missed {} from {}", gap.missing, gap.author.short()));
                    continue;
                }
                _ => continue,
            };
            let left_out = |why: &dyn std::fmt::Display| {
                let (seq, author) = (message.seq, message.author.short());
                self.warn(format!("message {seq} from {author} was not relayed: {why}"));
            };
            match self.cross(&message.payload, Direction::ToSwarm) {
                Ok(()) => {}
                Err(Direction::ToCluster) => continue,
                Err(Direction::ToSwarm) => {
                    left_out(&"iroh-gossip drops equal bytes for 90 s");
                    continue;
                }
            }
            // A swarm keeps nothing for a neighbour that comes later, and the subscription does.
            neighbors.wait_for(|count| *count > 0).await.ok()?;
            match self.swarm.broadcast(message.payload.clone()).await {
                Ok(()) => {}
                Err(SwarmError::Stopped) => return None,
                Err(error) => left_out(&error),
            }
        }
    }

    async fn feed_cluster(&self, mut events: SwarmEvents) -> Option<()> {
        loop {
            match events.next().await? {
                SwarmEvent::Received(payload) => {
                    if self.cross(&payload, Direction::ToCluster).is_ok()
                        && let Err(error) = self.pubsub.publish(&self.topic, payload).await
                    {
                        self.warn(format!("a message from the swarm was not relayed: {error}"));
                    }
                    continue;
                }
                SwarmEvent::Lagged => self.warn("missed some messages of the swarm".into()),
                _ => {}
            }
            let count = self.swarm.neighbors().len();
            if self.neighbors.send_replace(count) != count {
                self.report.try_send(BridgeEvent::Neighbors { count }).ok();
            }
        }
    }

    async fn stay_joined(&self) -> Option<()> {
        let mut neighbors = self.neighbors.subscribe();
        loop {
            for tries in 1.. {
                self.swarm.join(self.peers.clone()).await.ok()?;
                if timeout(REJOIN, neighbors.wait_for(|count| *count > 0)).await.is_ok() {
                    break;
                } else if tries == WARN_AFTER && !self.peers.is_empty() {
                    let advice = "check its address and its topic; will keep trying";
                    self.warn(format!("no peer of the swarm answers; {advice}"));
                }
            }
            neighbors.wait_for(|count| *count == 0).await.ok()?;
        }
    }

    fn cross(&self, payload: &[u8], direction: Direction) -> Result<(), Direction> {
        self.crossings.lock().expect("no holder panics").cross(payload, direction, Instant::now())
    }

    fn warn(&self, text: String) {
        self.report.try_send(BridgeEvent::Warning { text }).ok();
    }
}
