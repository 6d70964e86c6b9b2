//! Runs the announcer on tokio, over a swarm.

use std::{
    iter,
    sync::Arc,
    time::{Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::{
    sync::{broadcast, watch},
    time::sleep_until,
};

use crate::{
    Event,
    handle::Shared,
    membership::{Conduct, Membership},
    proto::Output,
    pubsub::swarm::{Swarm, SwarmEvent, SwarmEvents},
    transport::iroh::{Endpoint, Watcher},
};

pub(crate) struct Driver<S> {
    pub(crate) swarm: Arc<S>,
    pub(crate) heard: SwarmEvents,
    pub(crate) shared: Arc<Shared>,
    pub(crate) endpoint: Endpoint,
    /// Who keeps the scores, if the swarm has any.
    pub(crate) membership: Option<Membership>,
    pub(crate) events: broadcast::Sender<Event>,
}

impl<S: Swarm> Driver<S> {
    /// Only the latest announcement and the latest reminder wait for room, and listening goes on
    /// meanwhile.
    pub(crate) async fn run(self) {
        let swarm = self.swarm.clone();
        let slot = || {
            let (slot, latest) = watch::channel(Bytes::new());
            (slot, broadcast_each(&*swarm, latest))
        };
        let ((announcement, announce), (reminder, remind)) = (slot(), slot());
        tokio::join!(self.drive(announcement, reminder), announce, remind);
    }

    async fn drive(mut self, announcement: watch::Sender<Bytes>, reminder: watch::Sender<Bytes>) {
        let (shared, mut addr) = (self.shared, self.endpoint.watch_addr());
        shared.announcer().handle_addr(addr.get().into(), Instant::now());
        let mut alone = self.swarm.neighbors().is_empty();
        loop {
            let mut sought = Vec::new();
            let deadline = {
                let mut announcer = shared.announcer();
                for output in iter::from_fn(|| announcer.poll_output()) {
                    match output {
                        Output::Broadcast(bytes) => drop(announcement.send_replace(bytes)),
                        Output::Remind(bytes) => drop(reminder.send_replace(bytes)),
                        Output::Event(event) => drop(self.events.send(event)),
                        Output::Seek(peer) => sought.push(peer),
                        Output::Flood(peer) => {
                            self.membership
                                .iter()
                                .for_each(|m| m.report(peer, Conduct::RateViolation));
                        }
                        Output::Warn(reason) => tracing::warn!("dropped an announcement: {reason}"),
                    }
                }
                announcer.poll_timeout()
            };
            sought.retain(|peer| self.swarm.is_alive(peer.id()) == Some(true));
            if !sought.is_empty() && self.swarm.join(sought).await.is_err() {
                return;
            }
            tokio::select! {
                event = self.heard.next() => match event {
                    Some(SwarmEvent::Received(bytes)) => {
                        shared.announcer().handle_message(&bytes, Instant::now());
                    }
                    Some(SwarmEvent::NeighborUp(_)) if alone => {
                        alone = false;
                        shared.announcer().handle_joined(Instant::now());
                    }
                    Some(_) => alone |= self.swarm.neighbors().is_empty(),
                    None => return,
                },
                Ok(addr) = addr.updated() => {
                    shared.announcer().handle_addr(addr.into(), Instant::now());
                }
                () = sleep_until(deadline.into()) => {
                    let time_us = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
                    shared.announcer().handle_timeout(Instant::now(), time_us);
                }
                () = shared.poked.notified() => {}
            }
        }
    }
}

async fn broadcast_each(swarm: &impl Swarm, mut latest: watch::Receiver<Bytes>) {
    while latest.changed().await.is_ok() {
        let bytes = latest.borrow_and_update().clone();
        swarm.broadcast(bytes).await.unwrap_or_else(|error| tracing::debug!("{error}"));
    }
}
