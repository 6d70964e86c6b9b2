//! Group commit: the writes that wait at the leader go into the log as one entry.
//!
//! openraft syncs each entry by itself, so an entry for each write would limit the group to one
//! write for each sync. The batcher never waits for a batch to fill, so it adds no delay to a lone
//! write.

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    error::LeaderError,
    kv::{Command, Outcome, TypeConfig},
    storage::{LogStore, OverlapPermit},
};

/// How many writes may wait in the queue. Further callers wait for room in it.
const MAX_QUEUED: usize = 4096;
/// A batch is closed once it has this many bytes.
const BATCH_BYTES: usize = 256 << 10;
/// How many batches openraft has at once. One is synced here while the one before it is on its way
/// to the followers, and meanwhile the queue fills for the next.
const MAX_OPEN_BATCHES: usize = 2;

/// The handle of the batcher's task. Dropping it stops the task.
pub(super) struct Batcher {
    queue: mpsc::Sender<Queued>,
    _task: AbortOnDropHandle<()>,
}

/// Something that waits for the next batch. Its `reply` is dropped if the batch does not commit.
enum Queued {
    Write { command: Command, size: usize, reply: oneshot::Sender<Outcome> },
    Barrier { reply: oneshot::Sender<()> },
}

/// One entry of the log, and the callers that wait for it.
#[derive(Default)]
struct Batch {
    commands: Vec<Command>,
    /// One for each command, in the same order.
    replies: Vec<oneshot::Sender<Outcome>>,
    barriers: Vec<oneshot::Sender<()>>,
    bytes: usize,
}

impl Batcher {
    pub(super) fn spawn(raft: openraft::Raft<TypeConfig>, log: LogStore<TypeConfig>) -> Self {
        let (queue, receiver) = mpsc::channel(MAX_QUEUED);
        let task = tokio::spawn(run(raft, log, receiver));
        Self { queue, _task: AbortOnDropHandle::new(task) }
    }

    /// Waits until a command of `size` bytes has been applied, and returns what came of it.
    pub(super) async fn write(
        &self,
        command: Command,
        size: usize,
    ) -> Result<Outcome, LeaderError> {
        let (reply, outcome) = oneshot::channel();
        self.queue.send(Queued::Write { command, size, reply }).await.ok();
        outcome.await.map_err(|_| LeaderError::NotLeader)
    }

    /// Waits until an entry that is proposed after this call has been applied.
    pub(super) async fn barrier(&self) -> Result<(), LeaderError> {
        let (reply, applied) = oneshot::channel();
        self.queue.send(Queued::Barrier { reply }).await.ok();
        applied.await.map_err(|_| LeaderError::NotLeader)
    }
}

async fn run(
    raft: openraft::Raft<TypeConfig>,
    log: LogStore<TypeConfig>,
    mut queue: mpsc::Receiver<Queued>,
) {
    let mut open_batches = FuturesUnordered::new();
    let mut server = raft.server_metrics();
    let mut last_vote = server.borrow().vote;

    loop {
        tokio::select! {
            biased;
            Ok(()) = server.changed() => {
                // openraft never answers for entries that a new leader's snapshot has replaced, so
                // their batches would stay open for ever. Their callers try again.
                let vote = server.borrow().vote;
                if vote != last_vote {
                    last_vote = vote;
                    open_batches.clear();
                }
            }
            Some(()) = open_batches.next() => {}
            Some(first) = queue.recv(), if open_batches.len() < MAX_OPEN_BATCHES => {
                let batch = Batch::gather(first, &mut queue);
                if !batch.is_empty() {
                    // A permit lapses with each new vote or membership, so each batch renews it.
                    log.set_overlap_permit(OverlapPermit::of(&server.borrow()));
                    open_batches.push(batch.commit(&raft));
                }
            }
            else => return,
        }
    }
}

impl Batch {
    /// A batch of `first`, and of as much of the rest of the queue as fits.
    fn gather(first: Queued, queue: &mut mpsc::Receiver<Queued>) -> Self {
        let mut batch = Self::default();
        batch.add(first);

        while batch.bytes < BATCH_BYTES
            && let Ok(next) = queue.try_recv()
        {
            batch.add(next);
        }
        batch
    }

    fn add(&mut self, queued: Queued) {
        match queued {
            // Its caller has given up while it was in the queue.
            Queued::Write { reply, .. } if reply.is_closed() => {}
            Queued::Barrier { reply } if reply.is_closed() => {}

            Queued::Write { command, size, reply } => {
                self.commands.push(command);
                self.replies.push(reply);
                self.bytes += size;
            }
            Queued::Barrier { reply } => self.barriers.push(reply),
        }
    }

    fn is_empty(&self) -> bool {
        self.commands.is_empty() && self.barriers.is_empty()
    }

    async fn commit(self, raft: &openraft::Raft<TypeConfig>) {
        let Ok(response) = raft.client_write(self.commands).await else { return };

        for (reply, outcome) in self.replies.into_iter().zip(response.data) {
            reply.send(outcome).ok();
        }
        for barrier in self.barriers {
            barrier.send(()).ok();
        }
    }
}
