//! The task that owns the state machine of every swarm that this node is in.
//!
//! It waits for one input, hands it to the state machine that it is for, and carries out all that
//! the machines then ask for. It never waits for anything else.

use std::{
    collections::BTreeMap,
    future::{self, poll_fn},
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use tokio::time::sleep_until;

use super::{
    client::Client,
    command::{Command, DownloadError, Inbox, NewDownload},
    download_io::{DownloadIo, Finished},
    provider::Provider,
    throttle::Throttle,
    wire::{Content, Envelope},
};
use crate::{
    config::Config,
    disk::DiskError,
    identity::PeerId,
    manifest::ChunkIndex,
    membership::Membership,
    proto::{Message, Swarm},
    stage::Stage,
    transport::{Channel, ChannelEvent, PeerAddr, Refusal},
};

/// The longest time between two updates of a download's progress.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// This node's part in the swarm of one content.
#[derive(Debug, Default)]
struct Part {
    swarm: Swarm,
    /// There is one exactly while the swarm has a download.
    download: Option<DownloadIo>,
}

impl Part {
    fn stage(&self) -> Option<&Arc<Stage>> {
        self.download.as_ref()?.stage()
    }

    fn stop_download(&mut self) -> Option<DownloadIo> {
        self.swarm.handle_stop();
        self.download.take()
    }

    fn fail_download(&mut self, error: DownloadError) {
        if let Some(download) = self.stop_download() {
            download.fail(error);
        }
    }
}

enum Input {
    Channel(ChannelEvent<Envelope>),
    Command(Content, Command),
    Finished(Content, Result<Finished, DiskError>),
    /// A timer is due, or the handle of a download was dropped.
    Wake,
}

pub(super) struct Driver {
    membership: Membership,
    provider: Arc<dyn Provider>,
    channel: Channel<Envelope>,
    inbox: Inbox,
    /// The service to which this node's downloads send their requests.
    request_service: &'static str,
    request_timeout: Duration,
    /// A part exists while this node downloads the content, or has seated a peer for it.
    parts: BTreeMap<Content, Part>,
    throttle: Throttle,
    /// Counts the chances to make a request, so that the downloads take turns under the throttle.
    turn: usize,
}

impl Driver {
    pub(super) fn new(
        membership: Membership,
        provider: Arc<dyn Provider>,
        channel: Channel<Envelope>,
        inbox: Inbox,
        request_service: &'static str,
        config: &Config,
    ) -> Self {
        Self {
            membership,
            provider,
            channel,
            inbox,
            request_service,
            request_timeout: config.request_timeout,
            parts: BTreeMap::new(),
            throttle: Throttle::new(config.download_limit, Instant::now()),
            turn: 0,
        }
    }

    pub(super) async fn run(mut self) {
        let mut wake_at = None;
        loop {
            let input = self.next_input(wake_at).await;
            let now = Instant::now();
            // This comes first, since the input may be the start of the same download anew.
            self.stop_abandoned_downloads();
            match input {
                Input::Channel(event) => self.handle_channel_event(event, now),
                Input::Command(content, command) => self.handle_command(content, command, now),
                Input::Finished(content, result) => self.handle_finished(&content, result, now),
                Input::Wake => {}
            }
            self.advance_downloads(now);
            self.send_messages();
            wake_at = self.next_timeout(now);
        }
    }

    async fn next_input(&mut self, wake_at: Option<Instant>) -> Input {
        let finished = poll_fn(|cx| {
            for (content, part) in &mut self.parts {
                if let Some(download) = &mut part.download
                    && let Poll::Ready(result) = download.poll_finished(cx)
                {
                    return Poll::Ready(Input::Finished(content.clone(), result));
                }
            }
            Poll::Pending
        });
        let timer = async {
            match wake_at {
                Some(time) => sleep_until(time.into()).await,
                None => future::pending().await,
            }
        };
        tokio::select! {
            event = self.channel.recv() => Input::Channel(event),
            command = self.inbox.next() => match command {
                Some((content, command)) => Input::Command(content, command),
                None => Input::Wake,
            },
            input = finished => input,
            () = timer => Input::Wake,
        }
    }
}

/// The inputs.
impl Driver {
    fn stop_abandoned_downloads(&mut self) {
        for part in self.parts.values_mut() {
            if part.download.as_ref().is_some_and(DownloadIo::is_abandoned) {
                part.stop_download();
            }
        }
    }

    fn handle_channel_event(&mut self, event: ChannelEvent<Envelope>, now: Instant) {
        match event {
            ChannelEvent::Message { from, message: envelope, .. } => {
                let (content, message) = envelope.open();
                self.handle_message(from, content, message, now);
            }
            ChannelEvent::Lost { peer, .. } => {
                for part in self.parts.values_mut() {
                    part.swarm.handle_lost(peer, now);
                }
            }
            ChannelEvent::Invalid { from, .. } => {
                self.membership.transport().refuse(from, Refusal::Malformed);
            }
            _ => {}
        }
    }

    fn handle_message(&mut self, from: PeerId, content: Content, message: Message, now: Instant) {
        // Only a join makes a part, and only for content that is here. So peers cannot fill the
        // table with content of their own invention.
        if message.is_join() {
            let is_staged = self.parts.get(&content).and_then(Part::stage).is_some();
            if !is_staged && !self.provider.serves(&content) {
                self.send(from, content, Message::refusal());
                return;
            }
            self.parts.entry(content.clone()).or_default();
        }
        if let Some(part) = self.parts.get_mut(&content) {
            part.swarm.handle_message(from, message, now);
        }
    }

    fn handle_command(&mut self, content: Content, command: Command, now: Instant) {
        // A command for a download that has failed is dropped, and its reply with it.
        match command {
            Command::Start { download, reply } => {
                reply.send(self.start_download(content, download, now)).ok();
            }
            Command::SetHolders(holders) => {
                if let Some((download, swarm)) = self.download(&content) {
                    download.set_holders(holders, swarm, now);
                }
            }
            Command::FetchManifest { reply } => {
                if let Some((download, swarm)) = self.download(&content) {
                    download.fetch_manifest(reply, swarm, now);
                }
            }
            Command::FetchChunks { stage, missing, guard, reply } => {
                if let Some((download, swarm)) = self.download(&content) {
                    download.fetch_chunks(stage, &missing, guard, reply, swarm, now);
                }
            }
            Command::Ask { peer, chunks, reply } => {
                reply.send(self.handle_ask(&content, peer, &chunks, now)).ok();
            }
        }
    }

    fn start_download(
        &mut self,
        content: Content,
        new: NewDownload,
        now: Instant,
    ) -> Result<(), DownloadError> {
        let part = self.parts.entry(content.clone()).or_default();
        if part.download.is_some() {
            return Err(DownloadError::Busy);
        }
        let client = Client {
            membership: self.membership.clone(),
            service: self.request_service,
            request_timeout: self.request_timeout,
            content,
        };
        part.download = Some(DownloadIo::start(client, new, &mut part.swarm, now));
        Ok(())
    }

    /// Notes a peer's request, and returns the stage that has the chunks if a download has them.
    fn handle_ask(
        &mut self,
        content: &Content,
        peer: PeerId,
        chunks: &[ChunkIndex],
        now: Instant,
    ) -> Option<Arc<Stage>> {
        let part = self.parts.get_mut(content)?;
        let has_all = part.swarm.handle_ask(peer, chunks, now);
        if has_all { part.stage().cloned() } else { None }
    }

    fn handle_finished(
        &mut self,
        content: &Content,
        result: Result<Finished, DiskError>,
        now: Instant,
    ) {
        let Some(part) = self.parts.get_mut(content) else { return };
        let Some(download) = &mut part.download else { return };
        match result {
            Ok(finished) => download.handle_finished(finished, &mut part.swarm, now),
            Err(error) => part.fail_download(error.into()),
        }
    }

    fn download(&mut self, content: &Content) -> Option<(&mut DownloadIo, &mut Swarm)> {
        let part = self.parts.get_mut(content)?;
        Some((part.download.as_mut()?, &mut part.swarm))
    }
}

/// The outputs.
impl Driver {
    fn advance_downloads(&mut self, now: Instant) {
        let mut downloads = Vec::new();
        for Part { swarm, download } in self.parts.values_mut() {
            if let Some(download) = download {
                download.prepare(swarm, now);
                downloads.push((download, swarm));
            }
        }
        let has_traffic = downloads.iter().any(|(download, _)| download.is_receiving());

        // The downloads make one request each in turn, until none has any or the throttle says stop.
        while !downloads.is_empty() && self.throttle.ready_at() <= now {
            self.turn = self.turn.wrapping_add(1);
            let index = self.turn % downloads.len();
            let (download, swarm) = &mut downloads[index];
            if !download.request_chunks(swarm, &mut self.throttle, now) {
                downloads.remove(index);
            }
        }

        for part in self.parts.values_mut() {
            if let Some(download) = &mut part.download
                && let Err(error) = download.conclude(&mut part.swarm, has_traffic, now)
            {
                part.fail_download(error);
            }
        }
    }

    /// Sends what the swarms have to say, and forgets the swarms that have nothing more to do.
    fn send_messages(&mut self) {
        let mut outgoing = Vec::new();
        self.parts.retain(|content, part| {
            while let Some((to, message)) = part.swarm.poll_message() {
                outgoing.push((to, content.clone(), message));
            }
            !part.swarm.is_idle()
        });
        for (to, content, message) in outgoing {
            self.send(to, content, message);
        }
    }

    fn send(&mut self, to: PeerId, content: Content, message: Message) {
        let addr = self.addr(to, &content);
        // A peer that misses a message has a wrong picture of this node. Ending the connection makes
        // both sides forget their seats and start afresh.
        if self.channel.send(&addr, &Envelope::new(content, message)).is_err() {
            self.membership.transport().disconnect(to);
        }
    }

    /// Only a holder may have to be dialled. Any other peer has come to this node by itself.
    fn addr(&self, peer: PeerId, content: &Content) -> PeerAddr {
        let download = self.parts.get(content).and_then(|part| part.download.as_ref());
        download.and_then(|download| download.holder_addr(peer)).unwrap_or_else(|| peer.into())
    }

    /// When to look again. A node that only serves has no timers.
    fn next_timeout(&self, now: Instant) -> Option<Instant> {
        let mut downloading = self.parts.values().filter(|part| part.download.is_some()).peekable();
        downloading.peek()?;
        let timeouts = downloading.filter_map(|part| part.swarm.poll_timeout());
        let times = timeouts.chain([self.throttle.ready_at(), now + PROGRESS_INTERVAL]);
        times.filter(|time| *time > now).min()
    }
}
