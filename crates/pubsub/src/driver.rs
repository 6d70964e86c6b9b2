//! Runs the [`Protocol`] on tokio, between a membership and the subscribers.
//!
//! One task owns the protocol. It waits for one input, hands it over, and carries out all outputs
//! before it waits again. No output awaits anything, so no peer or subscriber can hold the task up.

use std::{
    future::pending,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    time::{sleep_until, timeout},
};

use crate::{
    Config, Counters, Gap, Topic,
    identity::PeerId,
    membership::{self, Conduct, Events, Membership, internal::MembershipExt},
    proto::{Author, Message, Messages, Output, Protocol, SERVICE},
    shared::Shared,
    transport::{Channel, ChannelEvent, PeerAddr, Refusal, Service, ServiceTaken},
};

/// How many messages may wait to be signed before `publish` waits.
pub(crate) const QUEUE_LEN: usize = 1024;
/// How many bytes the transport queues for one peer. At half of that, the peer counts as congested.
const MAX_BACKLOG: usize = 4 << 20;
/// The channel's priority on a connection. Probes and Raft go ahead of it.
const PRIORITY: u8 = 1;
/// How long a shutdown waits for the neighbours to take what is left.
const FLUSH_WAIT: Duration = Duration::from_millis(300);

/// A message on its way from `publish` to the driver.
#[derive(Debug)]
pub(crate) struct Publication {
    pub(crate) topic: Topic,
    pub(crate) payload: Bytes,
    /// The payload's share of the queue's bytes, which is given back when the driver takes it.
    pub(crate) _permit: Option<OwnedSemaphorePermit>,
}

/// Tells the handles that the driver is gone, however it ended.
struct StopGuard(Arc<Shared>);

impl Drop for StopGuard {
    fn drop(&mut self) {
        self.0.subscribers().close();
        self.0.stopped.cancel();
    }
}

pub(crate) struct Driver {
    protocol: Protocol,
    membership: Membership,
    events: Events,
    channel: Channel<Message>,
    publications: mpsc::Receiver<Publication>,
    shared: Arc<Shared>,
    counters: Counters,
    /// Whether the application has published since the node last had a neighbour.
    has_published_alone: bool,
    _guard: StopGuard,
}

impl Driver {
    pub(crate) fn new(
        membership: Membership,
        config: Config,
        shared: Arc<Shared>,
        publications: mpsc::Receiver<Publication>,
    ) -> Result<Self, ServiceTaken> {
        let transport = membership.transport();
        let mut service = Service::new(SERVICE);
        service.max_frame = Message::MAX_LEN;
        service.max_backlog = MAX_BACKLOG;
        service.priority = PRIORITY;

        let epoch = shared.epoch.load(Ordering::Relaxed);
        let author = Author::new(transport.key().clone(), transport.secret().scope(), epoch);
        Ok(Self {
            protocol: Protocol::new(author, config, Instant::now()),
            channel: transport.channel(service)?,
            events: membership.events(),
            membership,
            publications,
            counters: Counters::default(),
            has_published_alone: false,
            _guard: StopGuard(shared.clone()),
            shared,
        })
    }

    pub(crate) async fn run(mut self) {
        self.reset_neighbors();
        let mut queued = Vec::new();
        loop {
            self.protocol.handle_scores(|peer| self.membership.score(peer), Instant::now());
            self.flush();

            let deadline = self.protocol.poll_timeout();
            // While the protocol takes no publications, their queue fills up and `publish` waits.
            let can_publish = self.protocol.can_publish();
            tokio::select! {
                event = self.channel.recv() => self.on_channel(event),
                Some(event) = self.events.next() => self.on_membership(event),
                // Whatever has piled up shares a signature, and a lone message waits for nothing.
                // A count of 0 would mean that the queue is closed.
                1.. = self.publications.recv_many(&mut queued, QUEUE_LEN), if can_publish => {
                    self.publish(&mut queued);
                }
                () = sleep_until_some(deadline) => self.protocol.handle_timeout(Instant::now()),
                () = self.shared.stopping.cancelled() => break,
            }
        }

        // If the time runs out, `flushed` stays false, which is what `shutdown` then returns.
        timeout(FLUSH_WAIT, self.finish()).await.ok();
    }

    /// Publishes what is still queued, and waits until the neighbours have taken it.
    async fn finish(mut self) {
        // A neighbour whose event has not been read yet is owed the last messages too.
        for peer in self.membership.neighbors() {
            if !self.protocol.is_neighbor(peer.id()) {
                self.add_neighbor(peer);
            }
        }

        // Closing the queue makes further calls of `publish` fail, and lets the loop below end.
        self.publications.close();
        let mut queued = Vec::new();
        while self.publications.recv_many(&mut queued, QUEUE_LEN).await > 0 {}
        self.publish(&mut queued);
        self.protocol.handle_leave(Instant::now());
        self.flush();

        // Batches for a congested neighbour go out only when the channel reports it as drained.
        while self.protocol.has_unsent() {
            let event = self.channel.recv().await;
            self.on_channel(event);
            self.flush();
        }
        self.channel.close().await;
        self.shared.flushed.store(!self.has_published_alone, Ordering::Release);
    }

    fn publish(&mut self, queued: &mut Vec<Publication>) {
        // The layers above publish on reserved topics by themselves, which is not the application's
        // loss if nobody hears it.
        if self.protocol.is_alone() && queued.iter().any(|queued| !queued.topic.is_reserved()) {
            self.has_published_alone = true;
        }
        let messages = queued.drain(..).map(|queued| (queued.topic, queued.payload)).collect();
        self.protocol.handle_publish(messages, Instant::now()).expect("`publish` checks the size");
    }

    fn on_channel(&mut self, event: ChannelEvent<Message>) {
        match event {
            ChannelEvent::Message { from, message, .. } => {
                self.membership.note_heard(from);
                self.protocol.handle_message(from, message, Instant::now());
            }
            // A lost connection leaves an empty queue. Membership sees the loss too, and reports
            // the neighbour as down.
            ChannelEvent::Drained { peer, .. } | ChannelEvent::Lost { peer, .. } => {
                self.protocol.handle_drained(peer, Instant::now());
            }
            ChannelEvent::Invalid { from, .. } => {
                self.membership.transport().refuse(from, Refusal::Malformed);
            }
            _ => {}
        }
    }

    fn on_membership(&mut self, event: membership::Event) {
        match event {
            membership::Event::NeighborUp(peer) => self.add_neighbor(peer),
            membership::Event::NeighborDown(peer, _) => {
                self.protocol.handle_neighbor_down(peer, Instant::now());
            }
            membership::Event::Lagged => self.reset_neighbors(),
            _ => {}
        }
    }

    /// Reads the neighbours afresh. Any link may have been lost and made again unseen, so each one
    /// starts as a new link.
    fn reset_neighbors(&mut self) {
        // The events are subscribed to first, so that no change falls between them and the list.
        self.events = self.membership.events();
        self.protocol.handle_all_neighbors_down();
        for peer in self.membership.neighbors() {
            self.add_neighbor(peer);
        }
    }

    fn add_neighbor(&mut self, peer: PeerAddr) {
        self.has_published_alone = false;
        let score = self.membership.score(peer.id());
        self.protocol.handle_neighbor_up(peer, score, Instant::now());
    }

    /// Carries out all of the protocol's outputs, and then updates what the handles show.
    fn flush(&mut self) {
        let now = Instant::now();
        while let Some(output) = self.protocol.poll_output(now) {
            match output {
                Output::Send(to, message) => self.send(&to, &message, now),
                Output::SendToNonNeighbor(message) => {
                    if let Some(to) = self.membership.reserve_peer() {
                        // The protocol repeats this message, so a failure needs no handling.
                        self.channel.send(&to, &message).ok();
                    }
                }
                Output::Join(peer) => self.membership.try_join([peer.into()]),
                Output::Messages(messages, published) => self.deliver(messages, published),
                Output::Gap(gap, published) => self.report_gap(&gap, published),
                Output::Conduct(peer, conduct) => self.membership.report(peer, conduct),
                Output::Hops(author, hops) => self.membership.note_hops(author, hops),
                Output::Epoch(epoch) => {
                    self.shared.epoch.store(epoch, Ordering::Relaxed);
                    tracing::warn!(
                        "a peer knows a later run of this key, so this one now counts on from there; \
                         the clock has gone back, or another node has the same key"
                    );
                }
                Output::Refuse(peer, reason) => self.membership.transport().refuse(peer, reason),
            }
        }

        let mut status = self.shared.status();
        status.counters = self.counters;
        status.tree.clear();
        status.tree.extend(self.protocol.shared_tree());
    }

    fn send(&mut self, to: &PeerAddr, message: &Message, now: Instant) {
        // Payloads stop at half the backlog. If a peer lets even the grafts and prunes fill the
        // other half, this message is lost, so the link must start again on a new connection.
        if self.channel.send(to, message).is_err() {
            self.membership.transport().disconnect(to.id());
        }
        // The protocol must know before its next output, or it would go on filling this queue.
        if self.channel.is_congested(to.id()) {
            self.protocol.handle_congested(to.id(), now);
        }
    }

    /// Hands messages to their topic's validator, and those that it accepts to the subscribers.
    fn deliver(&mut self, mut messages: Messages, published: Instant) {
        let author = messages.author;
        if !self.admits(author) {
            return;
        }
        let is_own = author == self.membership.transport().id();
        if is_own {
            self.counters.published += messages.total();
        } else {
            self.counters.received += messages.total();
        }

        let rejected = self.shared.validators.apply(&mut messages);
        self.shared.subscribers().deliver(&messages, published);
        if !is_own {
            for _ in 0..rejected {
                self.membership.report(author, Conduct::Invalid);
            }
        }
    }

    fn report_gap(&mut self, gap: &Gap, published: Instant) {
        if self.admits(gap.author) {
            self.counters.missed = self.counters.missed.saturating_add(gap.missing);
            self.shared.subscribers().report_gap(gap, published);
        }
    }

    /// Whether the subscribers hear of this author. The messages of one that is not admitted are
    /// still relayed, because the other members decide for themselves.
    fn admits(&self, author: PeerId) -> bool {
        author == self.membership.transport().id() || self.membership.admission().admits(author)
    }
}

/// Sleeps until the deadline, or for ever if there is none.
async fn sleep_until_some(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline.into()).await,
        None => pending().await,
    }
}
