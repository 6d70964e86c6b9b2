//! One simulated node: the real state machines, with the simulator as their driver.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Instant,
};

use bytes::Bytes;
use dunlin::{
    discovery::{self, internal::proto::Announcer},
    identity::{ClusterSecret, NodeKey, PeerId, cbor},
    membership::{self, DownReason, internal::proto::Local},
    pubsub::{self, internal::proto::Author},
    transport::PeerAddr,
};

use super::{
    Fault,
    library::{self, Library},
};

const TOPIC: &str = "sim";

#[derive(Debug, serde::Serialize)]
pub(super) enum Message {
    Membership(membership::internal::proto::Message),
    PubSub(pubsub::internal::proto::Message),
    Library(Box<library::Message>),
}

impl Message {
    pub(super) fn service(&self) -> u8 {
        match self {
            Self::Membership(_) => 0,
            Self::PubSub(_) => 1,
            Self::Library(_) => 2,
        }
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

#[derive(Debug)]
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
    pub membership: membership::internal::proto::Protocol,
    /// What a subscriber has been given since the node started.
    pub received: Vec<pubsub::Event>,
    /// Why each neighbour went.
    pub neighbors_lost: Vec<DownReason>,
    /// How often it has called a member dead.
    pub deaths_seen: usize,
    pubsub: pubsub::internal::proto::Protocol,
    /// Its announcer and directory.
    pub announcer: Option<Announcer>,
    pub(super) library: Option<Library>,
    actions: Vec<Action>,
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
            library: None,
            actions: Vec::new(),
            membership: membership::internal::proto::Protocol::new(local, config, seed, now),
            received: Vec::new(),
            neighbors_lost: Vec::new(),
            deaths_seen: 0,
            pubsub: pubsub::internal::proto::Protocol::new(author, broadcast, now),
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

    /// Its library now has an item of each of these sizes that is not 0.
    pub(super) fn change_items(&mut self, sizes: &[u8], now: Instant) {
        let Some((library, announcer)) = self.library.as_mut().zip(self.announcer.as_mut()) else {
            return;
        };
        if let Some(delta) = library.change(sizes) {
            let message =
                (library::NAME.parse().expect("it is a topic"), cbor::encode(&delta).into());
            self.pubsub.handle_publish(vec![message], now).expect("it is short");
        }
        let summary = cbor::encode(&library.summary()).into();
        announcer.handle_data(library::NAME, summary, now).expect("it is short");
    }

    pub(super) fn receive(&mut self, from: PeerId, message: Message, now: Instant) {
        match message {
            Message::Membership(message) => self.membership.handle_message(from, message, now),
            Message::PubSub(message) => {
                self.membership.handle_heard(from, now);
                self.pubsub.handle_message(from, message, now);
            }
            Message::Library(message) => {
                let answer = self.library.as_mut().and_then(|own| own.receive(from, *message, now));
                self.actions.extend(
                    answer.map(|answer| Action::Send(from, Message::Library(answer.into()))),
                );
            }
        }
    }

    pub(super) fn lose(&mut self, peer: PeerId, now: Instant) {
        self.membership.handle_lost(peer, now);
        self.library.iter_mut().for_each(|library| library.lose(peer, now));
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
        loop {
            self.drain_membership(now);
            if !(self.drain_announcer(now) | self.drain_pubsub(now)) {
                break;
            }
        }
        while let Some((to, hello)) =
            self.library.as_mut().and_then(|library| library.poll_request(&self.addr, now))
        {
            self.actions.push(Action::Send(to, Message::Library(hello.into())));
        }
        let deadlines = [
            self.membership.poll_timeout(),
            self.pubsub.poll_timeout(),
            self.announcer.as_ref().map(Announcer::poll_timeout),
            self.library.as_ref().and_then(Library::poll_timeout),
        ];
        if let Some(deadline) = deadlines.into_iter().flatten().min()
            && self.alarm.is_none_or(|alarm| deadline < alarm)
        {
            self.alarm = Some(deadline);
            self.actions.push(Action::WakeAt(deadline));
        }
        std::mem::take(&mut self.actions)
    }

    fn drain_membership(&mut self, now: Instant) {
        use membership::{Event, MemberState, internal::proto::Output};
        while let Some(output) = self.membership.poll_output() {
            match output {
                Output::Send(to, message) => {
                    self.actions.push(Action::Send(to.id(), Message::Membership(message)));
                }
                Output::Event(Event::NeighborUp(peer)) => {
                    let score = self.membership.score(peer.id());
                    if self.membership.neighbors().count() == 1 {
                        self.announcer.iter_mut().for_each(|a| a.handle_joined(now));
                    }
                    self.library.iter_mut().for_each(|l| l.lists.handle_refresh(peer.clone(), now));
                    self.pubsub.handle_neighbor_up(peer, score, now);
                }
                Output::Event(Event::NeighborDown(peer, reason)) => {
                    self.neighbors_lost.push(reason);
                    self.pubsub.handle_neighbor_down(peer, now);
                    self.review_list(peer, now);
                }
                Output::Event(Event::MemberChanged(member)) => {
                    self.deaths_seen += usize::from(member.state == MemberState::Dead);
                    self.review_list(member.id(), now);
                }
                Output::Event(_) | Output::Ping(..) | Output::Outcome(..) => {}
                other => panic!("unexpected: {other:?}"),
            }
        }
    }

    /// Returns whether it has given the other machines something to do.
    fn drain_pubsub(&mut self, now: Instant) -> bool {
        use pubsub::internal::proto::Output;
        let mut has_woken = false;
        self.pubsub.handle_scores(|peer| self.membership.score(peer), now);
        while let Some(output) = self.pubsub.poll_output(now) {
            match output {
                Output::Send(to, message) => {
                    self.actions.push(Action::Send(to.id(), Message::PubSub(message)));
                }
                Output::SendAfar(message) => {
                    let to = self.membership.reserve_peer();
                    self.actions
                        .extend(to.map(|to| Action::Send(to.id(), Message::PubSub(message))));
                }
                Output::Join(peer) => {
                    self.membership.handle_discovered(peer.into(), now);
                    has_woken = true;
                }
                Output::Messages(messages, published) if self.started <= published => {
                    for message in messages {
                        has_woken |= message.topic.as_str() == discovery::internal::proto::TOPIC;
                        self.deliver(message, now);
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
                Output::Hops(_, hops) => self.actions.push(Action::Hops(hops)),
                Output::Messages(..) | Output::Gap(..) | Output::Epoch(_) => {}
                other => panic!("unexpected: {other:?}"),
            }
        }
        has_woken
    }

    fn deliver(&mut self, message: pubsub::Message, now: Instant) {
        match (message.topic.as_str(), &mut self.announcer, &mut self.library) {
            (discovery::internal::proto::TOPIC, Some(announcer), _) => {
                announcer.handle_message(&message.payload, now);
            }
            (library::NAME, _, Some(library)) => {
                let delta = cbor::decode(&message.payload).expect("a node wrote it");
                library.lists.handle_delta(message.author, &delta, now);
            }
            (TOPIC, ..) => {
                let is_foreign = message.author != self.addr.id();
                self.actions.extend(is_foreign.then(|| Action::Delivered(message.payload.clone())));
                self.received.push(pubsub::Event::Message(message));
            }
            _ => {}
        }
    }

    /// Brings a peer's list in line with what membership and the directory say of it.
    fn review_list(&mut self, peer: PeerId, now: Instant) {
        let Some(Library { lists, .. }) = &mut self.library else { return };
        let entry =
            self.announcer.iter().flat_map(Announcer::entries).find(|e| e.addr.id() == peer);
        if self.membership.member(peer).map_or(entry.is_none(), |m| !m.state.is_living()) {
            lists.handle_gone(peer);
        } else if let Some(entry) = entry {
            let summary = cbor::decode(&entry.data[library::NAME]).expect("a node wrote it");
            lists.handle_summary(entry.addr.clone(), summary, now);
        }
    }

    /// Returns whether it has given membership something to do.
    fn drain_announcer(&mut self, now: Instant) -> bool {
        use discovery::{
            Event,
            internal::proto::{Output, TOPIC},
        };
        let mut has_woken = false;
        while let Some(output) = self.announcer.as_mut().and_then(Announcer::poll_output) {
            match output {
                Output::Broadcast(bytes) | Output::Remind(bytes) => {
                    let message = (TOPIC.parse().expect("it is a topic"), bytes);
                    self.pubsub.handle_publish(vec![message], now).expect("it is short");
                }
                Output::Event(Event::Changed(entry)) => self.review_list(entry.addr.id(), now),
                Output::Event(Event::Expired(peer)) => {
                    self.library.iter_mut().for_each(|library| library.lists.handle_gone(peer));
                }
                Output::Seek(peer) => {
                    if self.membership.member(peer.id()).is_some_and(|m| m.state.is_living()) {
                        self.membership.handle_discovered(peer, now);
                        has_woken = true;
                    }
                }
                other => panic!("unexpected: {other:?}"),
            }
        }
        has_woken
    }
}
