//! One simulated node: the real state machines, with the simulator as their driver.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Instant,
};

use bytes::Bytes;
use dunlin::{
    discovery::{self, proto::Announcer},
    identity::{ClusterSecret, NodeKey, PeerId},
    membership::{self, DownReason, proto::Local},
    pubsub::{self, proto::Author},
    transport::PeerAddr,
};

use super::Fault;

const TOPIC: &str = "sim";

#[derive(serde::Serialize)]
pub(super) enum Message {
    Membership(membership::proto::Message),
    PubSub(pubsub::proto::Message),
}

impl Message {
    pub(super) fn service(&self) -> u8 {
        matches!(self, Self::PubSub(_)).into()
    }

    pub(super) fn has_payload(&self) -> bool {
        matches!(self, Self::PubSub(message) if message.has_payload())
    }

    pub(super) fn is_dropped_by(&self, fault: Option<&Fault>) -> bool {
        let is_advertisement = matches!(self, Self::PubSub(message) if message.is_advertisement());
        match fault {
            Some(Fault::Mute) => self.has_payload() || is_advertisement,
            Some(Fault::Withholding) => self.has_payload(),
            _ => false,
        }
    }
}

pub(super) enum Action {
    Send(PeerId, Message),
    WakeAt(Instant),
    /// A subscriber got another node's message.
    Delivered(Bytes),
    /// A batch came this many hops.
    Hops(u16),
}

/// A running node.
#[derive(Debug)]
pub struct Node {
    /// Its overlay and member list.
    pub membership: membership::proto::Protocol,
    /// What a subscriber has been given since the node started.
    pub received: Vec<pubsub::Event>,
    /// Why each neighbour went.
    pub neighbors_lost: Vec<DownReason>,
    /// How often it has called a member dead.
    pub deaths_seen: usize,
    pubsub: pubsub::proto::Protocol,
    /// Its announcer and directory.
    pub announcer: Option<Announcer>,
    addr: PeerAddr,
    started: Instant,
    alarm: Option<Instant>,
}

pub(super) fn secret() -> ClusterSecret {
    ClusterSecret::from_bytes([0; 32])
}

pub(super) fn key(number: usize) -> NodeKey {
    NodeKey::from_bytes(blake3::hash(&(number as u64).to_le_bytes()).as_bytes())
}

impl Node {
    pub(super) fn new(
        number: usize,
        epoch: u64,
        (config, broadcast, discovery): (
            membership::Config,
            pubsub::Config,
            Option<discovery::Config>,
        ),
        seed: u64,
        now: Instant,
    ) -> Self {
        let (key, cluster) = (key(number), secret().scope());
        let socket = SocketAddr::from((Ipv4Addr::from_bits(0x0A00_0000 + number as u32), 1));
        let addr = PeerAddr::new(key.id(), [socket]);
        let mut local = Local::new(key.clone(), cluster.clone(), addr.clone());
        local.incarnation = epoch;
        let announcer =
            |config| Announcer::new(key.clone(), cluster.clone(), addr.clone(), epoch, config, now);
        let announcer = discovery.map(announcer);
        let author = Author::new(key, cluster, epoch);
        Self {
            announcer,
            membership: membership::proto::Protocol::new(local, config, seed, now),
            received: Vec::new(),
            neighbors_lost: Vec::new(),
            deaths_seen: 0,
            pubsub: pubsub::proto::Protocol::new(author, broadcast, now),
            addr,
            started: now,
            alarm: None,
        }
    }

    /// Its id and its socket.
    pub fn addr(&self) -> &PeerAddr {
        &self.addr
    }

    /// The messages received as text, and a gap of `n` as `-n`.
    pub fn texts(&self) -> Vec<String> {
        let text = |event: &pubsub::Event| match event {
            pubsub::Event::Message(message) => String::from_utf8_lossy(&message.payload).into(),
            pubsub::Event::Gap(gap) => format!("-{}", gap.missing),
            other => format!("{other:?}"),
        };
        self.received.iter().map(text).collect()
    }

    pub(super) fn join(&mut self, contact: &PeerAddr, now: Instant) {
        self.membership.handle_join(contact.clone(), now);
    }

    pub(super) fn publish(&mut self, text: &str, now: Instant) {
        let message = (TOPIC.parse().expect("it is a topic"), Bytes::from(text.to_owned()));
        self.pubsub.handle_publish(vec![message], now).expect("the text is short");
    }

    pub(super) fn receive(&mut self, from: PeerId, message: Message, now: Instant) {
        match message {
            Message::Membership(message) => self.membership.handle_message(from, message, now),
            Message::PubSub(message) => {
                self.membership.handle_heard(from, now);
                self.pubsub.handle_message(from, message, now);
            }
        }
    }

    pub(super) fn lose(&mut self, peer: PeerId, now: Instant) {
        self.membership.handle_lost(peer, now);
    }

    pub(super) fn wake(&mut self, now: Instant) {
        if self.alarm.take_if(|alarm| *alarm <= now).is_some() {
            self.membership.handle_timeout(now);
            self.pubsub.handle_timeout(now);
            self.announcer.iter_mut().for_each(|announcer| announcer.handle_timeout(now, 0));
        }
    }

    /// # Panics
    ///
    /// If a table is over its bound.
    pub(super) fn check_bounds(&self) {
        let directory = self.announcer.iter().flat_map(Announcer::tables);
        for (name, size, bound) in
            self.membership.tables().chain(self.pubsub.tables()).chain(directory)
        {
            assert!(size <= bound, "the {name} of {} has {size}, over {bound}", self.addr.id());
        }
    }

    /// Drains the machines.
    ///
    /// # Panics
    ///
    /// If one refuses a peer, since the machines send nothing that deserves it.
    pub(super) fn poll(&mut self, now: Instant) -> Vec<Action> {
        let (mut actions, mut has_joined) = (Vec::new(), false);
        while let Some(output) = self.membership.poll_output() {
            use membership::{Event, MemberState, proto::Output};
            match output {
                Output::Send(to, message) => {
                    actions.push(Action::Send(to.id(), Message::Membership(message)));
                }
                Output::Event(Event::NeighborUp(peer)) => {
                    let score = self.membership.score(peer.id());
                    if self.membership.neighbors().count() == 1 {
                        self.announcer.iter_mut().for_each(|a| a.handle_joined(now));
                    }
                    self.pubsub.handle_neighbor_up(peer, score, now);
                }
                Output::Event(Event::NeighborDown(peer, reason)) => {
                    self.neighbors_lost.push(reason);
                    self.pubsub.handle_neighbor_down(peer);
                }
                Output::Event(Event::MemberChanged(member))
                    if member.state == MemberState::Dead =>
                {
                    self.deaths_seen += 1
                }
                Output::Event(_) | Output::Ping(..) | Output::Outcome(..) => {}
                other => panic!("unexpected: {other:?}"),
            }
        }
        self.announce(now);
        self.pubsub.handle_scores(|peer| self.membership.score(peer), now);
        while let Some(output) = self.pubsub.poll_output(now) {
            use pubsub::proto::Output;
            match output {
                Output::Send(to, message) => {
                    actions.push(Action::Send(to.id(), Message::PubSub(message)));
                }
                Output::SendAfar(message) => {
                    let to = self.membership.reserve_peer();
                    actions.extend(to.map(|to| Action::Send(to.id(), Message::PubSub(message))));
                }
                Output::Join(peer) => {
                    self.membership.handle_discovered(peer.into(), now);
                    has_joined = true;
                }
                Output::Messages(messages, published) if self.started <= published => {
                    for message in messages {
                        if message.topic.as_str() == discovery::proto::TOPIC {
                            self.announcer
                                .iter_mut()
                                .for_each(|a| a.handle_message(&message.payload, now));
                            continue;
                        }
                        let is_foreign = message.author != self.addr.id();
                        actions
                            .extend(is_foreign.then(|| Action::Delivered(message.payload.clone())));
                        self.received.push(pubsub::Event::Message(message));
                    }
                }
                Output::Gap(gap, published)
                    if self.started <= published && gap.topic.as_str() == TOPIC =>
                {
                    self.received.push(pubsub::Event::Gap(gap))
                }
                Output::Conduct(peer, conduct) => {
                    self.membership.handle_conduct(peer, conduct, now)
                }
                Output::Hops(_, hops) => actions.push(Action::Hops(hops)),
                Output::Messages(..) | Output::Gap(..) | Output::Epoch(_) => {}
                other => panic!("unexpected: {other:?}"),
            }
        }
        if has_joined {
            actions.extend(self.poll(now));
        }
        let deadlines = [
            self.membership.poll_timeout(),
            self.pubsub.poll_timeout(),
            self.announcer.as_ref().map(Announcer::poll_timeout),
        ];
        if let Some(deadline) = deadlines.into_iter().flatten().min()
            && self.alarm.is_none_or(|alarm| deadline < alarm)
        {
            self.alarm = Some(deadline);
            actions.push(Action::WakeAt(deadline));
        }
        actions
    }

    fn announce(&mut self, now: Instant) {
        use discovery::proto::{Output, TOPIC};
        while let Some(output) = self.announcer.as_mut().and_then(Announcer::poll_output) {
            match output {
                Output::Broadcast(bytes) | Output::Remind(bytes) => {
                    let message = (TOPIC.parse().expect("it is a topic"), bytes);
                    self.pubsub.handle_publish(vec![message], now).expect("it is short");
                }
                Output::Event(_) => {}
                other => panic!("unexpected: {other:?}"),
            }
        }
    }
}
