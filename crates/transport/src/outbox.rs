//! What one channel has queued for one peer, and the task that writes it out.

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
    PeerAddr, SendError, Service,
    frame::{self, FrameError},
    link::Link,
    service::{Delivery, Header},
    shared::Shared,
};

/// What a queued frame is charged beside its bytes, so that tiny ones are bounded too.
const FRAME_OVERHEAD: usize = 64;

#[derive(Debug)]
struct Queue {
    to: PeerAddr,
    service: Service,
    state: Mutex<State>,
    filled: Notify,
    drained: Arc<Notify>,
}

#[derive(Debug, Default)]
struct State {
    frames: VecDeque<Vec<u8>>,
    bytes: usize,
    congested: bool,
    /// One of the two ends is gone.
    closed: bool,
    link: Option<Arc<Link>>,
}

impl Queue {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    /// Well under the mark for congestion, so that the two do not alternate with every frame.
    fn has_drained(&self, state: &State) -> bool {
        state.congested && state.bytes <= self.service.max_backlog / 4
    }
}

/// The channel's end of the queue. Dropping it lets the writer finish.
#[derive(Debug)]
pub(crate) struct Outbox(Arc<Queue>);

impl Outbox {
    pub(crate) fn push(&self, frame: Vec<u8>) -> Result<(), SendError> {
        let mut state = self.0.state();
        if state.bytes >= self.0.service.max_backlog {
            return Err(SendError::Backlogged);
        }
        state.bytes += frame.len() + FRAME_OVERHEAD;
        state.congested |= state.bytes >= self.0.service.max_backlog / 2;
        state.frames.push_back(frame);
        self.0.filled.notify_one();
        Ok(())
    }

    pub(crate) fn is_open(&self) -> bool {
        let state = self.0.state();
        !state.closed && state.link.as_ref().is_none_or(|link| link.is_open())
    }

    pub(crate) fn is_dialling_other_than(&self, addr: &PeerAddr) -> bool {
        self.0.state().link.is_none() && self.0.to != *addr
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.0.state().congested
    }

    /// Ends the congestion if the queue has drained, and says whether it did.
    pub(crate) fn take_drained(&self) -> bool {
        let mut state = self.0.state();
        let drained = self.0.has_drained(&state);
        state.congested &= !drained;
        drained
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.0.state().closed = true;
        self.0.filled.notify_one();
    }
}

/// The task's end of the queue. It serves one connection and ends with it.
#[derive(Debug)]
pub(crate) struct Writer(Arc<Queue>);

impl Writer {
    pub(crate) fn new(to: &PeerAddr, service: &Service, drained: &Arc<Notify>) -> (Outbox, Self) {
        let queue = Arc::new(Queue {
            to: to.clone(),
            service: service.clone(),
            state: Mutex::default(),
            filled: Notify::new(),
            drained: drained.clone(),
        });
        (Outbox(queue.clone()), Self(queue))
    }

    pub(crate) async fn run(self, shared: Arc<Shared>, inbox: mpsc::Sender<Delivery>) -> PeerId {
        let peer = self.0.to.id();
        let failure = match shared.link(&self.0.to).await {
            Ok(link) => {
                self.0.state().link = Some(link.clone());
                // The link announces its own end.
                tokio::select! {
                    _ = self.write(&link) => None,
                    _ = link.conn.closed() => None,
                }
            }
            Err(error) => Some(error),
        };
        let state = State { closed: true, congested: self.0.state().congested, ..State::default() };
        *self.0.state() = state;
        self.0.drained.notify_one();
        if let Some(error) = failure {
            inbox.send(Delivery::Lost(peer, error)).await.ok();
        }
        peer
    }

    async fn write(&self, link: &Link) -> Result<(), FrameError> {
        let stream = link.conn.open_uni().await.or(Err(FrameError::Ended))?;
        stream.set_priority(self.0.service.priority.into()).ok();
        let mut stream = BufWriter::new(stream);
        frame::write_value(&mut stream, &Header { service: self.0.service.name.into() }).await?;
        loop {
            match self.pop() {
                (Some(frame), _) => frame::write(&mut stream, &frame).await?,
                (None, true) => break,
                (None, false) => {
                    stream.flush().await?;
                    self.0.filled.notified().await;
                }
            }
            link.mark_used();
        }
        stream.shutdown().await?;
        stream.get_ref().stopped().await.ok();
        Ok(())
    }

    /// The next frame, and whether the queue is closed.
    fn pop(&self) -> (Option<Vec<u8>>, bool) {
        let mut state = self.0.state();
        let frame = state.frames.pop_front();
        state.bytes -= frame.as_ref().map_or(0, |frame| frame.len() + FRAME_OVERHEAD);
        if self.0.has_drained(&state) {
            self.0.drained.notify_one();
        }
        (frame, state.closed)
    }
}
