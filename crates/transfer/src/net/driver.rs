//! The task that owns the state machine of every swarm that this node is in.
//!
//! It waits for one input, hands it to the state machine that it is for, and carries out all that
//! the machines then ask for. It never waits for anything else.

use std::{
    collections::{BTreeMap, VecDeque},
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
    provider::ContentProvider,
    throttle::Throttle,
    wire::{Content, SwarmFrame},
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

/// The state machine of one content's swarm, with the I/O of this node's download if it has one.
#[derive(Debug, Default)]
struct SwarmEntry {
    swarm: Swarm,
    /// There is one exactly while the swarm has a download.
    download: Option<DownloadIo>,
}

impl SwarmEntry {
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
    Channel(ChannelEvent<SwarmFrame>),
    Command(Content, Command),
    Finished(Content, Result<Finished, DiskError>),
    /// A timer is due, or the handle of a download was dropped.
    Wake,
}

pub(super) struct Driver {
    membership: Membership,
    provider: Arc<dyn ContentProvider>,
    channel: Channel<SwarmFrame>,
    inbox: Inbox,
    /// The service to which this node's downloads send their requests.
    request_service: &'static str,
    request_timeout: Duration,
    /// An entry exists while this node downloads the content, or has seated a peer for it.
    entries: BTreeMap<Content, SwarmEntry>,
    throttle: Throttle,
    /// The download that made the last request for chunks.
    last_to_request: Option<Content>,
}

impl Driver {
    pub(super) fn new(
        membership: Membership,
        provider: Arc<dyn ContentProvider>,
        channel: Channel<SwarmFrame>,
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
            entries: BTreeMap::new(),
            throttle: Throttle::new(config.download_limit, Instant::now()),
            last_to_request: None,
        }
    }

    pub(super) async fn run(mut self) {
        let mut wake_at = None;
        loop {
            let input = self.next_input(wake_at).await;
            let now = Instant::now();
            // This comes first, since the input may be the start of the same download anew.
            self.stop_abandoned_downloads();
            // A peer's request changes nothing for this node's downloads, and there are many of them.
            let is_only_serving = matches!(input, Input::Command(_, Command::Ask { .. }));
            match input {
                Input::Channel(event) => self.handle_channel_event(event, now),
                Input::Command(content, command) => self.handle_command(content, command, now),
                Input::Finished(content, result) => self.handle_finished(&content, result, now),
                Input::Wake => {}
            }
            if !is_only_serving {
                self.advance_downloads(now);
                wake_at = self.next_timeout(now);
            }
            self.send_messages();
        }
    }

    async fn next_input(&mut self, wake_at: Option<Instant>) -> Input {
        let finished = poll_fn(|cx| {
            for (content, entry) in &mut self.entries {
                if let Some(download) = &mut entry.download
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
        for entry in self.entries.values_mut() {
            if entry.download.as_ref().is_some_and(DownloadIo::is_abandoned) {
                entry.stop_download();
            }
        }
    }

    fn handle_channel_event(&mut self, event: ChannelEvent<SwarmFrame>, now: Instant) {
        match event {
            ChannelEvent::Message { from, message: frame, .. } => {
                let (content, message) = frame.open();
                self.handle_message(from, content, message, now);
            }
            ChannelEvent::Lost { peer, .. } => {
                for entry in self.entries.values_mut() {
                    entry.swarm.handle_lost(peer, now);
                }
            }
            ChannelEvent::Invalid { from, .. } => {
                self.membership.transport().refuse(from, Refusal::Malformed);
            }
            _ => {}
        }
    }

    fn handle_message(&mut self, from: PeerId, content: Content, message: Message, now: Instant) {
        // Only a join makes an entry, and only for content that is here. So peers cannot fill the
        // table with content of their own invention.
        if message.is_join() {
            let is_staged = self.entries.get(&content).and_then(SwarmEntry::stage).is_some();
            if !is_staged && !self.provider.serves(&content) {
                self.send(from, content, Message::refusal());
                return;
            }
            self.entries.entry(content.clone()).or_default();
        }
        if let Some(entry) = self.entries.get_mut(&content) {
            entry.swarm.handle_message(from, message, now);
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
        let entry = self.entries.entry(content.clone()).or_default();
        if entry.download.is_some() {
            return Err(DownloadError::AlreadyRunning);
        }
        let client = Client {
            membership: self.membership.clone(),
            service: self.request_service,
            request_timeout: self.request_timeout,
            content,
        };
        entry.download = Some(DownloadIo::start(client, new, &mut entry.swarm, now));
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
        let entry = self.entries.get_mut(content)?;
        let has_all = entry.swarm.handle_ask(peer, chunks, now);
        if has_all { entry.stage().cloned() } else { None }
    }

    fn handle_finished(
        &mut self,
        content: &Content,
        result: Result<Finished, DiskError>,
        now: Instant,
    ) {
        let Some(entry) = self.entries.get_mut(content) else { return };
        let Some(download) = &mut entry.download else { return };
        match result {
            Ok(finished) => download.handle_finished(finished, &mut entry.swarm, now),
            Err(error) => entry.fail_download(error.into()),
        }
    }

    fn download(&mut self, content: &Content) -> Option<(&mut DownloadIo, &mut Swarm)> {
        let entry = self.entries.get_mut(content)?;
        Some((entry.download.as_mut()?, &mut entry.swarm))
    }
}

/// The outputs.
impl Driver {
    fn advance_downloads(&mut self, now: Instant) {
        let mut queue = VecDeque::new();
        for (content, SwarmEntry { swarm, download }) in &mut self.entries {
            if let Some(download) = download {
                download.before_requests(swarm, now);
                queue.push_back((content, download, swarm));
            }
        }
        let has_traffic = queue.iter().any(|(_, download, _)| download.is_receiving());

        // The downloads make one request each in turn, until none has any or the throttle says stop.
        // The turns go on from where they stopped, so that a cap is shared evenly.
        let last = self.last_to_request.as_ref();
        queue.rotate_left(queue.partition_point(|(content, ..)| Some(*content) <= last));
        while self.throttle.ready_at() <= now
            && let Some((content, download, swarm)) = queue.pop_front()
        {
            if download.request_chunks(swarm, &mut self.throttle, now) {
                self.last_to_request = Some(content.clone());
                queue.push_back((content, download, swarm));
            }
        }

        for entry in self.entries.values_mut() {
            if let Some(download) = &mut entry.download
                && let Err(error) = download.after_requests(&mut entry.swarm, has_traffic, now)
            {
                entry.fail_download(error);
            }
        }
    }

    /// Sends what the swarms have to say, and forgets the swarms that have nothing more to do.
    fn send_messages(&mut self) {
        let mut outgoing = Vec::new();
        self.entries.retain(|content, entry| {
            while let Some((to, message)) = entry.swarm.poll_message() {
                outgoing.push((to, content.clone(), message));
            }
            !entry.swarm.is_idle()
        });
        for (to, content, message) in outgoing {
            self.send(to, content, message);
        }
    }

    fn send(&mut self, to: PeerId, content: Content, message: Message) {
        let addr = self.addr(to, &content);
        // A peer that misses a message has a wrong picture of this node. Ending the connection makes
        // both sides forget their seats and start afresh.
        if self.channel.send(&addr, &SwarmFrame::new(content, message)).is_err() {
            self.membership.transport().disconnect(to);
        }
    }

    /// Only a holder may have to be dialled. Any other peer has come to this node by itself.
    fn addr(&self, peer: PeerId, content: &Content) -> PeerAddr {
        let download = self.entries.get(content).and_then(|entry| entry.download.as_ref());
        download.and_then(|download| download.holder_addr(peer)).unwrap_or_else(|| peer.into())
    }

    /// When to look again. A node that only serves has no timers.
    fn next_timeout(&self, now: Instant) -> Option<Instant> {
        let mut downloading =
            self.entries.values().filter(|entry| entry.download.is_some()).peekable();
        downloading.peek()?;
        let timeouts = downloading.filter_map(|entry| entry.swarm.poll_timeout());
        let times = timeouts.chain([self.throttle.ready_at(), now + PROGRESS_INTERVAL]);
        times.filter(|time| *time > now).min()
    }
}
