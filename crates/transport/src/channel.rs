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
    LinkError, PeerAddr, Service, ServiceTaken, Transport,
    outbox::{Outbox, Writer},
    service::{Delivery, Inlet},
};

/// How many received messages may wait for `recv`. Past that, QUIC makes the senders wait.
const INBOX: usize = 32;

/// What [`Channel::recv`] yields. Everything about one peer comes in the order that it happened.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant says what its fields are")]
pub enum ChannelEvent<M> {
    /// A message from a peer.
    #[non_exhaustive]
    Message { from: PeerId, message: M },
    /// A peer sent something that is not sound CBOR. Sound messages of an unknown kind, which a
    /// later release may send, are skipped without an event.
    #[non_exhaustive]
    Invalid { from: PeerId, error: DecodeError },
    /// The connection to a peer ended, or could not be made. The messages last sent to it may not
    /// have arrived. Sending again dials again.
    #[non_exhaustive]
    Lost { peer: PeerId, error: LinkError },
    /// A peer that was [congested](Channel::is_congested) no longer is.
    #[non_exhaustive]
    Drained { peer: PeerId },
}

/// A message was not queued.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// It is over [`Service::max_frame`].
    #[error("the message is over the service's size limit")]
    TooLarge,
    /// [`Service::max_backlog`] bytes already wait for this peer.
    #[error("the peer is too far behind")]
    Backlogged,
}

/// One service's messages, of type `M`, to and from all peers.
///
/// Sending never waits, so one slow peer holds up no other. Keep calling [`recv`](Self::recv): a
/// peer's next connection is not served until every channel has room for the end of its last.
pub struct Channel<M> {
    transport: Transport,
    service: Service,
    inbox: mpsc::Receiver<Delivery>,
    own_inbox: mpsc::Sender<Delivery>,
    outboxes: HashMap<PeerId, Outbox>,
    writers: JoinSet<PeerId>,
    drained: Arc<Notify>,
    message: PhantomData<fn(M) -> M>,
}

impl<M: Serialize + DeserializeOwned> Channel<M> {
    pub(crate) fn new(transport: Transport, service: Service) -> Result<Self, ServiceTaken> {
        let (own_inbox, inbox) = mpsc::channel(INBOX);
        let inlet = Inlet::Channel { inbox: own_inbox.clone(), max_frame: service.max_frame };
        transport.shared.services.add(service.name, inlet)?;
        Ok(Self {
            transport,
            service,
            inbox,
            own_inbox,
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
        let shared = &self.transport.shared;
        match self.outboxes.get(&to.id()).filter(|outbox| outbox.is_open()) {
            Some(outbox) => {
                if outbox.is_dialling_other_than(to) {
                    // The writer takes whichever connection comes up, and reports if none does.
                    shared.start_dial(to).ok();
                }
                outbox.push(frame)
            }
            None => {
                let (outbox, writer) = Writer::new(to, &self.service, &self.drained);
                self.writers.spawn(writer.run(shared.clone(), self.own_inbox.clone()));
                self.outboxes.entry(to.id()).insert_entry(outbox).get().push(frame)
            }
        }
    }

    /// Whether half of [`Service::max_backlog`] waits for `peer`. Once true, it stays so until a
    /// [`ChannelEvent::Drained`] or a [`ChannelEvent::Lost`].
    pub fn is_congested(&self, peer: PeerId) -> bool {
        self.outboxes.get(&peer).is_some_and(Outbox::is_congested)
    }

    /// Waits for the next event. It is safe to cancel.
    pub async fn recv(&mut self) -> ChannelEvent<M> {
        loop {
            if let Some((&peer, _)) = self.outboxes.iter().find(|(_, o)| o.take_drained()) {
                return ChannelEvent::Drained { peer };
            }
            tokio::select! {
                Some(delivery) = self.inbox.recv() => {
                    if let Some(event) = Self::decode(delivery) {
                        return event;
                    }
                }
                Some(Ok(peer)) = self.writers.join_next() => {
                    if self.outboxes.get(&peer).is_some_and(|outbox| !outbox.is_open()) {
                        self.outboxes.remove(&peer);
                    }
                }
                () = self.drained.notified() => {}
            }
        }
    }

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
    /// does, so give it a time limit.
    pub async fn close(mut self) {
        self.inbox.close();
        let shared = &self.transport.shared;
        let peers = self.outboxes.drain().filter(|(_, outbox)| outbox.is_open());
        let mut waiting: Vec<_> = peers.map(|(peer, _)| peer).collect();
        waiting.retain(|peer| shared.open_link(*peer).is_some());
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
