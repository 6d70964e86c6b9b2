//! What one channel has queued for one peer, and the task that writes it out.
//!
//! The queue has two ends. The channel pushes frames into the [`Outbox`] and never waits. The
//! [`Writer`] gets a link, opens one stream on it, and writes the frames in order.
//!
//! A queue serves one link, and ends with it. The frames that are left are dropped, and the channel
//! makes a new queue for its next message. So frames never go out on a later link with a silent gap
//! before them.
//!
//! The bytes in the queue are measured against [`Service::max_backlog`]:
//!
//! | bytes | effect |
//! |---|---|
//! | all of it | [`Outbox::push`] fails |
//! | half of it | the peer counts as congested |
//! | back to a quarter | the channel is woken, and [`Outbox::take_drained`] ends the congestion |

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard},
};

use dunlin_identity::PeerId;
use tokio::{
    io::{AsyncWriteExt, BufWriter},
    sync::{Notify, mpsc},
};

use crate::{
    LinkError, PeerAddr, SendError, Service,
    dial::Dialler,
    frame::{self, FrameError},
    link::Link,
    service::Header,
    service_table::Delivery,
};

/// What a queued frame counts for beside its bytes, so that the number of tiny frames is bounded.
const FRAME_OVERHEAD: usize = 64;

/// Makes the two ends of a queue to `to`. `drained` is notified when congestion may have ended.
pub(crate) fn new(to: PeerAddr, service: Service, drained: Arc<Notify>) -> (Outbox, Writer) {
    let queue =
        Arc::new(Queue { to, service, state: Mutex::default(), filled: Notify::new(), drained });
    (Outbox { queue: queue.clone() }, Writer { queue })
}

#[derive(Debug)]
struct Queue {
    to: PeerAddr,
    service: Service,
    state: Mutex<State>,
    /// Wakes the writer.
    filled: Notify,
    /// Wakes the channel. All queues of a channel share it.
    drained: Arc<Notify>,
}

#[derive(Debug, Default)]
struct State {
    frames: VecDeque<Vec<u8>>,
    /// The size of `frames`, with [`FRAME_OVERHEAD`] for each.
    bytes: usize,
    congested: bool,
    /// Whether the outbox was dropped or the writer has ended.
    closed: bool,
    /// The link that the writer uses. There is none while it is still dialling.
    link: Option<Arc<Link>>,
}

impl Queue {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    fn has_drained(&self, state: &State) -> bool {
        // The mark is well under that for congestion, so that the two states do not alternate with
        // every frame.
        state.congested && state.bytes <= self.service.max_backlog / 4
    }
}

/// The channel's end of the queue. When it is dropped, the writer sends what is left and ends.
#[derive(Debug)]
pub(crate) struct Outbox {
    queue: Arc<Queue>,
}

impl Outbox {
    pub(crate) fn push(&self, frame: Vec<u8>) -> Result<(), SendError> {
        let max_backlog = self.queue.service.max_backlog;
        let mut state = self.queue.state();
        // The new frame is not counted yet, so even one that is larger than the limit can be sent.
        if state.bytes >= max_backlog {
            return Err(SendError::Backlogged);
        }

        state.bytes += frame.len() + FRAME_OVERHEAD;
        if state.bytes >= max_backlog / 2 {
            state.congested = true;
        }
        state.frames.push_back(frame);
        self.queue.filled.notify_one();
        Ok(())
    }

    /// Whether a frame that is pushed can still be sent.
    pub(crate) fn is_open(&self) -> bool {
        let state = self.queue.state();
        // The link may have closed without the writer having run since.
        !state.closed && state.link.as_ref().is_none_or(|link| link.is_open())
    }

    /// Whether the writer is still dialling, and at another address than `addr`.
    pub(crate) fn is_dialling_other_than(&self, addr: &PeerAddr) -> bool {
        self.queue.state().link.is_none() && self.queue.to != *addr
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.queue.state().congested
    }

    /// Ends the congestion if the queue has drained, and says whether it did.
    pub(crate) fn take_drained(&self) -> bool {
        let mut state = self.queue.state();
        if !self.queue.has_drained(&state) {
            return false;
        }
        state.congested = false;
        true
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.queue.state().closed = true;
        self.queue.filled.notify_one();
    }
}

/// The task's end of the queue.
#[derive(Debug)]
pub(crate) struct Writer {
    queue: Arc<Queue>,
}

/// What the writer finds at the front of the queue.
enum Front {
    Frame(Vec<u8>),
    /// The queue is empty, and more may come.
    Empty,
    /// The queue is empty, and the outbox is gone.
    Finished,
}

impl Writer {
    /// Writes until the outbox or the link ends, and returns the peer that it wrote to.
    pub(crate) async fn run(self, dialler: Arc<Dialler>, inbox: mpsc::Sender<Delivery>) -> PeerId {
        let peer = self.queue.to.id();
        let connected = self.connect_and_write(&dialler).await;
        self.close();

        // A link's own task announces its end. A failed dial has no link, so it is announced here.
        if let Err(error) = connected {
            inbox.send(Delivery::Lost(peer, error)).await.ok();
        }
        peer
    }

    /// Fails only if no link comes up.
    async fn connect_and_write(&self, dialler: &Arc<Dialler>) -> Result<(), LinkError> {
        let link = dialler.connect(&self.queue.to).await?;
        self.queue.state().link = Some(link.clone());

        // A writer that waits for frames would not notice by itself that the link has closed.
        tokio::select! {
            _ = self.write_frames(&link) => {}
            _ = link.conn.closed() => {}
        }
        Ok(())
    }

    async fn write_frames(&self, link: &Link) -> Result<(), FrameError> {
        let service = &self.queue.service;
        let stream = link.conn.open_uni().await?;
        // This fails only on a closed stream, which the first write then reports.
        stream.set_priority(service.priority.into()).ok();
        let mut stream = BufWriter::new(stream);
        frame::write_value(&mut stream, &Header { service: service.name.into() }).await?;

        loop {
            match self.pop() {
                Front::Frame(frame) => frame::write(&mut stream, &frame).await?,
                Front::Empty => {
                    // Flushing only here lets a burst of small frames go out together.
                    stream.flush().await?;
                    self.queue.filled.notified().await;
                }
                Front::Finished => break,
            }
            link.mark_used();
        }

        // `stopped` resolves when the peer has acknowledged everything. `Channel::close` relies on
        // this task lasting until then.
        stream.shutdown().await?;
        stream.get_ref().stopped().await.ok();
        Ok(())
    }

    fn pop(&self) -> Front {
        let mut state = self.queue.state();
        let front = match state.frames.pop_front() {
            Some(frame) => {
                state.bytes -= frame.len() + FRAME_OVERHEAD;
                Front::Frame(frame)
            }
            None if state.closed => Front::Finished,
            None => Front::Empty,
        };

        if self.queue.has_drained(&state) {
            self.queue.drained.notify_one();
        }
        front
    }

    /// Drops the frames that are left, and lets go of the link.
    fn close(&self) {
        let mut state = self.queue.state();
        // `congested` stays, so that the channel finds the queue drained and tells its user.
        *state = State { closed: true, congested: state.congested, ..State::default() };
        self.queue.drained.notify_one();
    }
}
