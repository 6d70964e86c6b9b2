//! Ordered messages to and from any peer, with a bounded queue for each.

use std::{collections::HashMap, fmt, marker::PhantomData, sync::Arc};

use dunlin_identity::{
    PeerId,
    cbor::{self, DecodeError},
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    sync::{Notify, mpsc},
    task::JoinSet,
};

use crate::{
    LinkError, PeerAddr, SendError, Service, ServiceTaken,
    dial::Dialler,
    link_table::{CloseOnDrop, LinkTable},
    outbox::{self, Outbox},
    service_table::{Delivery, Route, ServiceTable},
};

/// How many received messages may wait for `recv`. Past that, QUIC makes the senders wait.
const INBOX_CAPACITY: usize = 32;

/// What [`Channel::recv`] yields. Everything about one peer comes in the order that it happened.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant says what its fields are")]
pub enum ChannelEvent<M> {
    /// A message from a peer.
    #[non_exhaustive]
    Message { from: PeerId, message: M },
    /// A peer sent something that is not well-formed CBOR. A well-formed message of an unknown
    /// kind may come from a later release, and is skipped without an event.
    #[non_exhaustive]
    Invalid { from: PeerId, error: DecodeError },
    /// The connection to a peer ended, or could not be made. The messages last sent to it may not
    /// have arrived. The next message to that peer dials again.
    #[non_exhaustive]
    Lost { peer: PeerId, error: LinkError },
    /// A peer that was [congested](Channel::is_congested) no longer is.
    #[non_exhaustive]
    Drained { peer: PeerId },
}

/// One service's messages, of type `M`, to and from all peers.
///
/// Sending never waits, so one slow peer holds up no other.
///
/// Keep calling [`recv`](Self::recv), even on a channel that only sends. When a connection ends,
/// every channel gets a [`ChannelEvent::Lost`], and that peer's next connection is not served until
/// all channels have had room for the event.
pub struct Channel<M> {
    /// The transport stays open for as long as one of its channels exists.
    _close_on_drop: Arc<CloseOnDrop>,
    links: Arc<LinkTable>,
    dialler: Arc<Dialler>,
    service: Service,
    inbox: mpsc::Receiver<Delivery>,
    /// Lets the writers report a failed dial through `inbox`.
    inbox_sender: mpsc::Sender<Delivery>,
    outboxes: HashMap<PeerId, Outbox>,
    /// The task of each outbox, which returns its peer when it ends.
    writers: JoinSet<PeerId>,
    /// Notified when one of the outboxes may have drained.
    drained: Arc<Notify>,
    message: PhantomData<fn(M) -> M>,
}

impl<M: Serialize + DeserializeOwned> Channel<M> {
    /// Adds `service` to `services`, and returns its channel.
    pub(crate) fn register(
        service: Service,
        services: &ServiceTable,
        links: Arc<LinkTable>,
        dialler: Arc<Dialler>,
        close_on_drop: Arc<CloseOnDrop>,
    ) -> Result<Self, ServiceTaken> {
        let (inbox_sender, inbox) = mpsc::channel(INBOX_CAPACITY);
        let route = Route::Channel { inbox: inbox_sender.clone(), max_frame: service.max_frame };
        services.add(service.name, route)?;

        Ok(Self {
            _close_on_drop: close_on_drop,
            links,
            dialler,
            service,
            inbox,
            inbox_sender,
            outboxes: HashMap::new(),
            writers: JoinSet::new(),
            drained: Arc::default(),
            message: PhantomData,
        })
    }

    /// Queues a message, and dials the peer if need be. Either it arrives, after those sent before
    /// it, or a [`ChannelEvent::Lost`] follows. A peer that does not run the service drops it.
    pub fn send(&mut self, to: &PeerAddr, message: &M) -> Result<(), SendError> {
        let frame = cbor::encode(message);
        if frame.len() > self.service.max_frame {
            return Err(SendError::TooLarge);
        }

        if let Some(outbox) = self.outboxes.get(&to.id())
            && outbox.is_open()
        {
            // The peer may have moved, so the new address is tried too. The writer takes whichever
            // link comes up first, and reports the loss if its own dial fails before that.
            if outbox.is_dialling_other_than(to) {
                self.dialler.dial_in_background(to);
            }
            return outbox.push(frame);
        }

        let (outbox, writer) = outbox::new(to.clone(), self.service.clone(), self.drained.clone());
        self.writers.spawn(writer.run(self.dialler.clone(), self.inbox_sender.clone()));
        let pushed = outbox.push(frame);
        self.outboxes.insert(to.id(), outbox);
        pushed
    }

    /// Whether the bytes that wait for `peer` have reached half of [`Service::max_backlog`]. Once
    /// true, it stays so until a [`ChannelEvent::Drained`] or a [`ChannelEvent::Lost`].
    pub fn is_congested(&self, peer: PeerId) -> bool {
        self.outboxes.get(&peer).is_some_and(Outbox::is_congested)
    }

    /// Waits for the next event. It is safe to cancel.
    pub async fn recv(&mut self) -> ChannelEvent<M> {
        loop {
            for (&peer, outbox) in &self.outboxes {
                if outbox.take_drained() {
                    return ChannelEvent::Drained { peer };
                }
            }

            tokio::select! {
                Some(delivery) = self.inbox.recv() => {
                    if let Some(event) = Self::decode(delivery) {
                        return event;
                    }
                }
                Some(Ok(peer)) = self.writers.join_next() => {
                    // A later `send` may have put a new outbox in place of this writer's.
                    if self.outboxes.get(&peer).is_some_and(|outbox| !outbox.is_open()) {
                        self.outboxes.remove(&peer);
                    }
                }
                () = self.drained.notified() => {}
            }
        }
    }

    /// The event for a delivery, or `None` for a message that this release does not know.
    fn decode(delivery: Delivery) -> Option<ChannelEvent<M>> {
        match delivery {
            Delivery::Lost(peer, error) => Some(ChannelEvent::Lost { peer, error }),
            Delivery::Frame(from, frame) => match cbor::decode(&frame) {
                Ok(message) => Some(ChannelEvent::Message { from, message }),
                Err(DecodeError::Unexpected(what)) => {
                    tracing::debug!(peer = from.short(), "skipped a message: {what}");
                    None
                }
                Err(error) => Some(ChannelEvent::Invalid { from, error }),
            },
        }
    }

    /// Waits until the connected peers have acknowledged all that was sent. A frozen peer never
    /// does, so call this with a time limit.
    pub async fn close(mut self) {
        // Nobody reads the inbox from here on, so no link may wait for room in it.
        self.inbox.close();

        // Dropping an outbox tells its writer to finish. A peer that is still being dialled is not
        // waited for.
        let mut waiting = Vec::new();
        for (peer, outbox) in self.outboxes.drain() {
            if outbox.is_open() && self.links.get(peer).is_some() {
                waiting.push(peer);
            }
        }

        while !waiting.is_empty()
            && let Some(Ok(done)) = self.writers.join_next().await
        {
            waiting.retain(|peer| *peer != done);
        }
    }
}

impl<M> fmt::Debug for Channel<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Channel").field(&self.service.name).finish()
    }
}
