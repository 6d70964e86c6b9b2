//! Runs the [`Announcer`] on tokio, over a swarm.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::{Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::{
    sync::{Notify, broadcast, watch},
    time::sleep_until,
};

use crate::{
    Event,
    announcer::{Announcer, Output},
    membership::{Conduct, Membership},
    pubsub::swarm::{Swarm, SwarmEvent, SwarmEvents},
    transport::{
        PeerAddr,
        iroh::{Endpoint, Watcher},
    },
};

/// The announcer, which the handles call directly, and the driver too.
#[derive(Debug)]
pub(crate) struct SharedAnnouncer {
    announcer: Mutex<Announcer>,
    changed: Notify,
}

impl SharedAnnouncer {
    pub(crate) fn new(announcer: Announcer) -> Self {
        Self { announcer: Mutex::new(announcer), changed: Notify::new() }
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Announcer> {
        self.announcer.lock().expect("the announcer does not panic")
    }

    /// Has the driver read the announcer's deadline again, after an input from a handle.
    pub(crate) fn wake_driver(&self) {
        self.changed.notify_one();
    }
}

pub(crate) struct Driver<S> {
    pub(crate) announcer: Arc<SharedAnnouncer>,
    pub(crate) swarm: Arc<S>,
    pub(crate) swarm_events: SwarmEvents,
    pub(crate) endpoint: Endpoint,
    /// The membership that keeps the scores, if the swarm is a Dunlin cluster.
    pub(crate) membership: Option<Membership>,
    pub(crate) events: broadcast::Sender<Event>,
}

/// What waits to be broadcast. Each channel holds one message, which a newer one replaces.
struct Outbox {
    announcement: watch::Sender<Bytes>,
    reminder: watch::Sender<Bytes>,
}

impl<S: Swarm> Driver<S> {
    /// Runs until the swarm stops.
    pub(crate) async fn run(self) {
        // A broadcast waits while the swarm is congested. It has a future of its own, so that
        // listening goes on meanwhile.
        let swarm = self.swarm.clone();
        let (announcement, announcements) = watch::channel(Bytes::new());
        let (reminder, reminders) = watch::channel(Bytes::new());
        tokio::join!(
            self.drive(Outbox { announcement, reminder }),
            broadcast_each(&*swarm, announcements),
            broadcast_each(&*swarm, reminders),
        );
    }

    async fn drive(mut self, outbox: Outbox) {
        let mut addr = self.endpoint.watch_addr();
        self.announcer.lock().handle_addr(addr.get().into(), Instant::now());
        let mut is_alone = self.swarm.neighbors().is_empty();
        loop {
            let mut sought = Vec::new();
            let deadline = self.flush(&outbox, &mut sought);

            // Only a member list can tell a peer that is cut off from one that has gone.
            sought.retain(|peer| self.swarm.is_alive(peer.id()) == Some(true));
            if !sought.is_empty() && self.swarm.join(sought).await.is_err() {
                return;
            }

            tokio::select! {
                event = self.swarm_events.next() => match event {
                    Some(SwarmEvent::Received(bytes)) => {
                        self.announcer.lock().handle_message(&bytes, Instant::now());
                    }
                    // What a node announced while it was alone may have reached nobody.
                    Some(SwarmEvent::NeighborUp(_)) if is_alone => {
                        is_alone = false;
                        self.announcer.lock().handle_joined(Instant::now());
                    }
                    // Only a `NeighborUp` ends being alone, so that it leads to an announcement.
                    Some(_) => is_alone |= self.swarm.neighbors().is_empty(),
                    None => return,
                },
                Ok(addr) = addr.updated() => {
                    self.announcer.lock().handle_addr(addr.into(), Instant::now());
                }
                () = sleep_until(deadline.into()) => {
                    let time_us = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
                    self.announcer.lock().handle_timeout(Instant::now(), time_us);
                }
                () = self.announcer.changed.notified() => {}
            }
        }
    }

    /// Carries out the announcer's outputs, and returns its deadline. Joining must be awaited,
    /// which cannot be done under the lock, so the peers to join are left in `sought`.
    fn flush(&self, outbox: &Outbox, sought: &mut Vec<PeerAddr>) -> Instant {
        let mut announcer = self.announcer.lock();
        while let Some(output) = announcer.poll_output() {
            match output {
                Output::Broadcast(bytes) => {
                    outbox.announcement.send_replace(bytes);
                }
                Output::Remind(bytes) => {
                    outbox.reminder.send_replace(bytes);
                }
                Output::Event(event) => {
                    // Sending only fails while there is no reader.
                    self.events.send(event).ok();
                }
                Output::Seek(peer) => sought.push(peer),
                Output::Flood(peer) => {
                    if let Some(membership) = &self.membership {
                        membership.report(peer, Conduct::RateViolation);
                    }
                }
                Output::Warn(reason) => tracing::warn!("dropped an announcement: {reason}"),
            }
        }
        announcer.poll_timeout()
    }
}

/// Broadcasts each new value of `latest`, until its sender is dropped.
async fn broadcast_each(swarm: &impl Swarm, mut latest: watch::Receiver<Bytes>) {
    while latest.changed().await.is_ok() {
        let bytes = latest.borrow_and_update().clone();
        if let Err(error) = swarm.broadcast(bytes).await {
            tracing::debug!("{error}");
        }
    }
}
