//! The state machines that take what peers send.

use std::time::{Duration, Instant};

use ciborium::Value;
use dunlin::{
    discovery::internal::proto::Announcer,
    identity::{PeerId, cbor},
    membership::{self, internal::proto::Local},
    pubsub::{self, internal::proto::Author},
    transfer::internal::proto::{ChunkRequest, Holder, Patience, Swarm},
    transport::PeerAddr,
};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    envelope,
    script::{Machine, node},
};
use crate::{golden, tree};

/// The epoch and the incarnation of node 1. The samples know of later ones.
const EPOCH: u64 = 3;

pub(super) struct Membership(pub(super) membership::internal::proto::Protocol);

impl Machine for Membership {
    fn start(now: Instant) -> Self {
        let mut local = Local::new(golden::key(1), golden::secret().scope(), node(1).into());
        local.incarnation = EPOCH;
        Self(membership::internal::proto::Protocol::new(local, Default::default(), 1, now))
    }

    fn link(&mut self, peer: PeerAddr, is_up: bool, now: Instant) {
        if is_up { self.0.handle_join(peer, now) } else { self.0.handle_lost(peer.id(), now) }
    }

    fn receive(&mut self, from: PeerId, message: Value, now: Instant) {
        if let Some(message) = decode(message) {
            self.0.handle_message(from, message, now);
        }
    }

    fn wake(&mut self, now: Instant) {
        self.0.handle_timeout(now);
    }

    fn drain(&mut self, _: Instant) -> Option<Instant> {
        while let Some(output) = self.0.poll_output() {
            if let membership::internal::proto::Output::Send(_, message) = output {
                check_readable(&message);
            }
        }
        check_bounds(self.0.tables());
        self.0.poll_timeout()
    }
}

pub(super) struct Gossip {
    protocol: pubsub::internal::proto::Protocol,
    /// The author, topic, epoch and number of each message that was delivered.
    delivered: Vec<(PeerId, pubsub::Topic, u64, u64)>,
}

impl Machine for Gossip {
    fn start(now: Instant) -> Self {
        let author = Author::new(golden::key(1), golden::secret().scope(), EPOCH);
        let protocol = pubsub::internal::proto::Protocol::new(author, Default::default(), now);
        Self { protocol, delivered: Vec::new() }
    }

    fn link(&mut self, peer: PeerAddr, is_up: bool, now: Instant) {
        self.protocol.handle_neighbor_down(peer.id(), now);
        if is_up {
            self.protocol.handle_neighbor_up(peer, None, now);
            let own = ("chat".parse().expect("it is a topic"), "own".into());
            self.protocol.handle_publish(vec![own], now).expect("it is short");
        }
    }

    fn receive(&mut self, from: PeerId, mut message: Value, now: Instant) {
        envelope::match_digest(&mut message);
        if let Some(message) = decode(message) {
            self.protocol.handle_message(from, message, now);
        }
    }

    fn wake(&mut self, now: Instant) {
        self.protocol.handle_timeout(now);
    }

    fn drain(&mut self, now: Instant) -> Option<Instant> {
        while let Some(output) = self.protocol.poll_output(now) {
            match output {
                pubsub::internal::proto::Output::Send(_, message) => check_readable(&message),
                pubsub::internal::proto::Output::Messages(messages, _) => {
                    for message in messages {
                        let place = (message.author, message.topic, message.epoch, message.seq);
                        assert!(!self.delivered.contains(&place), "{place:?} came twice");
                        self.delivered.push(place);
                    }
                }
                _ => {}
            }
        }
        check_bounds(self.protocol.tables());
        self.protocol.poll_timeout()
    }
}

pub(super) struct Announcements(Announcer);

impl Machine for Announcements {
    fn start(now: Instant) -> Self {
        let key = golden::key(1);
        let cluster = golden::secret().scope();
        Self(Announcer::new(key, cluster, node(1).into(), EPOCH, Default::default(), now))
    }

    fn link(&mut self, _: PeerAddr, _: bool, now: Instant) {
        self.0.handle_joined(now);
    }

    fn receive(&mut self, _: PeerId, mut message: Value, now: Instant) {
        envelope::seal_all(&mut message);
        self.0.handle_message(&cbor::encode(&message), now);
    }

    fn wake(&mut self, now: Instant) {
        self.0.handle_timeout(now, 0);
    }

    fn drain(&mut self, _: Instant) -> Option<Instant> {
        while self.0.poll_output().is_some() {}
        check_bounds(self.0.tables());
        Some(self.0.poll_timeout())
    }
}

/// A download of 100 chunks, whose requests are answered one at each tick.
pub(super) struct Download {
    swarm: Swarm,
    holders: Vec<Holder>,
    requests: Vec<ChunkRequest>,
}

impl Download {
    const CHUNKS: usize = 100;
    const PATIENCE: Duration = Duration::from_secs(120);
}

impl Machine for Download {
    fn start(now: Instant) -> Self {
        let missing: Vec<usize> = (1..Self::CHUNKS).collect();
        let mut swarm = Swarm::default();
        swarm.handle_start(0, Patience::new(Self::PATIENCE, Self::PATIENCE), now);
        swarm.handle_stage(vec![1 << 20; Self::CHUNKS], &missing, 1, now);
        Self { swarm, holders: Vec::new(), requests: Vec::new() }
    }

    fn link(&mut self, peer: PeerAddr, is_up: bool, now: Instant) {
        self.holders.retain(|holder| holder.id != peer.id());
        if is_up {
            self.holders.push(Holder::new(peer.id(), self.holders.is_empty()));
        } else {
            self.swarm.handle_lost(peer.id(), now);
        }
        self.swarm.handle_holders(self.holders.clone(), now);
    }

    fn receive(&mut self, from: PeerId, mut envelope: Value, now: Instant) {
        if let Some(message) = tree::field(&mut envelope, "message").cloned().and_then(decode) {
            self.swarm.handle_message(from, message, now);
        }
    }

    fn wake(&mut self, now: Instant) {
        if let Some(request) = self.requests.pop() {
            self.swarm.handle_answer(request.id, &[], now);
        }
        self.swarm.handle_timeout(now);
    }

    fn drain(&mut self, now: Instant) -> Option<Instant> {
        while let Some(request) = self.swarm.poll_request(2 << 20, now) {
            let is_missing = |chunk| (1..Self::CHUNKS).contains(chunk);
            assert!(!request.chunks.is_empty() && request.chunks.iter().all(is_missing));
            self.requests.push(request);
        }
        while self.swarm.poll_message().is_some() || self.swarm.poll_action().is_some() {}
        self.swarm.poll_timeout()
    }
}

fn decode<M: DeserializeOwned>(mut message: Value) -> Option<M> {
    envelope::seal_all(&mut message);
    cbor::decode(&cbor::encode(&message)).ok()
}

/// A node scores down a peer whose message it cannot read. So no input may make a node send one.
fn check_readable<M: Serialize + DeserializeOwned>(message: &M) {
    cbor::decode::<M>(&cbor::encode(message)).expect("a node reads what a node sends");
}

fn check_bounds(tables: impl IntoIterator<Item = (&'static str, usize, usize)>) {
    for (name, size, bound) in tables {
        assert!(size <= bound, "the {name} has {size}, over {bound}");
    }
}
