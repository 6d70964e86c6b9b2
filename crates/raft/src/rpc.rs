//! Calls and their answers, many at once on one channel.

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

/// How many calls may be open in each direction. Further ones fail, or are dropped.
const MAX_OPEN: usize = 8192;
/// How many may wait to be sent. Further callers wait.
const QUEUE: usize = 256;

#[derive(Serialize, Deserialize)]
pub(crate) enum Frame<Q, A> {
    Call { id: u64, body: Q },
    Answer { id: u64, body: A },
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CallError {
    #[error("the message is over the size limit")]
    TooLarge,
    #[error("{0}")]
    Failed(String),
}

type Reply<A> = oneshot::Sender<Result<A, CallError>>;

/// Clones are cheap, and dropping the last stops it.
#[derive(Debug)]
pub(crate) struct Rpc<Q, A> {
    calls: mpsc::Sender<(PeerAddr, Q, Reply<A>)>,
    _task: Arc<AbortOnDropHandle<()>>,
}

impl<Q, A> Clone for Rpc<Q, A> {
    fn clone(&self) -> Self {
        Self { calls: self.calls.clone(), _task: self._task.clone() }
    }
}

impl<Q, A> Rpc<Q, A>
where
    Q: Serialize + DeserializeOwned + Send + 'static,
    A: Serialize + DeserializeOwned + Send + 'static,
{
    /// Each call that comes in is answered in a task of its own.
    pub(crate) fn spawn<F>(
        transport: &Transport,
        name: &'static str,
        answer: impl Fn(PeerId, Q) -> F + Send + 'static,
    ) -> Result<Self, StartError>
    where
        F: Future<Output = A> + Send + 'static,
    {
        let mut service = Service::new(name);
        // Ahead of a flood of broadcasts, which would otherwise cost the leader its place.
        (service.max_frame, service.max_backlog, service.priority) = (4 << 20, 32 << 20, 2);
        let (calls, queue) = mpsc::channel(QUEUE);
        let task = tokio::spawn(run(transport.clone(), transport.channel(service)?, queue, answer));
        Ok(Self { calls, _task: Arc::new(AbortOnDropHandle::new(task)) })
    }

    /// It waits for as long as the connection lasts.
    pub(crate) async fn call(&self, to: PeerAddr, body: Q) -> Result<A, CallError> {
        let (reply, answer) = oneshot::channel();
        self.calls.send((to, body, reply)).await.ok();
        answer.await.unwrap_or_else(|_| Err(CallError::Failed("it has stopped".into())))
    }
}

async fn run<Q, A, F>(
    transport: Transport,
    mut channel: Channel<Frame<Q, A>>,
    mut queue: mpsc::Receiver<(PeerAddr, Q, Reply<A>)>,
    answer: impl Fn(PeerId, Q) -> F,
) where
    Q: Serialize + DeserializeOwned,
    A: Serialize + DeserializeOwned + Send + 'static,
    F: Future<Output = A> + Send + 'static,
{
    // The answer to a call of the last run must not pass for one to this.
    let mut last_id = rand::random::<u64>() >> 1;
    let (mut open, mut answers) = (HashMap::<(PeerId, u64), Reply<A>>::new(), JoinSet::new());
    loop {
        tokio::select! {
            Some((to, body, reply)) = queue.recv() => {
                if open.len() >= MAX_OPEN {
                    open.retain(|_, reply| !reply.is_closed());
                }
                last_id += 1;
                let has_room = if open.len() < MAX_OPEN { Ok(()) } else { Err(SendError::Backlogged) };
                match has_room.and_then(|()| channel.send(&to, &Frame::Call { id: last_id, body })) {
                    Ok(()) => _ = open.insert((to.id(), last_id), reply),
                    Err(SendError::TooLarge) => _ = reply.send(Err(CallError::TooLarge)),
                    Err(error) => _ = reply.send(Err(CallError::Failed(error.to_string()))),
                }
            }
            Some(Ok((to, id, body))) = answers.join_next() => {
                channel.send(&PeerId::into(to), &Frame::Answer { id, body }).ok();
            }
            event = channel.recv() => match event {
                ChannelEvent::Message { from, message: Frame::Call { id, body }, .. } if answers.len() < MAX_OPEN => {
                    let body = answer(from, body);
                    answers.spawn(async move { (from, id, body.await) });
                }
                ChannelEvent::Message { from, message: Frame::Answer { id, body }, .. } => {
                    open.remove(&(from, id)).map(|reply| reply.send(Ok(body)));
                }
                ChannelEvent::Lost { peer, error, .. } => {
                    for (_, reply) in open.extract_if(|(to, _), _| *to == peer) {
                        reply.send(Err(CallError::Failed(error.to_string()))).ok();
                    }
                }
                ChannelEvent::Invalid { from, .. } => transport.refuse(from, Refusal::Malformed),
                _ => {}
            },
        }
    }
}

/// Where a peer was last heard to listen, or else `given`.
pub(crate) fn locate(discovery: &Discovery, given: &PeerAddr) -> PeerAddr {
    let (membership, id) = (discovery.pubsub().membership(), given.id());
    let living = membership.member(id).filter(|member| member.state.is_living());
    let heard = living.map(|member| member.addr).or_else(|| Some(discovery.entry(id)?.addr));
    let remembered = || membership.registry().get(id).filter(|_| given.sockets().is_empty());
    heard.or_else(|| Some(remembered()?.addr)).unwrap_or_else(|| given.clone())
}
