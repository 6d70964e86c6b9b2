//! What a subscriber reads.

use bytes::Bytes;

use crate::{Topic, identity::PeerId};

/// A message, or a report of messages that will not come.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The author's next message.
    Message(Message),
    /// Some of the author's messages are missing at this point.
    Gap(Gap),
}

impl Event {
    /// The author that it is about.
    pub fn author(&self) -> PeerId {
        match self {
            Self::Message(Message { author, .. }) | Self::Gap(Gap { author, .. }) => *author,
        }
    }

    /// The topic that it is about.
    pub fn topic(&self) -> &Topic {
        match self {
            Self::Message(Message { topic, .. }) | Self::Gap(Gap { topic, .. }) => topic,
        }
    }
}

/// A message whose signature has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Its topic.
    pub topic: Topic,
    /// Who signed it.
    pub author: PeerId,
    /// Which run of the author it is from. Later runs have higher epochs.
    pub epoch: u64,
    /// Its number among the author's messages on this topic in this epoch, from 1.
    pub seq: u64,
    /// What was published. It shares a buffer of up to 64 KiB with the payloads that were signed
    /// with it, so copy a small payload if you keep it for long.
    pub payload: Bytes,
}

/// Messages that no neighbour could supply in time, or that the subscriber was too slow for.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// Their topic.
    pub topic: Topic,
    /// Their author.
    pub author: PeerId,
    /// How many they are. In the first event about an author, it may count some that were
    /// published before the subscription.
    pub missing: u64,
}

/// Counts of messages since the start, on all topics.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// The messages that this node has published.
    pub published: u64,
    /// The messages that came from other members, if this node admits those members.
    pub received: u64,
    /// The messages that were reported as gaps.
    pub missed: u64,
}
