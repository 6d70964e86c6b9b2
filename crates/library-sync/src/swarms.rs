//! The [`Swarm`]s that this node is in, and the channel that carries their messages.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{Arc, Mutex, MutexGuard},
    time::Instant,
};

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::{
    ItemId, ManifestHash,
    disk::Stage,
    identity::PeerId,
    library::State,
    manifest::ChunkIndex,
    proto::{Message, Swarm},
    transport::{Channel, ChannelEvent, Refusal, Service, ServiceTaken, Transport},
};

pub(crate) type Content = (ItemId, ManifestHash);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    id: ItemId,
    hash: ManifestHash,
    message: Message,
}

#[derive(Debug, Default)]
pub(crate) struct Part {
    pub(crate) swarm: Swarm,
    /// Where a download keeps its chunks, and how it is told that there may be more to ask for.
    pub(crate) download: Option<(Arc<Stage>, Arc<Notify>)>,
}

#[derive(Debug, Default)]
pub(crate) struct Swarms {
    parts: Mutex<BTreeMap<Content, Part>>,
    has_mail: Notify,
}

impl Swarms {
    /// Works on this node's part in a swarm, and sees to the messages that come of it.
    pub(crate) fn with<T>(&self, content: &Content, work: impl FnOnce(&mut Part) -> T) -> T {
        let mut parts = self.lock();
        let part = parts.entry(content.clone()).or_default();
        let result = work(part);
        if part.swarm.has_messages() || part.swarm.is_idle() {
            self.has_mail.notify_one();
        }
        result
    }

    /// Notes a peer's request, and returns the stage that has the chunks, if a download has.
    pub(crate) fn stage(
        &self,
        content: &Content,
        peer: PeerId,
        chunks: &[ChunkIndex],
    ) -> Option<Arc<Stage>> {
        let mut parts = self.lock();
        let part = parts.get_mut(content)?;
        let is_here = part.swarm.handle_ask(peer, chunks, Instant::now());
        part.swarm.has_messages().then(|| self.has_mail.notify_one());
        part.download.as_ref().filter(|_| is_here).map(|(stage, _)| stage.clone())
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<Content, Part>> {
        self.parts.lock().expect("no holder panics")
    }
}

impl Part {
    fn wake(&self) {
        self.download.iter().for_each(|(_, wake)| wake.notify_one());
    }
}

pub(crate) fn channel(transport: &Transport) -> Result<Channel<Envelope>, ServiceTaken> {
    let mut service = Service::new(crate::wire::SWARM_SERVICE);
    // A bit for each chunk of the largest manifest.
    (service.max_frame, service.max_backlog) = (512 << 10, 4 << 20);
    transport.channel(service)
}

pub(crate) async fn run(state: Arc<State>, mut channel: Channel<Envelope>) {
    loop {
        let mut mail = Vec::new();
        tokio::select! {
            event = channel.recv() => match event {
                ChannelEvent::Message { from, message, .. } => mail.extend(receive(&state, from, message)),
                ChannelEvent::Lost { peer, .. } => state.swarms.lock().values_mut().for_each(|part| {
                    part.swarm.handle_lost(peer, Instant::now());
                    part.wake();
                }),
                ChannelEvent::Invalid { from, .. } => state.transport().refuse(from, Refusal::Malformed),
                _ => {}
            },
            () = state.swarms.has_mail.notified() => {}
        }
        state.swarms.lock().retain(|(id, hash), part| {
            while let Some((to, message)) = part.swarm.poll_message() {
                mail.push((to, Envelope { id: id.clone(), hash: *hash, message }));
            }
            !part.swarm.is_idle()
        });
        for (to, envelope) in mail {
            let addr = state.lists.borrow().addr(to).cloned().unwrap_or_else(|| to.into());
            // A peer that misses a message has a wrong picture, until both start afresh.
            if channel.send(&addr, &envelope).is_err() {
                state.transport().disconnect(to);
            }
        }
    }
}

/// Returns the refusal, if it asks for a seat and this node does not serve the content.
fn receive(state: &State, from: PeerId, envelope: Envelope) -> Option<(PeerId, Envelope)> {
    let Envelope { id, hash, message } = envelope;
    let is_served = message.is_for_holder() && state.serves(&id, hash);
    let mut parts = state.swarms.lock();
    let part = match parts.entry((id.clone(), hash)) {
        Entry::Occupied(part) if part.get().download.is_some() || message.refusal().is_none() => {
            part.into_mut()
        }
        entry if is_served => entry.or_default(),
        _ => return message.refusal().map(|message| (from, Envelope { id, hash, message })),
    };
    part.swarm.handle_message(from, message, Instant::now());
    part.wake();
    None
}
