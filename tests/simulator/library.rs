//! A simulated node's list of items, and its copies of the others' lists.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use dunlin::{
    identity::PeerId,
    library::internal::proto::{Delta, Ledger, Lists, Snapshot, Summary, Update},
    transport::PeerAddr,
};
use serde_json::json;

/// The topic of deltas, and the key under which a summary is announced.
pub(super) const NAME: &str = "dunlin/library/1";
/// How long a request waits for its answer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// A request for a peer's list, or its answer. In the product each request has a stream of its own,
/// and the number `stream` stands in for that.
#[derive(Debug, serde::Serialize)]
pub(super) enum Message {
    Hello { stream: u64, addr: PeerAddr, summary: Summary, known: Option<Summary> },
    Answer { stream: u64, summary: Summary, update: Update },
}

#[derive(Debug)]
pub(super) struct Library {
    /// The node's own items.
    pub(super) items: Snapshot,
    /// Its copies of the others' lists.
    pub(super) lists: Lists,
    ledger: Ledger,
    /// The requests that wait for an answer, at most one for each peer.
    requests: BTreeMap<PeerId, Request>,
    last_stream: u64,
}

#[derive(Debug)]
struct Request {
    stream: u64,
    deadline: Instant,
}

impl Library {
    /// A node starts with no items and no revision, as if its index had been erased.
    ///
    /// `first_stream` must differ between starts, so that an answer to an earlier run is not taken
    /// for the answer to a new request.
    pub(super) fn new(first_stream: u64) -> Self {
        Self {
            items: Snapshot::default(),
            lists: Lists::default(),
            ledger: Ledger::new(None, Snapshot::default()),
            requests: BTreeMap::new(),
            last_stream: first_stream,
        }
    }

    pub(super) fn summary(&self) -> Summary {
        self.ledger.summary()
    }

    /// Replaces the node's items with one of each size, whose id is its index in `sizes`. A size of
    /// 0 means that there is no such item. Returns the delta, if anything changed.
    pub(super) fn set_items(&mut self, sizes: &[u8]) -> Option<Delta> {
        // The fields of a list are private to the product, so it is built through serde.
        let mut items = Vec::new();
        for (id, &size) in sizes.iter().enumerate() {
            if size > 0 {
                items.push(json!({
                    "id": id.to_string(),
                    "version": "1",
                    "size": size,
                    "downloaded": true,
                    "installed": false,
                    "availability": "ready",
                }));
            }
        }

        self.items = serde_json::from_value(json!({"items": items})).expect("it is a list");
        self.ledger.handle_items(self.items.clone())
    }

    /// Takes a message, and returns the answer if it is a request.
    pub(super) fn handle_message(
        &mut self,
        from: PeerId,
        message: Message,
        now: Instant,
    ) -> Option<Message> {
        match message {
            Message::Hello { stream, addr, summary, known } => {
                self.lists.handle_hello(addr, summary, now);
                let update = self.ledger.update_for(known);
                Some(Message::Answer { stream, summary: self.summary(), update })
            }
            Message::Answer { stream, summary, update } => {
                // An answer to a request that was given up would have found its stream closed.
                if self.requests.get(&from).is_some_and(|request| request.stream == stream) {
                    self.requests.remove(&from);
                    self.lists.handle_answer(from, Some((summary, update)), now);
                }
                None
            }
        }
    }

    /// Fails the request to a peer whose connection has ended.
    pub(super) fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        if self.requests.remove(&peer).is_some() {
            self.lists.handle_answer(peer, None, now);
        }
    }

    /// Fails the requests that have timed out, and returns the next one to send, with its peer.
    pub(super) fn poll_request(
        &mut self,
        own_addr: &PeerAddr,
        now: Instant,
    ) -> Option<(PeerId, Message)> {
        for (peer, _) in self.requests.extract_if(.., |_, request| request.deadline <= now) {
            self.lists.handle_answer(peer, None, now);
        }

        let (peer, known) = self.lists.poll_fetch(now)?;
        self.last_stream = self.last_stream.wrapping_add(1);
        let stream = self.last_stream;
        self.requests.insert(peer.id(), Request { stream, deadline: now + REQUEST_TIMEOUT });

        let hello =
            Message::Hello { stream, addr: own_addr.clone(), summary: self.summary(), known };
        Some((peer.id(), hello))
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let deadlines = self.requests.values().map(|request| request.deadline);
        deadlines.chain(self.lists.poll_timeout()).min()
    }
}
