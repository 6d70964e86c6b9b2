//! The loop of a node that is alone: read, join one at a time, publish, pause.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Instant,
};

use super::{Config, Survey};
use crate::transport::PeerAddr;

pub(super) enum Step {
    Join(PeerAddr),
    /// Publish, if this survey shows a need.
    Publish(Survey),
}

#[derive(Debug)]
enum Phase {
    Paused(Instant),
    Reading,
    /// The read has ended, and the joins have their time.
    Joining(Survey),
}

#[derive(Debug)]
pub(super) struct Bootstrap {
    since: Instant,
    rounds: u32,
    phase: Phase,
    /// The candidates of this round, and those of them that are yet to be tried.
    seen: BTreeSet<PeerAddr>,
    queue: VecDeque<PeerAddr>,
    last_join: Option<Instant>,
}

impl Bootstrap {
    pub(super) fn new(now: Instant) -> Self {
        let (seen, queue) = Default::default();
        Self { since: now, rounds: 0, phase: Phase::Paused(now), seen, queue, last_join: None }
    }

    pub(super) fn handle_candidates(&mut self, peers: impl Iterator<Item = PeerAddr>) {
        self.queue.extend(peers.filter(|peer| self.seen.insert(peer.clone())));
    }

    pub(super) fn handle_survey(&mut self, survey: Survey) {
        if matches!(self.phase, Phase::Reading) {
            self.phase = Phase::Joining(survey);
        }
    }

    /// If a read is due, returns how many came before it.
    pub(super) fn poll_read(&mut self, now: Instant) -> Option<u32> {
        self.next_read().filter(|due| *due <= now)?;
        (self.phase, self.rounds) = (Phase::Reading, self.rounds.saturating_add(1));
        Some(self.rounds - 1)
    }

    pub(super) fn poll_step(&mut self, config: &Config, now: Instant) -> Option<Step> {
        self.next_step(config).filter(|due| *due <= now)?;
        if let Some(peer) = self.queue.pop_front() {
            self.last_join = Some(now);
            return Some(Step::Join(peer));
        }
        let least =
            if self.last_join.take().is_some() { config.failure_pause } else { config.empty_pause };
        let pause = config.max_pause.min((now - self.since) / 10).max(least);
        self.seen.clear();
        match std::mem::replace(&mut self.phase, Phase::Paused(now + pause)) {
            Phase::Joining(survey) => Some(Step::Publish(survey)),
            _ => None,
        }
    }

    pub(super) fn next_read(&self) -> Option<Instant> {
        if let Phase::Paused(until) = self.phase { Some(until) } else { None }
    }

    pub(super) fn next_step(&self, config: &Config) -> Option<Instant> {
        let wait = match self.phase {
            _ if !self.queue.is_empty() => config.join_pause,
            Phase::Joining(_) => config.confirm_time,
            _ => return None,
        };
        Some(self.last_join.map_or(self.since, |last| last + wait))
    }
}
