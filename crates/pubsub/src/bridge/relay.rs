//! The three loops of a bridge: one for each direction, and one that keeps it in the swarm.

use std::{
    fmt::Display,
    sync::Mutex,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::{sync::watch, time::timeout};

use super::{
    crossings::{Crossing, Crossings, Direction},
    report::Reporter,
};
use crate::{
    Event, Message, PubSub, Subscription, Topic,
    swarm::{Swarm, SwarmError, SwarmEvent, SwarmEvents},
    transport::PeerAddr,
};

/// How often a bridge with no neighbour tries its peers.
const REJOIN_INTERVAL: Duration = Duration::from_secs(2);
/// After this many tries, the bridge warns that no peer answers.
const TRIES_BEFORE_WARNING: u64 = 3;

pub(super) struct Relay<S> {
    pubsub: PubSub,
    topic: Topic,
    swarm: S,
    peers: Vec<PeerAddr>,
    /// How many neighbours the swarm had at its last event.
    neighbors: watch::Sender<usize>,
    crossings: Mutex<Crossings>,
    reporter: Reporter,
}

impl<S: Swarm> Relay<S> {
    pub(super) fn new(
        pubsub: PubSub,
        topic: Topic,
        swarm: S,
        peers: Vec<PeerAddr>,
        reporter: Reporter,
    ) -> Self {
        Self {
            pubsub,
            topic,
            swarm,
            peers,
            neighbors: watch::Sender::new(0),
            crossings: Mutex::default(),
            reporter,
        }
    }

    /// Relays until either side stops. The two directions do not wait for each other.
    pub(super) async fn run(self, from_cluster: Subscription, from_swarm: SwarmEvents) {
        self.reporter.neighbors(0);
        tokio::select! {
            () = self.relay_to_swarm(from_cluster) => {}
            () = self.relay_to_cluster(from_swarm) => {}
            () = self.stay_joined() => {}
        }
    }

    async fn relay_to_swarm(&self, mut events: Subscription) {
        while let Some(event) = events.next().await {
            let message = match event {
                Event::Message(message) => message,
                Event::Gap(gap) => {
                    let author = gap.author.short();
                    self.reporter.warn(format!("missed {} from {author}", gap.missing));
                    continue;
                }
            };

            match self.cross(&message.payload, Direction::ToSwarm) {
                Crossing::First => {}
                // The subscription also yields what this bridge has brought over from the swarm.
                Crossing::Repeat(Direction::ToCluster) => continue,
                Crossing::Repeat(Direction::ToSwarm) => {
                    self.warn_not_relayed(&message, "iroh-gossip drops equal bytes for 90 s");
                    continue;
                }
            }

            // A swarm keeps nothing for a neighbour that comes later, so messages wait in the
            // subscription while there is none.
            self.wait_for_neighbors(|count| count > 0).await;
            match self.swarm.broadcast(message.payload.clone()).await {
                Ok(()) => {}
                Err(SwarmError::Stopped) => return,
                Err(error) => self.warn_not_relayed(&message, error),
            }
        }
    }

    async fn relay_to_cluster(&self, mut events: SwarmEvents) {
        while let Some(event) = events.next().await {
            match event {
                SwarmEvent::Received(payload) => self.publish(payload).await,
                SwarmEvent::Lagged => {
                    self.reporter.warn("missed some messages of the swarm");
                    // A change of neighbours may be among the events that were missed.
                    self.count_neighbors();
                }
                SwarmEvent::NeighborUp(_) | SwarmEvent::NeighborDown(_) => self.count_neighbors(),
            }
        }
    }

    /// Asks the peers to be neighbours whenever there is none, since a swarm need not try twice.
    async fn stay_joined(&self) {
        loop {
            for tries in 1.. {
                if self.swarm.join(self.peers.clone()).await.is_err() {
                    return;
                }
                let joined = self.wait_for_neighbors(|count| count > 0);
                if timeout(REJOIN_INTERVAL, joined).await.is_ok() {
                    break;
                }
                if tries == TRIES_BEFORE_WARNING && !self.peers.is_empty() {
                    let advice = "check its address and its topic; will keep trying";
                    self.reporter.warn(format!("no peer of the swarm answers; {advice}"));
                }
            }
            self.wait_for_neighbors(|count| count == 0).await;
        }
    }

    async fn publish(&self, payload: Bytes) {
        if self.cross(&payload, Direction::ToCluster) != Crossing::First {
            return;
        }
        if let Err(error) = self.pubsub.publish(&self.topic, payload).await {
            self.reporter.warn(format!("a message from the swarm was not relayed: {error}"));
        }
    }

    fn count_neighbors(&self) {
        let count = self.swarm.neighbors().len();
        let previous = self.neighbors.send_replace(count);
        if count != previous {
            self.reporter.neighbors(count);
        }
    }

    async fn wait_for_neighbors(&self, is_wanted: fn(usize) -> bool) {
        let mut neighbors = self.neighbors.subscribe();
        neighbors.wait_for(|count| is_wanted(*count)).await.expect("the relay holds the sender");
    }

    fn cross(&self, payload: &[u8], direction: Direction) -> Crossing {
        let mut crossings = self.crossings.lock().expect("no holder panics");
        crossings.cross(payload, direction, Instant::now())
    }

    fn warn_not_relayed(&self, message: &Message, reason: impl Display) {
        let author = message.author.short();
        let text = format!("message {} from {author} was not relayed: {reason}", message.seq);
        self.reporter.warn(text);
    }
}
