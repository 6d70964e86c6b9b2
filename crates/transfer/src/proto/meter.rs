//! How far a download has come, how fast it goes, and who has sent what.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::identity::PeerId;

/// The rate and the present sources are those of this much time.
const WINDOW: Duration = Duration::from_secs(3);
/// The first rate is taken over at least this time, so that one early answer shows no wild figure.
const MIN_SPAN: Duration = Duration::from_millis(100);

/// One member's part in a download.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Source {
    /// The member.
    pub id: PeerId,
    /// The verified bytes that it sent.
    pub bytes: u64,
}

/// How a download stands.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Progress {
    /// The bytes in the files of the content.
    pub bytes_total: u64,
    /// How many of them are here and verified.
    pub bytes_done: u64,
    /// How many of those are in the journal, so that a later try would not even read them.
    pub bytes_saved: u64,
    /// Bytes a second, over the last three seconds.
    pub rate: u64,
    /// The members that have answered in that time.
    pub sources: Vec<PeerId>,
    /// While no member has anything to give, the time until the download fails.
    pub gives_up_in: Option<Duration>,
    /// Whether the download gets nowhere, and will fail unless that changes.
    pub is_stalled: bool,
}

#[derive(Debug)]
struct Sender {
    bytes: u64,
    last_answer: Instant,
}

#[derive(Debug)]
pub(super) struct Meter {
    started: Instant,
    /// When each answer of the last [`WINDOW`] came, and how many new bytes it had.
    recent: VecDeque<(Instant, u64)>,
    senders: BTreeMap<PeerId, Sender>,
}

impl Meter {
    pub(super) fn new(now: Instant) -> Self {
        Self { started: now, recent: VecDeque::new(), senders: BTreeMap::new() }
    }

    /// An answer from `peer` has brought so many new bytes.
    pub(super) fn add(&mut self, peer: PeerId, bytes: u64, now: Instant) {
        let sender = self.senders.entry(peer).or_insert(Sender { bytes: 0, last_answer: now });
        sender.bytes += bytes;
        sender.last_answer = now;

        self.recent.push_back((now, bytes));
        while self.recent.front().is_some_and(|(time, _)| !is_recent(*time, now)) {
            self.recent.pop_front();
        }
    }

    /// Bytes a second.
    pub(super) fn rate(&self, now: Instant) -> u64 {
        let recent = self.recent.iter().filter(|(time, _)| is_recent(*time, now));
        let bytes: u64 = recent.map(|(_, bytes)| bytes).sum();
        let span = (now - self.started).clamp(MIN_SPAN, WINDOW);
        (bytes as f64 / span.as_secs_f64()) as u64
    }

    /// The peers that have answered lately.
    pub(super) fn present_sources(&self, now: Instant) -> Vec<PeerId> {
        let present = self.senders.iter().filter(|(_, sender)| is_recent(sender.last_answer, now));
        present.map(|(peer, _)| *peer).collect()
    }

    /// Every peer that has sent something new, with how much.
    pub(super) fn all_sources(&self) -> Vec<Source> {
        let senders = self.senders.iter().filter(|(_, sender)| sender.bytes > 0);
        senders.map(|(peer, sender)| Source { id: *peer, bytes: sender.bytes }).collect()
    }
}

fn is_recent(time: Instant, now: Instant) -> bool {
    now <= time + WINDOW
}
