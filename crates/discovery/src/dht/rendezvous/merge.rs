//! The two checks that merge groups that formed apart.
//!
//! - **Few neighbours.** A node with room for more neighbours joins some outsiders from the
//!   records.
//! - **No common message.** A record holds the hashes of the last messages that its publisher
//!   heard. If this node has heard none of them, the two are in different overlays, and it joins
//!   that publisher and its neighbours.
//!
//! Both look at the records of every read, and each asks for a read of its own now and then. Both
//! pass over the records of the group's own members, so a cluster that is whole joins nobody.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use rand::{Rng, seq::SliceRandom};

use super::record::{MAX_HASHES, Record};
use crate::{
    dht::dht_config::{Config, Interval},
    group::Group,
    identity::PeerId,
    transport::PeerAddr,
};

/// How long a message counts as recent. That is longer than any record is read after it was put.
const RECENT: Duration = Duration::from_secs(300);
/// How many recent messages are remembered. At the limit, the oldest is forgotten.
const MAX_RECENT: usize = 4096;
/// After joins, the other records wait this long. By then their publishers may be in the group.
const SETTLE_TIME: Duration = Duration::from_secs(3);

/// A message that was broadcast in the group.
#[derive(Debug)]
struct Heard {
    time: Instant,
    hash: u64,
}

/// When one of the checks asks for a read of its own.
#[derive(Debug)]
enum Timer {
    Off,
    On { interval: Interval, due: Instant },
}

impl Timer {
    fn new(interval: Option<Interval>, now: Instant) -> Self {
        match interval {
            Some(interval) => Self::On { interval, due: now + interval.first },
            None => Self::Off,
        }
    }

    fn due(&self) -> Option<Instant> {
        match self {
            Self::On { due, .. } => Some(*due),
            Self::Off => None,
        }
    }

    /// Returns whether the timer has expired, and if so starts it again.
    fn fire(&mut self, now: Instant, rng: &mut impl Rng) -> bool {
        match self {
            Self::On { interval, due } if *due <= now => {
                *due = now + interval.next(rng);
                true
            }
            _ => false,
        }
    }
}

#[derive(Debug)]
pub(super) struct Merge {
    few_neighbors: Timer,
    no_common_message: Timer,
    /// The oldest first.
    heard: VecDeque<Heard>,
    /// The records of the last read that have not been acted on.
    records: Vec<Record>,
    /// When they are next looked at.
    not_before: Instant,
}

impl Merge {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        Self {
            few_neighbors: Timer::new(config.merge_when_few, now),
            no_common_message: Timer::new(config.merge_when_apart, now),
            heard: VecDeque::new(),
            records: Vec::new(),
            not_before: now,
        }
    }

    pub(super) fn handle_message(&mut self, message: &[u8], now: Instant) {
        let digest = blake3::hash(message);
        let hash = u64::from_le_bytes(std::array::from_fn(|index| digest.as_bytes()[index]));
        self.heard.push_back(Heard { time: now, hash });
        if self.heard.len() > MAX_RECENT {
            self.heard.pop_front();
        }
    }

    /// Gives a node that has just found its group time to learn who is in it. Until it has, it
    /// would take the other members for outsiders.
    pub(super) fn handle_first_neighbor(&mut self, config: &Config, now: Instant) {
        self.not_before = now + config.confirm_time;
    }

    /// Takes the records of a read, in place of those of the last.
    pub(super) fn handle_records(&mut self, records: Vec<Record>, now: Instant) {
        self.records = records;
        self.not_before = self.not_before.max(now);
    }

    /// The hashes for this node's own record.
    pub(super) fn latest_hashes(&self, now: Instant) -> Vec<u64> {
        self.recent_hashes(now).take(MAX_HASHES).collect()
    }

    /// Returns whether a check is due that could lead to a join. The caller must then start a read.
    pub(super) fn poll_read(
        &mut self,
        neighbors: usize,
        config: &Config,
        now: Instant,
        rng: &mut impl Rng,
    ) -> bool {
        // Both timers are started again, also one whose check does not apply and so needs no read.
        let is_few_due = self.few_neighbors.fire(now, rng);
        let is_common_due = self.no_common_message.fire(now, rng);
        let has_few = neighbors < config.min_neighbors;
        let has_heard = self.recent_hashes(now).next().is_some();
        (is_few_due && has_few) || (is_common_due && has_heard)
    }

    /// Applies the checks to the waiting records if that is due, and returns whom to join.
    pub(super) fn poll_joins(
        &mut self,
        me: PeerId,
        group: &impl Group,
        config: &Config,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Vec<PeerAddr> {
        if self.next_check().is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.not_before = now + SETTLE_TIME;

        // All members read the same records. The shuffle keeps them from all joining the same peer.
        let is_outsider = |peer: &PeerAddr| peer.id() != me && !group.contains(peer.id());
        self.records.retain(|record| is_outsider(&record.addr));
        self.records.shuffle(rng);

        if config.merge_when_few.is_some() && group.neighbors().len() < config.min_neighbors {
            self.take_any_outsiders(config.max_joins, is_outsider)
        } else if config.merge_when_apart.is_some() {
            self.take_group_without_common_message(is_outsider, now)
        } else {
            self.records.clear();
            Vec::new()
        }
    }

    pub(super) fn next_read(&self) -> Option<Instant> {
        self.few_neighbors.due().into_iter().chain(self.no_common_message.due()).min()
    }

    /// When [`poll_joins`](Self::poll_joins) is next due.
    pub(super) fn next_check(&self) -> Option<Instant> {
        if self.records.is_empty() { None } else { Some(self.not_before) }
    }

    /// Uses up records until they have named `count` outsiders.
    fn take_any_outsiders(
        &mut self,
        count: usize,
        is_outsider: impl Fn(&PeerAddr) -> bool,
    ) -> Vec<PeerAddr> {
        let mut peers: Vec<PeerAddr> = Vec::new();
        while peers.len() < count
            && let Some(record) = self.records.pop()
        {
            for peer in record.peers() {
                if is_outsider(&peer) && peers.iter().all(|taken| taken.id() != peer.id()) {
                    peers.push(peer);
                }
            }
        }
        peers.truncate(count);
        peers
    }

    /// Uses up one record that has no message in common with this node, and returns its outsiders.
    fn take_group_without_common_message(
        &mut self,
        is_outsider: impl Fn(&PeerAddr) -> bool,
        now: Instant,
    ) -> Vec<PeerAddr> {
        let ours: BTreeSet<u64> = self.recent_hashes(now).collect();
        if ours.is_empty() {
            // A node that has heard nothing has no message in common with anybody, which proves
            // nothing.
            self.records.clear();
        }
        self.records.retain(|record| !record.hashes.iter().any(|hash| ours.contains(hash)));

        // One link merges two groups, so the other records wait to see whether it has.
        match self.records.pop() {
            Some(record) => record.peers().filter(is_outsider).collect(),
            None => Vec::new(),
        }
    }

    /// The hashes of the recent messages, the newest first.
    fn recent_hashes(&self, now: Instant) -> impl Iterator<Item = u64> {
        let newest_first = self.heard.iter().rev();
        newest_first.take_while(move |heard| now < heard.time + RECENT).map(|heard| heard.hash)
    }
}
