//! The messages of one batch on their way to the subscribers, still in the batch's one buffer.

use std::ops::Range;

use crate::{Message, Topic, identity::PeerId, payloads::Payloads};

/// Consecutive messages of one author on one topic. Clones are cheap.
///
/// Each subscriber gets a clone, and makes a [`Message`] only when it reads one.
#[derive(Debug, Clone)]
pub struct Messages {
    pub(crate) topic: Topic,
    pub(crate) author: PeerId,
    epoch: u64,
    /// The numbers of the `payloads` that have not been read yet.
    seqs: Range<u64>,
    payloads: Payloads,
    /// The numbers that a validator left out. The highest is first, so the next can be popped.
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

    /// How many messages are unread, counting those that a validator has left out.
    pub(crate) fn total(&self) -> u64 {
        self.seqs.end - self.seqs.start
    }

    pub(crate) fn byte_len(&self) -> usize {
        self.payloads.byte_len() + size_of_val(self.left_out.as_slice())
    }

    /// Leaves out the messages that `keep` refuses. The buffer is shared, so they are only marked.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&Message) -> bool) {
        for message in self.clone() {
            if !keep(&message) {
                self.left_out.push(message.seq);
            }
        }
        self.left_out.sort_unstable_by(|a, b| b.cmp(a));
    }
}

impl Iterator for Messages {
    type Item = Message;

    fn next(&mut self) -> Option<Message> {
        loop {
            let seq = self.seqs.next()?;
            let payload = self.payloads.next()?;
            if self.left_out.last() == Some(&seq) {
                self.left_out.pop();
                continue;
            }
            let topic = self.topic.clone();
            return Some(Message { topic, author: self.author, epoch: self.epoch, seq, payload });
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.total() as usize - self.left_out.len();
        (len, Some(len))
    }
}

impl ExactSizeIterator for Messages {}
