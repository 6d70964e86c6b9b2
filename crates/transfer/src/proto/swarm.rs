//! This member's part in the swarm of one content: as a holder, and perhaps as a downloader.

use std::time::Instant;

use super::{
    download::{Download, Patience},
    io::{Action, ChunkRequest, Holder, RequestId},
    message::{Body, Message, Outbox},
    scheduler::Scheduler,
    seats::Seats,
};
use crate::{identity::PeerId, manifest::ChunkIndex};

/// The state machine of one content on one member.
///
/// # The algorithm
///
/// A member that lacks chunks takes a *seat* at up to twelve *holders*, which then are its
/// *partners*. A holder has all of the content, or is downloading it too. It tells those whom it
/// has seated which chunks it has, and gives each a different *stripe* of the content to begin
/// with. A complete holder also tells them what the others have asked for. So a lone source sends
/// each chunk about once, nearly in order, and the downloaders fetch the other stripes from each
/// other, the rarest chunks first.
///
/// # Inputs and outputs
///
/// Inputs are the `handle_*` methods, and outputs come from the `poll_*` methods. The machine reads
/// no clock and does no I/O: the time is an argument, and must never go back. Neither the manifest
/// nor the bytes of a chunk pass through it.
///
/// Outside steps 3 to 5 below, the machine takes it that this member has all of the content. Unless
/// that is so, the driver must refuse a join by itself.
///
/// A member that only holds the content feeds in [`handle_message`](Self::handle_message),
/// [`handle_ask`](Self::handle_ask) and [`handle_lost`](Self::handle_lost). A download adds these
/// calls:
///
/// 1. [`handle_start`](Self::handle_start).
/// 2. Unless the manifest is here, [`Download::handle_find_manifest`] and
///    [`handle_holders`](Self::handle_holders), and in the end [`Download::handle_manifest`].
/// 3. [`handle_stage`](Self::handle_stage), and [`handle_holders`](Self::handle_holders) again.
/// 4. [`handle_answer`](Self::handle_answer) or [`handle_failure`](Self::handle_failure) for each
///    request, until the download [is done](Download::is_done) or gives up.
/// 5. [`handle_stop`](Self::handle_stop), which may also come at any earlier time.
///
/// # The order of polling
///
/// After any input, poll in this order. `poll_failure` and `poll_timeout` only read, so call them
/// once. Call the others until they have nothing.
///
/// 1. [`poll_action`](Self::poll_action), so that cancelled requests make room for new ones.
/// 2. [`Download::poll_manifest_request`] and [`poll_request`](Self::poll_request).
/// 3. [`Download::poll_checkpoint`] and [`Download::poll_failure`]. They come after the requests,
///    because only the attempt to make one shows that no partner has anything to give.
/// 4. [`poll_message`](Self::poll_message). Messages to one peer must arrive in order, unless that
///    peer is reported as lost.
/// 5. [`poll_timeout`](Self::poll_timeout), for the time at which to call
///    [`handle_timeout`](Self::handle_timeout).
///
/// # Invariants
///
/// - A chunk counts once, and only when the driver has verified and staged it.
/// - A downloader announces and serves only chunks that count.
/// - A peer that has sent a wrong chunk is not asked again in that download.
/// - There are at most 12 partners and 16 seats, and no request is made while 32 MiB are asked for.
/// - A download ends: it either gets every chunk, or gives up at its deadline.
#[derive(Debug, Default)]
pub struct Swarm {
    seats: Seats,
    download: Option<Download>,
    outbox: Outbox,
}

/// The holder's inputs.
impl Swarm {
    /// A peer sent this message.
    pub fn handle_message(&mut self, from: PeerId, Message(body): Message, now: Instant) {
        let scheduler = self.download.as_mut().and_then(Download::scheduler_mut);
        match (body, scheduler) {
            (Body::Join {}, scheduler) => {
                // With no scheduler, the contract says that this member has every chunk.
                let has = scheduler.map(|scheduler| scheduler.has());
                self.seats.handle_join(from, has, now, &mut self.outbox);
            }
            (Body::Leave {}, _) => self.seats.handle_leave(from, &mut self.outbox),
            (body, Some(scheduler)) => scheduler.handle_message(from, body, now, &mut self.outbox),
            (_, None) => {}
        }
    }

    /// A peer asks for these chunks. Returns false if a download is still missing any of them.
    pub fn handle_ask(&mut self, peer: PeerId, chunks: &[ChunkIndex], now: Instant) -> bool {
        self.seats.handle_ask(peer, now);
        if let Some(scheduler) = self.scheduler() {
            return chunks.iter().all(|chunk| scheduler.has().contains(*chunk));
        }
        self.seats.note_given(peer, chunks, &mut self.outbox);
        true
    }

    /// The connection to a peer has ended, or could not be made.
    pub fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        self.seats.handle_leave(peer, &mut self.outbox);
        if let Some(scheduler) = self.scheduler_mut() {
            scheduler.handle_lost(peer, now);
        }
    }
}

/// The downloader's inputs.
impl Swarm {
    /// A download begins, of content that is said to have so many bytes. An earlier one ends.
    pub fn handle_start(&mut self, bytes_total: u64, patience: Patience, now: Instant) {
        self.handle_stop();
        self.download = Some(Download::new(bytes_total, patience, now));
    }

    /// The stage is ready. It lacks the `missing` ones among chunks of these `lengths`.
    pub fn handle_stage(
        &mut self,
        lengths: Vec<usize>,
        missing: &[ChunkIndex],
        seed: u64,
        now: Instant,
    ) {
        let Some(download) = &mut self.download else { return };
        // Whoever is seated was told that this member has everything.
        self.seats.dismiss_all(&mut self.outbox);
        download.handle_stage(lengths, missing, seed, now);
    }

    /// These are the holders now, the best first.
    pub fn handle_holders(&mut self, holders: Vec<Holder>, now: Instant) {
        if let Some(download) = &mut self.download {
            download.handle_holders(holders, now, &mut self.outbox);
        }
    }

    /// A request was answered, and all its chunks but the `wrong` ones are staged. Returns how many
    /// bytes are new.
    pub fn handle_answer(&mut self, id: RequestId, wrong: &[ChunkIndex], now: Instant) -> u64 {
        let Some(download) = &mut self.download else { return 0 };
        let Some(received) = download.handle_answer(id, wrong, now, &mut self.outbox) else {
            return 0;
        };
        self.seats.announce(&received.chunks, &mut self.outbox);
        received.bytes
    }

    /// A request was refused or broke off, for this reason.
    pub fn handle_failure(&mut self, id: RequestId, reason: &str, now: Instant) {
        if let Some(download) = &mut self.download {
            download.handle_failure(id, reason, now, &mut self.outbox);
        }
    }

    /// The time of [`poll_timeout`](Self::poll_timeout) has come.
    pub fn handle_timeout(&mut self, now: Instant) {
        if let Some(download) = &mut self.download {
            download.handle_timeout(now, &mut self.outbox);
        }
    }

    /// The download has ended, well or not.
    pub fn handle_stop(&mut self) {
        let Some(mut download) = self.download.take() else { return };
        let Some(scheduler) = download.scheduler_mut() else { return };
        scheduler.leave_all(&mut self.outbox);
        // After a download that ended well, this member goes on as a holder for those it seated.
        if !scheduler.is_done() {
            self.seats.dismiss_all(&mut self.outbox);
        }
    }
}

/// The outputs.
impl Swarm {
    /// The next thing to do about a request that was made.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.scheduler_mut()?.poll_action()
    }

    /// The next request to make. It is for at most `max_bytes`, or else for a single chunk.
    pub fn poll_request(&mut self, max_bytes: usize, now: Instant) -> Option<ChunkRequest> {
        self.scheduler_mut()?.poll_request(max_bytes, now)
    }

    /// The next message to send, and to whom.
    pub fn poll_message(&mut self) -> Option<(PeerId, Message)> {
        self.outbox.pop()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.download.as_ref()?.poll_timeout()
    }

    /// The download, from its start until its stop.
    pub fn download(&mut self) -> Option<&mut Download> {
        self.download.as_mut()
    }

    /// Whether no chunk is missing. That also holds for a member that is not downloading.
    pub fn is_done(&self) -> bool {
        self.download.as_ref().is_none_or(Download::is_done)
    }

    /// Whether the machine has nothing to remember, and can be dropped.
    pub(crate) fn is_idle(&self) -> bool {
        self.download.is_none() && self.seats.is_empty() && self.outbox.is_empty()
    }

    fn scheduler(&self) -> Option<&Scheduler> {
        self.download.as_ref()?.scheduler()
    }

    fn scheduler_mut(&mut self) -> Option<&mut Scheduler> {
        self.download.as_mut()?.scheduler_mut()
    }
}
