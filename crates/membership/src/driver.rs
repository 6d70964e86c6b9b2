//! Runs the [`Protocol`](crate::proto::Protocol) on tokio, between a transport and a store.
//!
//! The driver is one task. It feeds the protocol with messages, lost connections, timers and
//! changes of address or admission, and carries out the protocol's outputs. It decides nothing
//! itself.
//!
//! The handles call the protocol directly, under a lock that they share with the driver
//! ([`shared`]). Only the driver takes outputs, so they are carried out in order.

mod autosave;
mod recorder;
mod shared;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::{broadcast, watch},
    time::{sleep_until, timeout},
};

pub(crate) use self::shared::Shared;
use self::{autosave::Autosave, recorder::Recorder};
use crate::{
    Conduct, Event, Location, Policy, Store,
    identity::PeerId,
    proto::{Message, Output, SERVICE},
    transport::{
        Channel, ChannelEvent, Hold, LinkError, Refusal, Service, ServiceTaken, Transport,
    },
};

/// How long `leave` waits for the goodbye to be acknowledged.
const GOODBYE_WAIT: Duration = Duration::from_millis(200);
/// How many bytes may wait for one peer. It has to hold the answer to a digest, and a peer that
/// falls further behind is disconnected.
const MAX_BACKLOG: usize = 16 << 20;
/// This channel goes ahead of broadcasts and transfers, since a late ack looks like a dead peer.
const PRIORITY: u8 = 3;

pub(crate) struct Driver {
    transport: Transport,
    store: Arc<Store>,
    shared: Arc<Shared>,
    channel: Channel<Message>,
    events: broadcast::Sender<Event>,
    policy: watch::Receiver<Arc<Policy>>,
    recorder: Recorder,
    /// A hold for each neighbour, which keeps the transport from closing its connection as idle.
    holds: HashMap<PeerId, Hold>,
}

impl Driver {
    /// Opens the channel, and puts the store's admission in force. `location` is this node's own.
    pub(crate) fn new(
        transport: Transport,
        store: Arc<Store>,
        shared: Arc<Shared>,
        events: broadcast::Sender<Event>,
        location: Option<Location>,
    ) -> Result<Self, ServiceTaken> {
        let mut service = Service::new(SERVICE);
        service.max_backlog = MAX_BACKLOG;
        service.priority = PRIORITY;

        let mut driver = Self {
            channel: transport.channel(service)?,
            policy: store.admission().watch(),
            recorder: Recorder::new(store.registry().clone(), transport.id(), location),
            holds: HashMap::new(),
            transport,
            store,
            shared,
            events,
        };

        // This cannot wait for the task to start, or a revoked peer could connect before it does.
        driver.apply_policy();
        Ok(driver)
    }

    /// Runs until the node has left, and then delivers its goodbye and writes the store.
    pub(crate) async fn run(mut self) {
        let _stop_guard = self.shared.driver_stop_guard();

        // Both run in this one task, so that dropping the last handle stops both.
        let autosave = Autosave::new(self.store.clone(), self.shared.clone());

        tokio::select! {
            () = self.drive_protocol() => {}
            () = autosave.run() => {}
        }

        // Nothing depends on the goodbye arriving, so its time-out is no error.
        let goodbye = timeout(GOODBYE_WAIT, self.channel.close());
        let (_goodbye_result, ()) = tokio::join!(goodbye, autosave.save_all());
    }

    async fn drive_protocol(&mut self) {
        // The address may have changed between the making of the protocol and this watch.
        let mut own_addr = self.transport.watch_addr();
        self.shared.protocol().handle_addr(self.transport.addr(), Instant::now());

        while let Some(deadline) = self.carry_out_outputs() {
            tokio::select! {
                event = self.channel.recv() => self.on_channel_event(event),
                addr = own_addr.changed() => {
                    self.shared.protocol().handle_addr(addr, Instant::now());
                }
                () = sleep_until(deadline.into()) => {
                    self.shared.protocol().handle_timeout(Instant::now());
                    self.record_connections();
                }
                Ok(()) = self.policy.changed() => self.apply_policy(),
                // A handle has given the protocol an input, whose outputs are waiting.
                () = self.shared.driver_woken() => {}
            }
        }
    }

    fn apply_policy(&mut self) {
        // The transport reads the live rules, so it need not wait for this task to see a change.
        // Setting them again makes it close the connections that they no longer admit.
        let live = self.policy.clone();
        let policy = self.policy.borrow_and_update().clone();
        self.transport.set_admission(move |peer| live.borrow().admits(peer));
        self.shared.protocol().handle_policy(policy, Instant::now());
    }

    fn on_channel_event(&self, event: ChannelEvent<Message>) {
        match event {
            ChannelEvent::Message { from, message, .. } => {
                self.shared.end_first_try(from);
                self.shared.protocol().handle_message(from, message, Instant::now());
            }
            ChannelEvent::Lost { peer, error, .. } => self.on_lost(peer, &error),
            // The refusal ends the connection, and `on_lost` then scores the fault.
            ChannelEvent::Invalid { from, .. } => self.transport.refuse(from, Refusal::Malformed),
            _ => {}
        }
    }

    fn on_lost(&self, peer: PeerId, error: &LinkError) {
        use Refusal::{Forged, FrameTooLarge, Malformed};

        // The transport logs a refusal itself, so that needs no second warning.
        let was_first_try = self.shared.end_first_try(peer);
        if was_first_try && !matches!(error, LinkError::RefusedByPeer(_)) {
            tracing::warn!("cannot reach {} to join it ({error}); will keep trying", peer.short());
        }

        // Whichever layer finds such a fault ends the connection. So to score it here, and nowhere
        // else, counts it exactly once.
        if matches!(error, LinkError::RefusedHere(Malformed | Forged | FrameTooLarge)) {
            self.shared.protocol().handle_conduct(peer, Conduct::Invalid, Instant::now());
        }

        self.shared.protocol().handle_lost(peer, Instant::now());
        self.record_connections();
    }

    fn record_connections(&self) {
        let peers = self.transport.links().into_iter().map(|link| link.addr.id()).collect();
        self.store.registry().set_connected(peers);
    }

    /// Carries out the protocol's outputs. Returns its next deadline, or `None` once it has left.
    fn carry_out_outputs(&mut self) -> Option<Instant> {
        // The lock is taken through a clone, so that `self` stays free to be changed below.
        let shared = self.shared.clone();
        let mut protocol = shared.protocol();

        let mut was_member_forgotten = false;
        while let Some(output) = protocol.poll_output() {
            match output {
                Output::Send(to, message) => {
                    // The protocol survives a lost connection, but not a gap in the messages on
                    // one. So a message that cannot be queued ends the connection.
                    if self.channel.send(&to, &message).is_err() {
                        self.transport.disconnect(to.id());
                    }
                }
                Output::Refuse(peer, reason) => self.transport.refuse(peer, reason),
                Output::Outcome(peer, outcome) => self.store.registry().report(peer, outcome),
                Output::Ping(peer, round_trip) => {
                    self.recorder.record_ping(peer, round_trip, || protocol.member(peer));
                }
                Output::Event(event) => {
                    was_member_forgotten |= matches!(event, Event::MemberForgotten(_));
                    self.on_event(event);
                }
            }
        }

        // Pruning is a pass over the whole registry, so it runs once for the batch.
        if was_member_forgotten {
            self.store.registry().prune_departed(|peer| protocol.member(peer).is_some());
        }
        protocol.poll_timeout()
    }

    fn on_event(&mut self, event: Event) {
        tracing::debug!("{event:?}");
        match &event {
            Event::NeighborUp(peer) => {
                self.holds.insert(peer.id(), self.transport.hold(peer.id()));
                self.recorder.record_neighbor(peer);
                self.record_connections();
            }
            Event::NeighborDown(peer, _) => {
                self.holds.remove(peer);
            }
            Event::MemberChanged(member) => self.recorder.record_member(member),
            _ => {}
        }

        // Sending fails only while nobody reads the events.
        self.events.send(event).ok();
    }
}
