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
        // Only a node that keeps no list is missing from its own.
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
        let me = membership.transport().id();
        let sources = (self.pubsub.subscribe(&self.topic), membership.events());
        SwarmEvents::new(stream::unfold(sources, move |(mut messages, mut changes)| async move {
            Some((next(me, &mut messages, &mut changes).await?, (messages, changes)))
        }))
    }
}

async fn next(me: PeerId, messages: &mut Subscription, changes: &mut Events) -> Option<SwarmEvent> {
    loop {
        return Some(tokio::select! {
            biased;
            Some(change) = changes.next() => match change {
                membership::Event::NeighborUp(peer) => SwarmEvent::NeighborUp(peer.id()),
                membership::Event::NeighborDown(peer, _) => SwarmEvent::NeighborDown(peer),
                membership::Event::Lagged => SwarmEvent::Lagged,
                _ => continue,
            },
            event = messages.next() => match event? {
                event if event.author() == me => continue,
                Event::Message(message) => SwarmEvent::Received(message.payload),
                Event::Gap(_) => SwarmEvent::Lagged,
            },
        });
    }
}
