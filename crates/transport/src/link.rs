//! One admitted connection, and the task that hands its streams to their services.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use dunlin_identity::PeerId;
use iroh::endpoint::{Connection, RecvStream, SendStream};
use tokio::{
    io::BufReader,
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval_at, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{
    LinkError, PeerAddr, Refusal, Stream,
    error::DONE,
    frame::{self, FrameError},
    service::{Delivery, Header, Inlet},
    shared::Shared,
};

/// How many bulk streams each end may have open. The windows of all six together stay below the
/// connection's, so that stalled bulk data never leaves a channel without credit.
const BULK_STREAMS: usize = 3;
/// What a peer may have in flight to us, once it has proved the secret.
const RECEIVE_WINDOW: u32 = 16 << 20;

/// What a connected peer said about itself when it proved the secret.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkInfo {
    /// Where it listens. This is never the source address of the connection.
    pub addr: PeerAddr,
    /// The names of the services that it ran.
    pub features: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) conn: Connection,
    pub(crate) info: LinkInfo,
    pub(crate) instance: u64,
    pub(crate) bulk_streams: Arc<Semaphore>,
    opened: Instant,
    used: AtomicBool,
    refusal: OnceLock<Refusal>,
    /// Fires once every channel has been told of this link's end.
    buried: CancellationToken,
}

impl Link {
    pub(crate) fn new(conn: Connection, info: LinkInfo, instance: u64) -> Arc<Self> {
        Arc::new(Self {
            conn,
            info,
            instance,
            bulk_streams: Arc::new(Semaphore::new(BULK_STREAMS)),
            opened: Instant::now(),
            used: AtomicBool::new(false),
            refusal: OnceLock::new(),
            buried: CancellationToken::new(),
        })
    }

    pub(crate) fn peer(&self) -> PeerId {
        self.info.addr.id()
    }

    pub(crate) fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    pub(crate) fn is_open(&self) -> bool {
        self.conn.close_reason().is_none()
    }

    pub(crate) fn mark_used(&self) {
        self.used.store(true, Relaxed);
    }

    pub(crate) fn close(&self) {
        self.conn.close(DONE, b"done");
    }

    pub(crate) fn refuse(&self, refusal: Refusal) {
        self.refusal.get_or_init(|| refusal);
        self.conn.close(refusal.code(), refusal.to_string().as_bytes());
    }

    /// Closes the connection if the peer is to blame for `error`, and says what happened.
    pub(crate) fn fail(&self, error: FrameError) -> LinkError {
        if let FrameError::Refused(refusal) = error {
            self.refuse(refusal);
        }
        match (self.refusal.get(), self.conn.close_reason()) {
            (Some(refusal), _) => LinkError::RefusedHere(*refusal),
            (None, reason) => reason.map_or(LinkError::Closed, LinkError::from),
        }
    }

    /// Serves the connection until it ends. Channels hear of the end of the `previous` link to this
    /// peer before they hear anything from this one.
    pub(crate) async fn run(self: Arc<Self>, shared: Arc<Shared>, previous: Option<Arc<Self>>) {
        self.conn.set_receive_window(RECEIVE_WINDOW.into());
        if let Some(previous) = previous {
            previous.close();
            previous.buried.cancelled().await;
        }
        self.serve(&shared).await;
        let error = self.fail(FrameError::Ended);
        tracing::debug!(peer = self.peer().short(), "connection ended: {error}");
        shared.report(self.peer(), &error);
        for inbox in shared.services.inboxes() {
            inbox.send(Delivery::Lost(self.peer(), error.clone())).await.ok();
        }
        shared.uninstall(&self);
        self.buried.cancel();
    }

    async fn serve(self: &Arc<Self>, shared: &Arc<Shared>) {
        let linger = shared.config.linger.max(Duration::from_millis(1));
        let mut idle_check = interval_at(Instant::now() + linger, linger);
        idle_check.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // QUIC's stream limit bounds these.
        let mut readers = JoinSet::new();
        loop {
            tokio::select! {
                // This yields what arrived before a close, and only then the close.
                recv = self.conn.accept_uni() => match recv {
                    Ok(recv) => drop(readers.spawn(self.clone().route(shared.clone(), None, recv))),
                    Err(_) => break,
                },
                Ok((send, recv)) = self.conn.accept_bi() => {
                    readers.spawn(self.clone().route(shared.clone(), Some(send), recv));
                }
                Some(_) = readers.join_next() => {}
                _ = idle_check.tick() => {
                    if !self.used.swap(false, Relaxed) && !shared.is_held(self.peer()) {
                        self.close();
                    }
                }
            }
        }
        while readers.join_next().await.is_some() {}
    }

    async fn route(
        self: Arc<Self>,
        shared: Arc<Shared>,
        send: Option<SendStream>,
        recv: RecvStream,
    ) {
        if let Err(error) = self.try_route(&shared, send, recv).await {
            self.fail(error);
        }
    }

    async fn try_route(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        send: Option<SendStream>,
        recv: RecvStream,
    ) -> Result<(), FrameError> {
        let mut recv = BufReader::new(recv);
        let header: Header = frame::read_value(&mut recv, Header::MAX_LEN).await?;
        // A node that is starting may be a moment away from running the service.
        let inlet = tokio::select! {
            biased;
            inlet = timeout(shared.config.handshake_timeout, shared.services.find(&header)) => inlet,
            _ = self.conn.closed() => return Ok(()),
        };
        match (inlet, send) {
            (Ok(Inlet::Channel { mut inbox, max_frame }), None) => loop {
                let frame = frame::read(&mut recv, max_frame).await?;
                self.mark_used();
                // The channel may have been dropped and opened again.
                if inbox.is_closed()
                    && let Inlet::Channel { inbox: latest, .. } =
                        shared.services.find(&header).await
                {
                    inbox = latest;
                }
                inbox.send(Delivery::Frame(self.peer(), frame)).await.or(Err(FrameError::Ended))?;
            },
            (Ok(Inlet::Listener(backlog)), Some(send)) => {
                let stream = Stream::new(shared, self.clone(), send, recv, None);
                tokio::select! {
                    _ = backlog.send(stream) => {}
                    _ = self.conn.closed() => {}
                }
            }
            _ => tracing::debug!("a peer asked for {:?}, which does not run here", header.service),
        }
        Ok(())
    }
}
