//! A Dunlin topic as a [`Swarm`].

use bytes::Bytes;
use futures_util::stream;

use super::{Swarm, SwarmError, SwarmEvent, SwarmEvents};
use crate::{
    Event, MAX_PAYLOAD, PubSub, PublishError, Subscription, Topic,
    identity::PeerId,
    membership::{self, Events},
    transport::PeerAddr,
};

/// One topic of a cluster. Its neighbours are the cluster's.
#[derive(Debug, Clone)]
pub struct TopicSwarm {
    pubsub: PubSub,
    topic: Topic,
}

impl TopicSwarm {
    /// The swarm of `topic`.
    pub fn new(pubsub: &PubSub, topic: Topic) -> Self {
        Self { pubsub: pubsub.clone(), topic }
    }

    /// The broadcast that it runs on.
    pub fn pubsub(&self) -> &PubSub {
        &self.pubsub
    }
}

impl Swarm for TopicSwarm {
    async fn join(&self, peers: Vec<PeerAddr>) -> Result<(), SwarmError> {
        self.pubsub.membership().try_join(peers);
        Ok(())
    }

    fn neighbors(&self) -> Vec<PeerId> {
        self.pubsub.membership().neighbors().iter().map(PeerAddr::id).collect()
    }

    fn is_alive(&self, peer: PeerId) -> Option<bool> {
        let membership = self.pubsub.membership();
        // A node is always in its own member list, unless it keeps none.
        membership.member(membership.transport().id())?;
        Some(membership.member(peer).is_some_and(|member| member.state.is_living()))
    }

    fn max_payload(&self) -> usize {
        MAX_PAYLOAD
    }

    async fn broadcast(&self, payload: Bytes) -> Result<(), SwarmError> {
        self.pubsub.publish(&self.topic, payload).await.map_err(|error| match error {
            PublishError::TooLarge { len } => SwarmError::TooLarge { len, limit: MAX_PAYLOAD },
            PublishError::Stopped => SwarmError::Stopped,
        })
    }

    fn events(&self) -> SwarmEvents {
        let membership = self.pubsub.membership();
        let sources = Sources {
            me: membership.transport().id(),
            messages: self.pubsub.subscribe(&self.topic),
            changes: membership.events(),
        };
        SwarmEvents::new(stream::unfold(sources, |mut sources| async move {
            let event = sources.next().await?;
            Some((event, sources))
        }))
    }
}

/// The two streams that make up a swarm's events.
struct Sources {
    me: PeerId,
    messages: Subscription,
    changes: Events,
}

impl Sources {
    /// Waits for the next event that concerns a swarm. There is none once the broadcast has
    /// stopped.
    async fn next(&mut self) -> Option<SwarmEvent> {
        loop {
            let event = tokio::select! {
                biased;
                Some(change) = self.changes.next() => from_membership(change),
                event = self.messages.next() => from_broadcast(event?, self.me),
            };
            if event.is_some() {
                return event;
            }
        }
    }
}

fn from_membership(event: membership::Event) -> Option<SwarmEvent> {
    match event {
        membership::Event::NeighborUp(peer) => Some(SwarmEvent::NeighborUp(peer.id())),
        membership::Event::NeighborDown(peer, _) => Some(SwarmEvent::NeighborDown(peer)),
        membership::Event::Lagged => Some(SwarmEvent::Lagged),
        _ => None,
    }
}

fn from_broadcast(event: Event, me: PeerId) -> Option<SwarmEvent> {
    // A subscription gets its own node's messages, but a swarm only reports those of the others.
    if event.author() == me {
        return None;
    }
    match event {
        Event::Message(message) => Some(SwarmEvent::Received(message.payload)),
        Event::Gap(_) => Some(SwarmEvent::Lagged),
    }
}
