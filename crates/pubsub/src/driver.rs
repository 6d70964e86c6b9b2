//! Runs the [`Protocol`] on tokio, between a membership and the subscribers.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    time::{sleep_until, timeout},
};

use crate::{
    Topic,
    handle::{QUEUE_LEN, Shared},
    membership::{self, Conduct, Events, Membership, internal::MembershipExt},
    proto::{Author, Message, Output, Protocol},
    transport::{Channel, ChannelEvent, PeerAddr, Refusal, Service, ServiceTaken},
};

/// How long a shutdown waits for the neighbours to take what is left.
const FLUSH_WAIT: Duration = Duration::from_millis(300);

#[derive(Debug)]
pub(crate) struct Publication {
    pub(crate) topic: Topic,
    pub(crate) payload: Bytes,
    pub(crate) _room: Option<OwnedSemaphorePermit>,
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
    /// Whether messages of the application wait for a first neighbour.
    has_stranded: bool,
    _guard: StopGuard,
}

impl Driver {
    pub(crate) fn new(
        membership: Membership,
        shared: Arc<Shared>,
        publications: mpsc::Receiver<Publication>,
    ) -> Result<Self, ServiceTaken> {
        let transport = membership.transport();
        let mut service = Service::new(crate::proto::SERVICE);
        service.max_frame = Message::MAX_LEN;
        service.max_backlog = 4 << 20;
        service.priority = 1;
        let epoch = shared.epoch.load(Ordering::Relaxed);
        let author = Author::new(transport.key().clone(), transport.secret().scope(), epoch);
        Ok(Self {
            protocol: Protocol::new(author, shared.config.clone(), Instant::now()),
            channel: transport.channel(service)?,
            events: membership.events(),
            membership,
            publications,
            has_stranded: false,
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
            let timer = async {
                sleep_until(deadline?.into()).await;
                Some(())
            };
            let can_publish = self.protocol.can_publish();
            tokio::select! {
                event = self.channel.recv() => self.on_channel(event),
                Some(event) = self.events.next() => self.on_membership(event),
                // Whatever has piled up shares a signature, and a lone message waits for nothing.
                1.. = self.publications.recv_many(&mut queued, QUEUE_LEN), if can_publish => {
                    self.publish(&mut queued);
                }
                Some(()) = timer => self.protocol.handle_timeout(Instant::now()),
                () = self.shared.stopping.cancelled() => break,
            }
        }

        timeout(FLUSH_WAIT, self.finish()).await.ok();
    }

    async fn finish(mut self) {
        // A neighbour that has only just come is owed the last messages too.
        for peer in self.membership.neighbors() {
            if !self.protocol.is_neighbor(peer.id()) {
                self.add_neighbor(peer);
            }
        }
        self.publications.close();
        let mut queued = Vec::new();
        while self.publications.recv_many(&mut queued, QUEUE_LEN).await > 0 {}
        self.publish(&mut queued);
        self.protocol.handle_leave(Instant::now());
        self.flush();
        while self.protocol.has_unsent() {
            let event = self.channel.recv().await;
            self.on_channel(event);
            self.flush();
        }
        self.channel.close().await;
        self.shared.flushed.store(!self.has_stranded, Ordering::Release);
    }

    fn publish(&mut self, queued: &mut Vec<Publication>) {
        self.has_stranded |=
            self.protocol.is_alone() && queued.iter().any(|queued| !queued.topic.is_reserved());
        let messages = queued.drain(..).map(|queued| (queued.topic, queued.payload)).collect();
        self.protocol.handle_publish(messages, Instant::now()).expect("`publish` checks the size");
    }

    fn on_channel(&mut self, event: ChannelEvent<Message>) {
        match event {
            ChannelEvent::Message { from, message, .. } => {
                self.membership.note_heard(from);
                self.protocol.handle_message(from, message, Instant::now());
            }
            // Membership sees a loss too, and reports the neighbour as down.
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
                self.protocol.handle_neighbor_down(peer, Instant::now())
            }
            membership::Event::Lagged => self.reset_neighbors(),
            _ => {}
        }
    }

    /// Any link may have been lost and made again unseen, so each starts afresh.
    fn reset_neighbors(&mut self) {
        self.events = self.membership.events();
        self.protocol.handle_all_neighbors_down();
        for peer in self.membership.neighbors() {
            self.add_neighbor(peer);
        }
    }

    fn add_neighbor(&mut self, peer: PeerAddr) {
        self.has_stranded = false;
        let score = self.membership.score(peer.id());
        self.protocol.handle_neighbor_up(peer, score, Instant::now());
    }

    fn flush(&mut self) {
        let (transport, now) = (self.membership.transport(), Instant::now());
        // What this node does not admit is still relayed: the others decide for themselves.
        let is_admitted =
            |author| author == transport.id() || self.membership.admission().admits(author);
        let mut counters = self.shared.shown().0;
        while let Some(output) = self.protocol.poll_output(now) {
            match output {
                Output::Send(to, message) => {
                    // Payloads stop at half the backlog. A peer that lets even the grafts and
                    // prunes fill the rest is better connected anew.
                    if self.channel.send(&to, &message).is_err() {
                        transport.disconnect(to.id());
                    }
                    if self.channel.is_congested(to.id()) {
                        self.protocol.handle_congested(to.id(), now);
                    }
                }
                Output::SendAfar(message) => {
                    self.membership.reserve_peer().map(|to| self.channel.send(&to, &message));
                }
                Output::Join(peer) => self.membership.try_join([peer.into()]),
                Output::Messages(mut messages, published) if is_admitted(messages.author) => {
                    match messages.author == transport.id() {
                        true => counters.published += messages.total(),
                        false => counters.received += messages.total(),
                    }
                    let rejected = self.shared.validators.apply(&mut messages);
                    self.shared.subscribers().deliver(&messages, published);
                    if messages.author != transport.id() {
                        (0..rejected).for_each(|_| {
                            self.membership.report(messages.author, Conduct::Invalid)
                        });
                    }
                }
                Output::Gap(gap, published) if is_admitted(gap.author) => {
                    counters.missed = counters.missed.saturating_add(gap.missing);
                    self.shared.subscribers().report(&gap, published);
                }
                Output::Messages(..) | Output::Gap(..) => {}
                Output::Conduct(peer, conduct) => self.membership.report(peer, conduct),
                Output::Hops(author, hops) => self.membership.note_hops(author, hops),
                Output::Epoch(epoch) => {
                    self.shared.epoch.store(epoch, Ordering::Relaxed);
                    tracing::warn!(
                        "a peer knows a later run of this key, so this one now counts on from there; \
                         the clock has gone back, or another node has the same key"
                    );
                }
                Output::Refuse(peer, reason) => transport.refuse(peer, reason),
            }
        }
        let mut shown = self.shared.shown();
        shown.0 = counters;
        shown.1.splice(.., self.protocol.tree());
    }
}
