//! One download from start to end: its phase, its checkpoints and its deadlines.
//!
//! ```text
//!             handle_find_manifest              handle_manifest
//! Preparing ───────────────────────▶ Manifest ───────────────────▶ Preparing
//!     │                                                                │
//!     └────────────────────────────▶  Chunks  ◀────────────────────────┘
//!         handle_stage, if the                     handle_stage
//!         manifest is already here
//! ```
//!
//! A download has no limit on its whole time. It has a deadline that is [`Patience::wait`] after
//! the last sign of life, and it gives up in these cases:
//!
//! | phase | the download gives up when |
//! |---|---|
//! | `Preparing` | never, since it is this node that is at work |
//! | `Manifest` | a round of asking every holder ends after the deadline, with no manifest |
//! | `Chunks`, and no holder has anything to give | the deadline has passed |
//! | `Chunks`, and requests are under way | the deadline passed one request's time-out ago |

use std::time::{Duration, Instant};

use super::{
    io::{Holder, RequestId},
    manifest_search::ManifestSearch,
    message::Outbox,
    meter::{Meter, Progress, Source},
    scheduler::{Received, Scheduler},
};
use crate::{
    identity::PeerId,
    manifest::{ChunkIndex, ChunkSet},
};

/// What has come is synced and noted in the journal after this time.
const CHECKPOINT_TIME: Duration = Duration::from_secs(1);
/// So many new bytes bring the checkpoint forward. The disk then works while the network does, and
/// little is left to sync at the end.
const CHECKPOINT_BYTES: u64 = 32 << 20;
/// Any longer wait counts as this one, which keeps deadlines within the clock's range.
const MAX_WAIT: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// How long a download waits.
#[derive(Debug, Clone, Copy)]
pub struct Patience {
    wait: Duration,
    request_timeout: Duration,
}

impl Patience {
    /// The download waits for `wait` whenever no holder supplies anything. The driver ends each
    /// request after `request_timeout`.
    pub fn new(wait: Duration, request_timeout: Duration) -> Self {
        Self { wait: wait.min(MAX_WAIT), request_timeout }
    }

    /// How long the download waits whenever no holder supplies anything.
    pub fn wait(self) -> Duration {
        self.wait
    }
}

/// A download has waited for a source for too long.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GaveUp {
    /// What went wrong last, as words for the user.
    pub(crate) cause: String,
    bytes_kept: u64,
    bytes_total: u64,
}

impl GaveUp {
    /// What went wrong last and how much is kept, as words for the user.
    pub fn detail(&self) -> String {
        let Self { cause, bytes_kept, bytes_total } = self;
        format!("{cause}; {bytes_kept} of {bytes_total} bytes are kept for the next try")
    }
}

#[derive(Debug)]
enum Phase {
    /// The caller is at work on the disk, and nothing is asked of anybody.
    Preparing,
    Manifest(ManifestSearch),
    Chunks(Box<Scheduler>),
}

#[derive(Debug, Clone, Copy)]
enum Checkpoint {
    /// The last one ended at this time.
    Ended(Instant),
    /// One is under way, and covers so many bytes.
    Running(u64),
}

/// The downloader's side of a [`Swarm`](super::Swarm), whose documentation gives the order of the calls.
#[derive(Debug)]
pub struct Download {
    phase: Phase,
    patience: Patience,
    deadline: Instant,
    /// Whether a round of the search for the manifest has ended in vain.
    has_missed_manifest: bool,
    /// Why the last request came to nothing, for the user who is told that the download gave up.
    last_failure: String,
    bytes_total: u64,
    bytes_done: u64,
    bytes_saved: u64,
    checkpoint: Checkpoint,
    meter: Meter,
}

/// The inputs that make no messages. The others pass through the swarm.
impl Download {
    /// The manifest is not on this node, and is to be fetched. Tell the holders after this.
    pub fn handle_find_manifest(&mut self) {
        self.phase = Phase::Manifest(ManifestSearch::new());
    }

    /// The manifest has come, and has the right hash.
    pub fn handle_manifest(&mut self) {
        self.phase = Phase::Preparing;
        self.has_missed_manifest = false;
    }

    /// `peer` has not sent the manifest, for this reason.
    pub fn handle_manifest_failure(&mut self, peer: PeerId, reason: &str) {
        if let Phase::Manifest(search) = &mut self.phase
            && search.handle_failure(peer)
        {
            self.note_failure(peer, reason);
        }
    }

    /// The checkpoint that [`poll_checkpoint`](Self::poll_checkpoint) asked for has been written.
    pub fn handle_checkpoint(&mut self, now: Instant) {
        if let Checkpoint::Running(bytes) = self.checkpoint {
            self.bytes_saved = bytes;
            self.checkpoint = Checkpoint::Ended(now);
        }
    }

    /// Some download on this node is receiving bytes.
    ///
    /// The requests of this one may stand in line behind that one's, so it is no fault of the
    /// holders if nothing comes. That does not excuse a download that has nobody to ask.
    pub fn handle_traffic(&mut self, now: Instant) {
        if self.scheduler().is_some_and(|scheduler| !scheduler.is_starved()) {
            self.extend_deadline(now);
        }
    }
}

/// The outputs.
impl Download {
    /// The holder to ask for the manifest. An earlier request for it is no longer needed.
    pub fn poll_manifest_request(&mut self, now: Instant) -> Option<PeerId> {
        let Phase::Manifest(search) = &mut self.phase else { return None };
        let peer = search.poll_request(now);
        self.has_missed_manifest |= search.paused_since().is_some();
        peer
    }

    /// The chunks to sync and to note in the journal, if it is time for that. Only one checkpoint
    /// is under way at a time.
    pub fn poll_checkpoint(&mut self, now: Instant) -> Option<ChunkSet> {
        let Checkpoint::Ended(last) = self.checkpoint else { return None };
        let unsaved = self.bytes_done - self.bytes_saved;
        let is_due = unsaved >= CHECKPOINT_BYTES || now >= last + CHECKPOINT_TIME;
        // Whoever takes the finished content syncs it.
        if unsaved == 0 || !is_due || self.is_done() {
            return None;
        }
        let chunks = self.scheduler()?.has().clone();
        self.checkpoint = Checkpoint::Running(self.bytes_done);
        Some(chunks)
    }

    /// Why the download has given up, if it has.
    pub fn poll_failure(&self, now: Instant) -> Option<GaveUp> {
        let stalled_at = self.stalled_at(now)?;
        if stalled_at < self.deadline {
            return None;
        }
        Some(GaveUp {
            cause: self.last_failure.clone(),
            bytes_kept: self.bytes_done,
            bytes_total: self.bytes_total,
        })
    }

    /// Whether every chunk is staged.
    pub fn is_done(&self) -> bool {
        self.scheduler().is_some_and(Scheduler::is_done)
    }

    /// How the download stands.
    pub fn progress(&self, now: Instant) -> Progress {
        let is_starved = self.scheduler().is_some_and(Scheduler::is_starved);
        let has_no_source = is_starved || self.has_missed_manifest;
        Progress {
            bytes_total: self.bytes_total,
            bytes_done: self.bytes_done,
            bytes_saved: self.bytes_saved,
            rate: self.meter.rate(now),
            sources: self.meter.present_sources(now),
            gives_up_in: has_no_source.then(|| self.deadline.saturating_duration_since(now)),
            is_stalled: self.stalled_at(now).is_some(),
        }
    }

    /// Who has sent how much.
    pub fn sources(&self) -> Vec<Source> {
        self.meter.all_sources()
    }
}

/// What the swarm calls.
impl Download {
    pub(super) fn new(bytes_total: u64, patience: Patience, now: Instant) -> Self {
        Self {
            phase: Phase::Preparing,
            patience,
            deadline: now + patience.wait,
            has_missed_manifest: false,
            last_failure: "its sources are gone".into(),
            bytes_total,
            bytes_done: 0,
            bytes_saved: 0,
            checkpoint: Checkpoint::Ended(now),
            meter: Meter::new(now),
        }
    }

    pub(super) fn handle_stage(
        &mut self,
        lengths: Vec<usize>,
        missing: &[ChunkIndex],
        seed: u64,
        now: Instant,
    ) {
        self.bytes_total = lengths.iter().map(|len| *len as u64).sum();
        let scheduler = Scheduler::new(lengths, missing, seed);
        self.bytes_done = scheduler.bytes_here();
        self.phase = Phase::Chunks(Box::new(scheduler));
        self.checkpoint = Checkpoint::Ended(now);
        // The time that this node spent on its own disk does not count against the holders.
        self.extend_deadline(now);
    }

    pub(super) fn handle_holders(
        &mut self,
        holders: Vec<Holder>,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        match &mut self.phase {
            Phase::Preparing => {}
            Phase::Manifest(search) => {
                if let Some(peer) = search.handle_holders(holders) {
                    self.note_failure(peer, "it is gone");
                }
            }
            Phase::Chunks(scheduler) => scheduler.handle_holders(holders, now, outbox),
        }
    }

    pub(super) fn handle_answer(
        &mut self,
        id: RequestId,
        wrong: &[ChunkIndex],
        now: Instant,
        outbox: &mut Outbox,
    ) -> Option<Received> {
        let received = self.scheduler_mut()?.handle_answer(id, wrong, now, outbox)?;
        self.bytes_done += received.bytes;
        self.meter.add(received.from, received.bytes, now);
        self.extend_deadline(now);
        if !wrong.is_empty() {
            self.last_failure = format!("{} sent wrong bytes", received.from.short());
        }
        Some(received)
    }

    pub(super) fn handle_failure(
        &mut self,
        id: RequestId,
        reason: &str,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        if let Some(scheduler) = self.scheduler_mut()
            && let Some(peer) = scheduler.handle_failure(id, now, outbox)
        {
            self.note_failure(peer, reason);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        match &mut self.phase {
            Phase::Preparing => {}
            Phase::Manifest(search) => search.handle_timeout(now),
            Phase::Chunks(scheduler) => scheduler.handle_timeout(now, outbox),
        }
    }

    /// The scheduler's tick is so short that the deadline and the checkpoints need no timers.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        match &self.phase {
            Phase::Preparing => None,
            Phase::Manifest(search) => search.poll_timeout(),
            Phase::Chunks(scheduler) => scheduler.poll_timeout(),
        }
    }

    pub(super) fn scheduler(&self) -> Option<&Scheduler> {
        match &self.phase {
            Phase::Chunks(scheduler) => Some(scheduler),
            _ => None,
        }
    }

    pub(super) fn scheduler_mut(&mut self) -> Option<&mut Scheduler> {
        match &mut self.phase {
            Phase::Chunks(scheduler) => Some(scheduler),
            _ => None,
        }
    }

    /// If the download gets nowhere, the time to hold against its deadline.
    ///
    /// While it looks for the manifest, that is the end of the last round, so that it never gives
    /// up in a pause before one more round. While it fetches chunks, it is now.
    fn stalled_at(&self, now: Instant) -> Option<Instant> {
        match &self.phase {
            Phase::Preparing => None,
            Phase::Manifest(search) => search.paused_since(),
            Phase::Chunks(scheduler) if scheduler.is_done() => None,
            Phase::Chunks(scheduler) => {
                // Holders that take requests and fail them in turn must not keep it going for ever.
                let is_overdue = now >= self.deadline + self.patience.request_timeout;
                (scheduler.is_starved() || is_overdue).then_some(now)
            }
        }
    }

    fn extend_deadline(&mut self, now: Instant) {
        self.deadline = now + self.patience.wait;
    }

    fn note_failure(&mut self, peer: PeerId, reason: &str) {
        self.last_failure = format!("{}: {reason}", peer.short());
    }
}
