//! How far a download has come, and how fast it goes.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::{ItemId, Offer, identity::PeerId};

/// The rate and the sources are those of this much time.
const WINDOW: Duration = Duration::from_secs(3);

/// A download that is under way.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The item.
    pub id: ItemId,
    /// The bytes in its files.
    pub bytes_total: u64,
    /// How many of them are here and verified.
    pub bytes_done: u64,
    /// How many of those a later try would not even read again.
    pub bytes_saved: u64,
    /// Bytes a second, over the last three seconds.
    pub rate: u64,
    /// The members that have sent something in that time.
    pub sources: Vec<PeerId>,
    /// While no member has anything to give, the seconds until it fails.
    pub gives_up_in: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct Meter {
    pub(crate) offer: Offer,
    pub(crate) progress: Progress,
    started: Instant,
    recent: VecDeque<(Instant, u64)>,
    last_heard: BTreeMap<PeerId, Instant>,
}

impl Meter {
    pub(crate) fn new(offer: Offer) -> Self {
        let progress = Progress {
            id: offer.id.clone(),
            bytes_total: offer.size,
            bytes_done: 0,
            bytes_saved: 0,
            rate: 0,
            sources: Vec::new(),
            gives_up_in: None,
        };
        let (recent, last_heard) = Default::default();
        Self { offer, progress, started: Instant::now(), recent, last_heard }
    }

    pub(crate) fn add(&mut self, peer: PeerId, bytes: u64, now: Instant) {
        self.progress.bytes_done += bytes;
        self.last_heard.insert(peer, now);
        self.recent.push_back((now, bytes));
        while self.recent.pop_front_if(|(at, _)| *at + WINDOW < now).is_some() {}
    }

    pub(crate) fn read(&self, now: Instant) -> Progress {
        let is_recent = |at: &Instant| now <= *at + WINDOW;
        let bytes: u64 = self.recent.iter().filter(|(at, _)| is_recent(at)).map(|(_, n)| n).sum();
        let span = (now - self.started).clamp(WINDOW / 30, WINDOW);
        let sources = self.last_heard.iter().filter(|(_, at)| is_recent(at)).map(|(peer, _)| *peer);
        let rate = (bytes as f64 / span.as_secs_f64()) as u64;
        Progress { rate, sources: sources.collect(), ..self.progress.clone() }
    }
}
