//! The task of each link, which hands the peer's streams to the services that they name.
//!
//! A link's task goes through three phases:
//!
//! 1. It closes the peer's previous link, if there is one, and waits until that link's end has been
//!    announced.
//! 2. It accepts streams until the connection ends, and reads each in a task of its own. It also
//!    closes the connection when that is idle and nobody holds it.
//! 3. Once all streams are read, it announces the end to every channel, and leaves the table.
//!
//! So a channel sees one link's messages, then the loss of that link, and only then the messages of
//! the next link to the same peer.

use std::{sync::Arc, time::Duration};

use iroh::endpoint::{RecvStream, SendStream};
use tokio::{
    io::BufReader,
    sync::mpsc,
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval_at, timeout},
};

use crate::{
    Config, Stream,
    frame::{self, FrameError},
    link::Link,
    link_table::LinkTable,
    refusal_log::RefusalLog,
    service::Header,
    service_table::{Delivery, Route, ServiceTable},
};

/// How many bytes a peer may have in flight to this node, once it has proved the secret.
const RECEIVE_WINDOW: u32 = 16 << 20;
/// The resolution of tokio's timers.
const MIN_LINGER: Duration = Duration::from_millis(1);

/// Runs the tasks of all links of one transport.
pub(crate) struct Demux {
    links: Arc<LinkTable>,
    services: Arc<ServiceTable>,
    refusals: Arc<RefusalLog>,
    linger: Duration,
    /// How long a stream waits for the service that it names to start.
    service_wait: Duration,
}

/// A stream that the peer opened.
enum Incoming {
    /// Carries the messages of a channel.
    OneWay(RecvStream),
    /// A bulk stream.
    TwoWay(SendStream, RecvStream),
}

impl Demux {
    pub(crate) fn new(
        links: Arc<LinkTable>,
        services: Arc<ServiceTable>,
        refusals: Arc<RefusalLog>,
        config: &Config,
    ) -> Self {
        Self {
            links,
            services,
            refusals,
            linger: config.linger.max(MIN_LINGER),
            service_wait: config.handshake_timeout,
        }
    }

    /// Starts the task of a link that has just been added to the table in place of `replaced`.
    pub(crate) fn spawn(self: &Arc<Self>, link: Arc<Link>, replaced: Option<Arc<Link>>) {
        self.links.spawn_until_closed(self.clone().run(link, replaced));
    }

    async fn run(self: Arc<Self>, link: Arc<Link>, replaced: Option<Arc<Link>>) {
        // `bind` gives a new connection a small window, since its peer may be a stranger.
        link.conn.set_receive_window(RECEIVE_WINDOW.into());

        if let Some(replaced) = replaced {
            replaced.close();
            replaced.end_announced().await;
        }
        self.accept_streams(&link).await;
        self.announce_end(&link).await;
    }

    /// Returns when the connection has ended and all that arrived on it has been handed over.
    async fn accept_streams(self: &Arc<Self>, link: &Arc<Link>) {
        let mut idle_check = interval_at(Instant::now() + self.linger, self.linger);
        // After a stall, two checks in quick succession would take a busy link for an idle one.
        idle_check.set_missed_tick_behavior(MissedTickBehavior::Delay);

        // QUIC's limit on concurrent streams bounds the number of readers.
        let mut readers = JoinSet::new();
        loop {
            tokio::select! {
                // `accept_uni` fails only after it has yielded the streams that arrived before the
                // close. Ending the loop on its error therefore loses no message.
                accepted = link.conn.accept_uni() => {
                    let Ok(recv) = accepted else { break };
                    readers.spawn(self.clone().read_stream(link.clone(), Incoming::OneWay(recv)));
                }
                Ok((send, recv)) = link.conn.accept_bi() => {
                    let stream = Incoming::TwoWay(send, recv);
                    readers.spawn(self.clone().read_stream(link.clone(), stream));
                }
                // Finished readers stay in the set until they are joined.
                Some(_) = readers.join_next() => {}
                _ = idle_check.tick() => {
                    if !link.take_used() && !self.links.is_held(link.peer()) {
                        link.close();
                    }
                }
            }
        }

        while readers.join_next().await.is_some() {}
    }

    async fn announce_end(&self, link: &Arc<Link>) {
        let error = link.end_reason();
        tracing::debug!(peer = link.peer().short(), "connection ended: {error}");
        self.refusals.report(link.peer(), &error);

        for inbox in self.services.inboxes() {
            // Sending fails only if the channel was dropped, and then nobody needs to know.
            inbox.send(Delivery::Lost(link.peer(), error.clone())).await.ok();
        }

        self.links.remove(link);
        link.mark_end_announced();
    }

    async fn read_stream(self: Arc<Self>, link: Arc<Link>, stream: Incoming) {
        if let Err(FrameError::Refused(refusal)) = self.dispatch(&link, stream).await {
            link.refuse(refusal);
        }
    }

    /// Reads the header of a stream, and passes the rest to the service that the header names.
    async fn dispatch(&self, link: &Arc<Link>, stream: Incoming) -> Result<(), FrameError> {
        let (send, recv) = match stream {
            Incoming::OneWay(recv) => (None, recv),
            Incoming::TwoWay(send, recv) => (Some(send), recv),
        };
        let mut recv = BufReader::new(recv);
        let Header { service } = frame::read_value(&mut recv, Header::MAX_LEN).await?;

        // A node that is starting may be a moment away from running the service, so the stream
        // waits for it. The route is polled first, because a closed connection may still hold
        // messages for a service that runs.
        let route = tokio::select! {
            biased;
            route = timeout(self.service_wait, self.services.wait_for(&service)) => route.ok(),
            _ = link.conn.closed() => return Ok(()),
        };

        match (route, send) {
            (Some(Route::Channel { inbox, max_frame }), None) => {
                self.forward_frames(link, recv, &service, inbox, max_frame).await?;
            }
            (Some(Route::Listener { backlog }), Some(send)) => {
                let hold = self.links.hold(link.peer());
                let stream = Stream::accepted(link.clone(), hold, send, recv);
                // The link's end is announced only after this task, so a full backlog must not
                // keep the task alive beyond the connection.
                tokio::select! {
                    _ = backlog.send(stream) => {}
                    _ = link.conn.closed() => {}
                }
            }
            _ => tracing::debug!("a peer asked for {service:?}, which does not run here"),
        }
        Ok(())
    }

    /// Moves frames from the peer's stream to a channel's inbox, until one of the two ends.
    async fn forward_frames(
        &self,
        link: &Link,
        mut recv: BufReader<RecvStream>,
        service: &str,
        mut inbox: mpsc::Sender<Delivery>,
        max_frame: usize,
    ) -> Result<(), FrameError> {
        loop {
            let frame = frame::read(&mut recv, max_frame).await?;
            link.mark_used();

            // The application may have dropped the channel and opened it again. The peer does not
            // know that, and goes on writing to the same stream.
            if inbox.is_closed()
                && let Route::Channel { inbox: latest, .. } = self.services.wait_for(service).await
            {
                inbox = latest;
            }

            // While the inbox is full nothing is read, so QUIC's flow control slows the peer down.
            if inbox.send(Delivery::Frame(link.peer(), frame)).await.is_err() {
                return Err(FrameError::Ended);
            }
        }
    }
}
