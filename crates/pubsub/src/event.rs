//! What a subscriber reads.

use std::ops::Range;

use bytes::Bytes;

use crate::{Topic, identity::PeerId, payloads::Payloads};

/// A message, or word of messages that will not come.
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
    /// What was published. It shares a buffer of up to 64 KiB with those signed with it, so copy a
    /// small one that is to be kept for long.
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

/// Consecutive messages of one author on one topic. Clones are cheap.
#[derive(Debug, Clone)]
pub struct Messages {
    pub(crate) topic: Topic,
    pub(crate) author: PeerId,
    epoch: u64,
    seqs: Range<u64>,
    payloads: Payloads,
    /// The numbers that a validator left out, the highest first.
    left_out: Vec<u64>,
}

impl Messages {
    pub(crate) fn new(
        topic: Topic,
        author: PeerId,
        epoch: u64,
        seqs: Range<u64>,
        payloads: Payloads,
    ) -> Self {
        Self { topic, author, epoch, seqs, payloads, left_out: Vec::new() }
    }

    /// With those that a validator has left out.
    pub(crate) fn total(&self) -> u64 {
        self.seqs.end - self.seqs.start
    }

    pub(crate) fn byte_len(&self) -> usize {
        self.payloads.byte_len() + size_of_val(&self.left_out[..])
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&Message) -> bool) {
        self.left_out.extend(self.clone().filter(|message| !keep(message)).map(|m| m.seq));
        self.left_out.sort_unstable_by(|a, b| b.cmp(a));
    }
}

impl Iterator for Messages {
    type Item = Message;

    fn next(&mut self) -> Option<Message> {
        let mut numbered = (&mut self.seqs).zip(&mut self.payloads);
        let (seq, payload) =
            numbered.find(|(seq, _)| self.left_out.pop_if(|out| out == seq).is_none())?;
        let Self { author, epoch, .. } = *self;
        Some(Message { topic: self.topic.clone(), author, epoch, seq, payload })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = (self.seqs.end - self.seqs.start) as usize - self.left_out.len();
        (len, Some(len))
    }
}

impl ExactSizeIterator for Messages {}

/// Counts of messages since the start, on all topics.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// This node's own.
    pub published: u64,
    /// Those of the other members that it admits.
    pub received: u64,
    /// Those that were reported as gaps.
    pub missed: u64,
}
