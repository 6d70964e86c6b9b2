//! Runs the [`Protocol`](crate::proto::Protocol) on tokio, between a transport and a store.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::{broadcast, watch},
    task::spawn_blocking,
    time::{sleep, sleep_until, timeout, timeout_at},
};

use crate::{
    Conduct, Event, Location, Member, MemberState, Policy,
    handle::Shared,
    identity::PeerId,
    proto::{Message, Output},
    transport::{Channel, ChannelEvent, Hold, LinkError, Refusal, Service, ServiceTaken},
};

/// How long `leave` waits for the goodbye to be acknowledged.
const GOODBYE_WAIT: Duration = Duration::from_millis(200);

pub(crate) struct Driver {
    shared: Arc<Shared>,
    channel: Channel<Message>,
    events: broadcast::Sender<Event>,
    policy: watch::Receiver<Arc<Policy>>,
    location: Option<Location>,
    holds: HashMap<PeerId, Hold>,
}

impl Driver {
    pub(crate) fn new(
        shared: Arc<Shared>,
        events: broadcast::Sender<Event>,
        location: Option<Location>,
    ) -> Result<Self, ServiceTaken> {
        let mut service = Service::new(crate::proto::SERVICE);
        service.max_backlog = 16 << 20;
        service.priority = 3;
        let channel = shared.transport.channel(service)?;
        let policy = shared.store.admission().policy.subscribe();
        let mut driver = Self { shared, channel, events, policy, location, holds: HashMap::new() };
        driver.apply_policy();
        Ok(driver)
    }

    pub(crate) async fn run(mut self) {
        let shared = self.shared.clone();
        let _stopped = shared.stopped.clone().drop_guard();
        tokio::select! {
            () = self.drive() => {}
            () = keep_saved(&shared), if shared.store.is_durable() => {}
        }
        _ = tokio::join!(timeout(GOODBYE_WAIT, self.channel.close()), save(&shared, true));
    }

    async fn drive(&mut self) {
        let mut addr = self.shared.transport.watch_addr();
        self.shared.protocol().handle_addr(self.shared.transport.addr(), Instant::now());
        while let Some(deadline) = self.flush() {
            tokio::select! {
                event = self.channel.recv() => self.on_channel(event),
                addr = addr.changed() => self.shared.protocol().handle_addr(addr, Instant::now()),
                () = sleep_until(deadline.into()) => {
                    self.shared.protocol().handle_timeout(Instant::now());
                    self.note_connections();
                }
                Ok(()) = self.policy.changed() => self.apply_policy(),
                () = self.shared.poked.notified() => {}
            }
        }
    }

    fn apply_policy(&mut self) {
        let live = self.policy.clone();
        let policy = self.policy.borrow_and_update().clone();
        self.shared.transport.set_admission(move |peer| live.borrow().admits(peer));
        self.shared.protocol().handle_policy(policy, Instant::now());
    }

    fn on_channel(&self, event: ChannelEvent<Message>) {
        match event {
            ChannelEvent::Message { from, message, .. } => {
                self.shared.first_tries().remove(&from);
                self.shared.protocol().handle_message(from, message, Instant::now());
            }
            ChannelEvent::Lost { peer, error, .. } => self.on_lost(peer, &error),
            ChannelEvent::Invalid { from, .. } => {
                self.shared.transport.refuse(from, Refusal::Malformed)
            }
            _ => {}
        }
    }

    fn on_lost(&self, peer: PeerId, error: &LinkError) {
        use Refusal::{Forged, FrameTooLarge, Malformed};
        // The transport logs a refusal itself.
        if self.shared.first_tries().remove(&peer) && !matches!(error, LinkError::RefusedByPeer(_))
        {
            tracing::warn!("cannot reach {} to join it ({error}); will keep trying", peer.short());
        }
        // Whichever layer found the fault, it ends the connection, and so is counted once.
        if matches!(error, LinkError::RefusedHere(Malformed | Forged | FrameTooLarge)) {
            self.shared.protocol().handle_conduct(peer, Conduct::Invalid, Instant::now());
        }
        self.shared.protocol().handle_lost(peer, Instant::now());
        self.note_connections();
    }

    fn note_connections(&self) {
        let peers = self.shared.transport.links().into_iter().map(|link| link.addr.id());
        self.shared.store.registry().set_connected(peers.collect());
    }

    /// Carries out the protocol's outputs, and returns its next deadline.
    fn flush(&mut self) -> Option<Instant> {
        let shared = self.shared.clone();
        let (transport, registry, mut protocol) =
            (&shared.transport, shared.store.registry(), shared.protocol());
        let mut has_forgotten = false;
        while let Some(output) = protocol.poll_output() {
            match output {
                // The overlay cannot do without a message, but it can do without a connection.
                Output::Send(to, message) => {
                    if self.channel.send(&to, &message).is_err() {
                        transport.disconnect(to.id());
                    }
                }
                Output::Refuse(peer, reason) => transport.refuse(peer, reason),
                Output::Outcome(peer, outcome) => registry.report(peer, outcome),
                Output::Ping(peer, time) => {
                    // A record that was removed comes back with the next sign of its peer.
                    if registry.get(peer).is_none() {
                        protocol.member(peer).iter().for_each(|member| self.record(member));
                    }
                    registry
                        .measure(peer, |r| r.seen().ping_ms = Some(time.as_micros() as f64 / 1e3));
                }
                Output::Event(event) => {
                    has_forgotten |= matches!(event, Event::MemberForgotten(_));
                    self.on_event(event);
                }
            }
        }
        if has_forgotten {
            registry.prune(|peer| protocol.member(peer).is_some());
        }
        protocol.poll_timeout()
    }

    fn on_event(&mut self, event: Event) {
        tracing::debug!("{event:?}");
        match &event {
            Event::NeighborUp(peer) => {
                self.holds.insert(peer.id(), self.shared.transport.hold(peer.id()));
                self.shared.store.registry().upsert(peer.clone(), |record| _ = record.seen()).ok();
                self.note_connections();
            }
            Event::NeighborDown(peer, _) => drop(self.holds.remove(peer)),
            Event::MemberChanged(member) => self.record(member),
            _ => {}
        }
        self.events.send(event).ok();
    }

    fn record(&self, member: &Member) {
        if member.state != MemberState::Alive || member.id() == self.shared.transport.id() {
            return;
        }
        let distance = self.location.zip(member.profile.location).map(|(a, b)| a.distance_km(b));
        let recorded = self.shared.store.registry().upsert(member.addr.clone(), |record| {
            (record.name, record.role) = (member.profile.name.clone(), member.profile.role);
            record.seen().geo_km = distance.or(record.geo_km);
        });
        recorded.unwrap_or_else(|error| tracing::debug!("{error}"));
    }
}

async fn keep_saved(shared: &Arc<Shared>) {
    let (registry, config) = (shared.store.registry(), shared.store.registry().config());
    loop {
        let periodic = tokio::time::Instant::now() + config.measurement_save_interval;
        while timeout_at(periodic, registry.changed()).await.is_ok() {
            // The first peer is the way back after a crash, so it does not wait.
            if !registry.has_saved_nothing() {
                sleep(config.save_delay).await;
            }
            save(shared, false).await;
            if periodic <= tokio::time::Instant::now() {
                break;
            }
        }
        save(shared, true).await;
    }
}

async fn save(shared: &Arc<Shared>, with_scores: bool) {
    if shared.store.is_durable() {
        let scores = with_scores.then(|| shared.protocol().saved_scores(Instant::now()));
        let store = shared.store.clone();
        spawn_blocking(move || store.save(scores)).await.ok();
    }
}
