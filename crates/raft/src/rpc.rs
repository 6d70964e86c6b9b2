//! Calls and their answers, many at once on one channel of the transport.
//!
//! One task owns the channel. It gives each call an id, and matches the answers to the calls by
//! their ids, so answers may come in any order.

use std::{collections::HashMap, sync::Arc};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    discovery::Discovery,
    identity::PeerId,
    transport::{
        Channel, ChannelEvent, PeerAddr, Refusal, SendError, Service, StartError, Transport,
    },
};

/// How many calls may be open in each direction. Further ones fail if they are outgoing, and are
/// dropped if they are incoming.
const MAX_OPEN: usize = 8192;
/// How many calls may wait to be sent. Further callers wait for room.
const MAX_QUEUED: usize = 256;
const MAX_FRAME_BYTES: usize = 4 << 20;
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// Calls go ahead of broadcasts. Otherwise a flood of those would delay the heartbeats, and cost
/// the leader its place.
const PRIORITY: u8 = 2;

/// What goes over the channel, for requests of the type `Q` and answers of the type `A`.
#[derive(Serialize, Deserialize)]
pub(crate) enum Frame<Q, A> {
    Call { id: u64, body: Q },
    Answer { id: u64, body: A },
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RpcError {
    #[error("the message is over the size limit")]
    TooLarge,
    #[error("{0}")]
    Failed(String),
}

impl RpcError {
    pub(crate) fn failed(reason: impl ToString) -> Self {
        Self::Failed(reason.to_string())
    }
}

/// The handle of the task. Clones are cheap, and dropping the last stops the task.
pub(crate) struct Rpc<Q, A> {
    queue: mpsc::Sender<OutgoingCall<Q, A>>,
    _task: Arc<AbortOnDropHandle<()>>,
}

type Reply<A> = oneshot::Sender<Result<A, RpcError>>;

struct OutgoingCall<Q, A> {
    to: PeerAddr,
    body: Q,
    reply: Reply<A>,
}

struct OutgoingAnswer<A> {
    to: PeerId,
    id: u64,
    body: A,
}

/// The state of the task.
struct Multiplexer<Q, A> {
    transport: Transport,
    channel: Channel<Frame<Q, A>>,
    last_id: u64,
    /// The calls that have been sent. The peer is part of the key, so no other peer can answer one.
    awaited: HashMap<(PeerId, u64), Reply<A>>,
    /// A task for each incoming call that is being answered.
    answering: JoinSet<OutgoingAnswer<A>>,
}

impl<Q, A> Rpc<Q, A>
where
    Q: Serialize + DeserializeOwned + Send + 'static,
    A: Serialize + DeserializeOwned + Send + 'static,
{
    /// Starts the service `name`. `answer` is called for each incoming call, and the future that it
    /// returns runs in a task of its own.
    pub(crate) fn spawn<F>(
        transport: &Transport,
        name: &'static str,
        answer: impl Fn(PeerId, Q) -> F + Send + 'static,
    ) -> Result<Self, StartError>
    where
        F: Future<Output = A> + Send + 'static,
    {
        let mut service = Service::new(name);
        service.max_frame = MAX_FRAME_BYTES;
        service.max_backlog = MAX_BACKLOG_BYTES;
        service.priority = PRIORITY;

        let multiplexer = Multiplexer {
            transport: transport.clone(),
            channel: transport.channel(service)?,
            // The ids start at random, so that a late answer to a call from before a restart does
            // not pass for the answer to a new one. The top bit is clear, so they never overflow.
            last_id: rand::random::<u64>() >> 1,
            awaited: HashMap::new(),
            answering: JoinSet::new(),
        };
        let (queue, receiver) = mpsc::channel(MAX_QUEUED);
        let task = tokio::spawn(multiplexer.run(receiver, answer));
        Ok(Self { queue, _task: Arc::new(AbortOnDropHandle::new(task)) })
    }

    /// Sends a call, and waits for its answer for as long as the connection lasts.
    pub(crate) async fn call(&self, to: PeerAddr, body: Q) -> Result<A, RpcError> {
        let (reply, answer) = oneshot::channel();
        self.queue.send(OutgoingCall { to, body, reply }).await.ok();
        match answer.await {
            Ok(result) => result,
            Err(_) => Err(RpcError::failed("it has stopped")),
        }
    }
}

// A derived impl would demand that `Q` and `A` are `Clone`.
impl<Q, A> Clone for Rpc<Q, A> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), _task: self._task.clone() }
    }
}

impl<Q, A> Multiplexer<Q, A>
where
    Q: Serialize + DeserializeOwned,
    A: Serialize + DeserializeOwned + Send + 'static,
{
    async fn run<F>(
        mut self,
        mut queue: mpsc::Receiver<OutgoingCall<Q, A>>,
        answer: impl Fn(PeerId, Q) -> F,
    ) where
        F: Future<Output = A> + Send + 'static,
    {
        loop {
            tokio::select! {
                Some(call) = queue.recv() => self.send_call(call),
                Some(Ok(OutgoingAnswer { to, id, body })) = self.answering.join_next() => {
                    // If the answer cannot be sent, the caller's own timeout ends its wait.
                    self.channel.send(&to.into(), &Frame::Answer { id, body }).ok();
                }
                event = self.channel.recv() => self.handle_event(event, &answer),
            }
        }
    }

    fn send_call(&mut self, OutgoingCall { to, body, reply }: OutgoingCall<Q, A>) {
        // A caller that gives up leaves its entry behind. Those are swept when room is needed.
        if self.awaited.len() >= MAX_OPEN {
            self.awaited.retain(|_, reply| !reply.is_closed());
        }

        self.last_id += 1;
        let id = self.last_id;
        let sent = if self.awaited.len() < MAX_OPEN {
            self.channel.send(&to, &Frame::Call { id, body })
        } else {
            Err(SendError::Backlogged)
        };

        match sent {
            Ok(()) => {
                self.awaited.insert((to.id(), id), reply);
            }
            Err(SendError::TooLarge) => {
                reply.send(Err(RpcError::TooLarge)).ok();
            }
            Err(error) => {
                reply.send(Err(RpcError::failed(error))).ok();
            }
        }
    }

    fn handle_event<F>(&mut self, event: ChannelEvent<Frame<Q, A>>, answer: impl Fn(PeerId, Q) -> F)
    where
        F: Future<Output = A> + Send + 'static,
    {
        match event {
            ChannelEvent::Message { from, message: Frame::Call { id, body }, .. }
                if self.answering.len() < MAX_OPEN =>
            {
                let body = answer(from, body);
                self.answering
                    .spawn(async move { OutgoingAnswer { to: from, id, body: body.await } });
            }
            ChannelEvent::Message { from, message: Frame::Answer { id, body }, .. } => {
                if let Some(reply) = self.awaited.remove(&(from, id)) {
                    reply.send(Ok(body)).ok();
                }
            }
            ChannelEvent::Lost { peer, error, .. } => {
                for (_, reply) in self.awaited.extract_if(|(to, _), _| *to == peer) {
                    reply.send(Err(RpcError::failed(&error))).ok();
                }
            }
            ChannelEvent::Invalid { from, .. } => self.transport.refuse(from, Refusal::Malformed),
            _ => {}
        }
    }
}

/// Where a peer was last heard to listen, or else `given`.
pub(crate) fn locate(discovery: &Discovery, given: &PeerAddr) -> PeerAddr {
    let membership = discovery.pubsub().membership();
    let id = given.id();

    if let Some(member) = membership.member(id)
        && member.state.is_living()
    {
        return member.addr;
    }
    if let Some(entry) = discovery.entry(id) {
        return entry.addr;
    }
    // The registry may be from an earlier run, so it does not override sockets that were given.
    if given.sockets().is_empty()
        && let Some(record) = membership.registry().get(id)
    {
        return record.addr;
    }
    given.clone()
}
