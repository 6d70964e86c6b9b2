//! The two checks for groups that formed apart. Both pass over the records of this group's own
//! members, so a cluster that is whole joins nobody.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use rand::{Rng, seq::SliceRandom};

use super::{Config, Record, record::MAX_HASHES};
use crate::{group::Group, identity::PeerId, transport::PeerAddr};

/// A message counts as recent for longer than a record is read.
const RECENT: Duration = Duration::from_secs(300);
const MAX_RECENT: usize = 4096;
/// After joins, the other records wait this long. By then their publishers may be in the group.
const SETTLE: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) struct Merge {
    /// When each check reads for itself.
    few_due: Option<Instant>,
    apart_due: Option<Instant>,
    /// The hashes of messages, the oldest first.
    recent: VecDeque<(Instant, u64)>,
    /// Of the last read, and not yet acted on.
    records: Vec<Record>,
    not_before: Instant,
}

impl Merge {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        let [few_due, apart_due] =
            [config.merge_when_few, config.merge_when_apart].map(|check| Some(now + check?.first));
        Self { few_due, apart_due, recent: VecDeque::new(), records: Vec::new(), not_before: now }
    }

    pub(super) fn handle_message(&mut self, message: &[u8], now: Instant) {
        let hash = blake3::hash(message);
        self.recent
            .push_back((now, u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))));
        self.recent.drain(..self.recent.len().saturating_sub(MAX_RECENT));
    }

    /// The node has its first neighbour, and will soon know who else is there.
    pub(super) fn handle_linked(&mut self, config: &Config, now: Instant) {
        self.not_before = now + config.confirm_time;
    }

    pub(super) fn handle_records(&mut self, records: Vec<Record>, now: Instant) {
        (self.records, self.not_before) = (records, self.not_before.max(now));
    }

    pub(super) fn latest_hashes(&self, now: Instant) -> Vec<u64> {
        self.hashes(now).take(MAX_HASHES).collect()
    }

    /// Whether a check is due that could lead to a join.
    pub(super) fn poll_read(
        &mut self,
        neighbors: usize,
        config: &Config,
        now: Instant,
        rng: &mut impl Rng,
    ) -> bool {
        let has_recent = self.hashes(now).next().is_some();
        let mut is_wanted = false;
        for (due, interval, applies) in [
            (&mut self.few_due, config.merge_when_few, neighbors < config.min_neighbors),
            (&mut self.apart_due, config.merge_when_apart, has_recent),
        ] {
            if due.is_some_and(|due| due <= now) {
                *due = interval.map(|interval| now + interval.next(rng));
                is_wanted |= applies;
            }
        }
        is_wanted
    }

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
        let is_stranger = |peer: &PeerAddr| peer.id() != me && !group.contains(peer.id());
        self.records.retain(|record| is_stranger(&record.addr));
        self.records.shuffle(rng);
        self.not_before = now + SETTLE;

        let mut peers = Vec::new();
        if config.merge_when_few.is_some() && group.neighbors().len() < config.min_neighbors {
            let mut taken = BTreeSet::new();
            while peers.len() < config.max_joins
                && let Some(record) = self.records.pop()
            {
                peers.extend(
                    record.peers().filter(|peer| is_stranger(peer) && taken.insert(peer.id())),
                );
            }
            peers.truncate(config.max_joins);
            return peers;
        }
        let ours = BTreeSet::from_iter(self.hashes(now));
        let is_on = config.merge_when_apart.is_some() && !ours.is_empty();
        self.records
            .retain(|record| is_on && !record.hashes.iter().any(|hash| ours.contains(hash)));
        peers.extend(self.records.pop().iter().flat_map(Record::peers).filter(is_stranger));
        peers
    }

    pub(super) fn next_read(&self) -> Option<Instant> {
        self.few_due.into_iter().chain(self.apart_due).min()
    }

    pub(super) fn next_check(&self) -> Option<Instant> {
        (!self.records.is_empty()).then_some(self.not_before)
    }

    /// The newest first.
    fn hashes(&self, now: Instant) -> impl Iterator<Item = u64> {
        self.recent
            .iter()
            .rev()
            .take_while(move |(at, _)| now < *at + RECENT)
            .map(|(_, hash)| *hash)
    }
}
