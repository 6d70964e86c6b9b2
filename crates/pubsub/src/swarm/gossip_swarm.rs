//! A topic of the application's own iroh-gossip as a [`Swarm`].

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Mutex, MutexGuard},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use iroh_gossip::{
    Gossip, TopicId,
    api::{Event, GossipReceiver, GossipSender},
};
use tokio::sync::broadcast;
use tokio_util::task::AbortOnDropHandle;

use super::{Swarm, SwarmError, SwarmEvent, SwarmEvents};
use crate::{
    identity::PeerId,
    transport::{
        PeerAddr,
        internal::new_events,
        iroh::{Endpoint, EndpointAddr, EndpointId, address_lookup::MemoryLookup},
    },
};

/// The most that iroh-gossip 0.101 puts around a payload, in a frame that must stay under its
/// limit: three tags, the message's id, and up to 5 bytes of length and 3 of round.
const FRAMING: usize = 3 + 32 + 5 + 3;
/// How far a reader of events may fall behind.
const EVENT_BACKLOG: usize = 16_384;
/// How many of the addresses given to `join` are remembered for dialling.
const MAX_ADDRS: usize = 1024;

/// One topic of an [`iroh_gossip::Gossip`]. Clones are cheap, and dropping the last leaves the
/// topic.
#[derive(Debug, Clone)]
pub struct GossipSwarm {
    gossip: Gossip,
    endpoint: Endpoint,
    sender: GossipSender,
    max_payload: usize,
    lookup: MemoryLookup,
    state: Arc<Mutex<State>>,
    events: broadcast::WeakSender<SwarmEvent>,
    _task: Arc<AbortOnDropHandle<()>>,
}

#[derive(Debug, Default)]
struct State {
    neighbors: BTreeSet<PeerId>,
    /// The peers whose addresses are in the look-up, the oldest first.
    joined: VecDeque<EndpointId>,
    /// Those of them that have not become a neighbour since they were joined.
    unanswered: BTreeMap<EndpointId, Dial>,
}

/// Who last dialled a peer.
#[derive(Debug)]
enum Dial {
    ByGossip,
    /// This task did, and may still be at it.
    Redial(AbortOnDropHandle<()>),
}

impl GossipSwarm {
    /// Subscribes to `topic`. `endpoint` is the one that `gossip` runs on. Since iroh-gossip dials
    /// by id alone, it gets an address look-up for the peers given to [`join`](Swarm::join).
    pub async fn new(
        gossip: &Gossip,
        endpoint: &Endpoint,
        topic: TopicId,
    ) -> Result<Self, SwarmError> {
        let lookup = MemoryLookup::new();
        endpoint.address_lookup().or(Err(SwarmError::Stopped))?.add(lookup.clone());
        let (sender, receiver) = subscribe(gossip, topic).await?;

        let state = Arc::new(Mutex::new(State::default()));
        let events = broadcast::Sender::new(EVENT_BACKLOG);
        // Only the listener keeps the sender alive, so the readers' streams end when it does.
        let weak_events = events.downgrade();
        let listener = Listener { gossip: gossip.clone(), topic, state: state.clone(), events };
        Ok(Self {
            gossip: gossip.clone(),
            endpoint: endpoint.clone(),
            sender,
            // A frame must be shorter than the limit, which takes one more byte.
            max_payload: gossip.max_message_size().saturating_sub(FRAMING + 1),
            lookup,
            state,
            events: weak_events,
            _task: Arc::new(AbortOnDropHandle::new(tokio::spawn(listener.run(receiver)))),
        })
    }

    /// Puts an address in the look-up, and drops the oldest if there are over [`MAX_ADDRS`].
    fn remember(&self, addr: &EndpointAddr, state: &mut State) {
        state.joined.retain(|id| *id != addr.id);
        state.joined.push_back(addr.id);
        if state.joined.len() > MAX_ADDRS
            && let Some(oldest) = state.joined.pop_front()
        {
            self.lookup.remove_endpoint_info(oldest);
            state.unanswered.remove(&oldest);
        }
        self.lookup.set_endpoint_info(addr.clone());
    }

    /// Dials a peer in iroh-gossip's place. Version 0.101 never dials a peer again after a dial has
    /// failed, but it accepts a connection that it is handed. This only works with its default
    /// ALPN.
    fn redial(&self, addr: EndpointAddr) -> Dial {
        let gossip = self.gossip.clone();
        let endpoint = self.endpoint.clone();
        let sender = self.sender.clone();
        Dial::Redial(AbortOnDropHandle::new(tokio::spawn(async move {
            // After a failure the peer stays unanswered, so the next `join` dials it again.
            if let Ok(connection) = endpoint.connect(addr, iroh_gossip::ALPN).await {
                let peer = connection.remote_id();
                gossip.handle_connection(connection).await.ok();
                sender.join_peers(vec![peer]).await.ok();
            }
        })))
    }
}

impl Swarm for GossipSwarm {
    async fn join(&self, peers: Vec<PeerAddr>) -> Result<(), SwarmError> {
        let mut first_tries = Vec::new();
        for addr in peers.iter().filter_map(PeerAddr::to_endpoint_addr) {
            let mut state = lock(&self.state);
            self.remember(&addr, &mut state);
            if state.neighbors.contains(&peer_id(addr.id)) {
                continue;
            }
            // The first try is left to iroh-gossip. Later ones are made here, one at a time.
            match state.unanswered.get_mut(&addr.id) {
                None => {
                    state.unanswered.insert(addr.id, Dial::ByGossip);
                    first_tries.push(addr.id);
                }
                Some(Dial::Redial(task)) if !task.is_finished() => {}
                Some(dial) => *dial = self.redial(addr),
            }
        }
        self.sender.join_peers(first_tries).await.or(Err(SwarmError::Stopped))
    }

    fn neighbors(&self) -> Vec<PeerId> {
        lock(&self.state).neighbors.iter().copied().collect()
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }

    async fn broadcast(&self, payload: Bytes) -> Result<(), SwarmError> {
        // iroh-gossip would accept a larger payload, and then fail on every link that it sends it
        // on.
        if payload.len() > self.max_payload {
            return Err(SwarmError::TooLarge { len: payload.len(), limit: self.max_payload });
        }
        self.sender.broadcast(payload).await.or(Err(SwarmError::Stopped))
    }

    fn events(&self) -> SwarmEvents {
        let receiver = self.events.upgrade().map(|sender| sender.subscribe());
        let events = new_events(receiver, Some(SwarmEvent::Lagged));
        SwarmEvents::new(stream::unfold(events, |mut events| async {
            let event = events.next().await?;
            Some((event, events))
        }))
    }
}

/// Reads the topic whether or not anybody else does, since only its events name the neighbours.
struct Listener {
    gossip: Gossip,
    topic: TopicId,
    state: Arc<Mutex<State>>,
    events: broadcast::Sender<SwarmEvent>,
}

impl Listener {
    async fn run(self, mut receiver: GossipReceiver) {
        while let Some(Ok(event)) = receiver.next().await {
            let event = match event {
                Event::Received(message) => SwarmEvent::Received(message.content),
                Event::NeighborUp(key) => {
                    lock(&self.state).unanswered.remove(&key);
                    SwarmEvent::NeighborUp(peer_id(key))
                }
                Event::NeighborDown(key) => SwarmEvent::NeighborDown(peer_id(key)),
                // A change of neighbours may be among the missed events. A new subscription lists
                // all neighbours again.
                Event::Lagged => {
                    let Ok((_, fresh)) = subscribe(&self.gossip, self.topic).await else { break };
                    receiver = fresh;
                    SwarmEvent::Lagged
                }
            };
            if !matches!(event, SwarmEvent::Received(_)) {
                lock(&self.state).neighbors = receiver.neighbors().map(peer_id).collect();
            }
            // Sending only fails while there is no reader.
            self.events.send(event).ok();
        }
        lock(&self.state).neighbors.clear();
    }
}

async fn subscribe(
    gossip: &Gossip,
    topic: TopicId,
) -> Result<(GossipSender, GossipReceiver), SwarmError> {
    let subscription = gossip.subscribe(topic, Vec::new()).await.or(Err(SwarmError::Stopped))?;
    Ok(subscription.split())
}

fn peer_id(key: EndpointId) -> PeerId {
    PeerId::from_bytes(*key.as_bytes())
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("no holder panics")
}
