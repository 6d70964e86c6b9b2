//! A simulated node's list of items, and its copies of the others' lists.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use dunlin::{
    identity::PeerId,
    library::proto::{Delta, Ledger, Lists, Snapshot, Summary, Update},
    transport::PeerAddr,
};
use serde_json::json;

/// The topic of deltas, and the key under which a summary is announced.
pub(super) const NAME: &str = "dunlin/library/1";
const PATIENCE: Duration = Duration::from_secs(30);

/// The number stands for the request's own stream.
#[derive(Debug, serde::Serialize)]
pub(super) enum Message {
    Hello { stream: u64, addr: PeerAddr, summary: Summary, known: Option<Summary> },
    Answer { stream: u64, summary: Summary, update: Update },
}

#[derive(Debug)]
pub(super) struct Library {
    pub(super) items: Snapshot,
    pub(super) lists: Lists,
    ledger: Ledger,
    /// The requests that are open, each with its stream and its deadline.
    asked: BTreeMap<PeerId, (u64, Instant)>,
    last_stream: u64,
}

impl Library {
    /// A node starts with no items and no revision, as if its index had been erased.
    pub(super) fn new(first_stream: u64) -> Self {
        Self {
            items: Snapshot::default(),
            lists: Lists::default(),
            ledger: Ledger::new(None, Snapshot::default()),
            asked: BTreeMap::new(),
            last_stream: first_stream,
        }
    }

    pub(super) fn summary(&self) -> Summary {
        self.ledger.summary()
    }

    /// It now has an item of each of these sizes that is not 0.
    pub(super) fn change(&mut self, sizes: &[u8]) -> Option<Delta> {
        let item = |(id, size): (usize, &u8)| {
            json!({"id": id.to_string(), "version": "1", "size": size,
                "downloaded": true, "installed": false, "availability": "ready"})
        };
        let items =
            Vec::from_iter(sizes.iter().enumerate().filter(|(_, size)| **size > 0).map(item));
        self.items = serde_json::from_value(json!({"items": items})).expect("it is a list");
        self.ledger.handle_items(self.items.clone())
    }

    /// Returns the answer.
    pub(super) fn receive(
        &mut self,
        from: PeerId,
        message: Message,
        now: Instant,
    ) -> Option<Message> {
        match message {
            Message::Hello { stream, addr, summary, known } => {
                self.lists.handle_hello(addr, summary, now);
                let (summary, update) = (self.summary(), self.ledger.update_for(known));
                return Some(Message::Answer { stream, summary, update });
            }
            Message::Answer { stream, summary, update } => {
                self.asked.get(&from).filter(|(open, _)| *open == stream)?;
                self.asked.remove(&from);
                self.lists.handle_answer(from, Some((summary, update)), now);
            }
        }
        None
    }

    pub(super) fn lose(&mut self, peer: PeerId, now: Instant) {
        if self.asked.remove(&peer).is_some() {
            self.lists.handle_answer(peer, None, now);
        }
    }

    pub(super) fn poll_request(
        &mut self,
        own: &PeerAddr,
        now: Instant,
    ) -> Option<(PeerId, Message)> {
        for (peer, _) in self.asked.extract_if(.., |_, (_, deadline)| *deadline <= now) {
            self.lists.handle_answer(peer, None, now);
        }
        let (peer, known) = self.lists.poll_fetch(now)?;
        self.last_stream = self.last_stream.wrapping_add(1);
        let (stream, addr, summary) = (self.last_stream, own.clone(), self.summary());
        self.asked.insert(peer.id(), (stream, now + PATIENCE));
        Some((peer.id(), Message::Hello { stream, addr, summary, known }))
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.asked.values().map(|(_, deadline)| *deadline).chain(self.lists.poll_timeout()).min()
    }
}
