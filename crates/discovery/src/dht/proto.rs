//! The rendezvous as a pure state machine, which the driver and the simulator both run.
//!
//! Inputs are the `handle_*` methods, outputs come from the `poll_*` methods, and the time is an
//! argument. The bootstrap loop, the publisher and the merge checks take turns at one survey of the
//! slots, and the merge checks see what the others have read too.

mod bootstrap;
mod merge;
mod publisher;
mod record;
mod survey;
#[cfg(test)]
mod tests;
mod vault;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rand::{SeedableRng, rngs::StdRng};

pub use self::vault::Slot;
use self::{
    bootstrap::{Bootstrap, Step},
    merge::Merge,
    publisher::Publisher,
    record::Record,
    survey::{Purpose, Survey},
    vault::Vault,
};
use super::Config;
use crate::{
    group::Group,
    identity::{
        ClusterSecret, NodeKey, Signable,
        internal::format::{Format, Rewritten},
    },
    transport::PeerAddr,
};

/// What is read from a slot.
pub const FORMATS: &[Format] =
    &[Format::cbor::<Record>(Record::KIND), Format { name: "dht-slot", rewrite: open_golden_slot }];

/// The minutes beside this one and the last that are read in turn, for clocks that differ.
const FURTHER: [i64; 4] = [-2, 1, 2, -3];
/// The longest time without a look at the group.
const REVIEW: Duration = Duration::from_secs(60);

/// Tells the gets and puts apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(u64);

/// What a slot holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Value {
    /// A higher one replaces a lower. Of two equal ones, a DHT may keep either.
    pub seq: i64,
    /// A sealed record, of at most 996 bytes.
    pub bytes: Vec<u8>,
}

impl Value {
    /// These bytes at this sequence number.
    pub fn new(seq: i64, bytes: Vec<u8>) -> Self {
        Self { seq, bytes }
    }
}

/// What the driver is to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Output {
    /// Read this slot. Report each value, and then that the read has ended.
    Get(RequestId, Slot),
    /// Write it, and report how that ended.
    Put(RequestId, Slot, Value),
    /// Ask to become this peer's neighbour.
    Join(PeerAddr),
}

/// One node's part in the rendezvous.
#[derive(Debug)]
pub struct Rendezvous {
    config: Config,
    vault: Vault,
    addr: PeerAddr,
    /// There is one while the node is alone.
    bootstrap: Option<Bootstrap>,
    publisher: Publisher,
    merge: Merge,
    survey: Option<Survey>,
    /// How many reads have taken in a further minute.
    wide_reads: usize,
    put: Option<RequestId>,
    next_id: u64,
    due: Instant,
    outputs: VecDeque<Output>,
    rng: StdRng,
}

impl Rendezvous {
    /// Equal seeds and inputs give equal outputs. The records' keys come from the seed, so outside a
    /// simulation it must be random.
    pub fn new(
        key: NodeKey,
        secret: ClusterSecret,
        addr: PeerAddr,
        config: Config,
        seed: [u8; 32],
        now: Instant,
    ) -> Self {
        Self {
            vault: Vault::new(key, secret, &config),
            addr,
            bootstrap: None,
            publisher: Publisher::new(&config, now),
            merge: Merge::new(&config, now),
            survey: None,
            wide_reads: 0,
            put: None,
            next_id: 0,
            due: now,
            outputs: VecDeque::new(),
            rng: StdRng::from_seed(seed),
            config,
        }
    }

    /// This node now listens at `addr`.
    pub fn handle_addr(&mut self, addr: PeerAddr, now: Instant) {
        (self.addr, self.due) = (addr, now);
    }

    /// The neighbours have changed.
    pub fn handle_neighbors(&mut self, now: Instant) {
        self.due = now;
    }

    /// This was broadcast in the group.
    pub fn handle_message(&mut self, message: &[u8], now: Instant) {
        self.merge.handle_message(message, now);
    }

    /// A get has brought this.
    pub fn handle_value(&mut self, id: RequestId, value: Value, now: Instant) {
        let Some(survey) = &mut self.survey else { return };
        if let Some(record) = survey.handle_value(id, value, &self.vault)
            && let Some(bootstrap) = &mut self.bootstrap
        {
            bootstrap.handle_candidates(record.peers().filter(|peer| peer.id() != self.addr.id()));
            self.due = now;
        }
    }

    /// A get will bring no more.
    pub fn handle_read(&mut self, id: RequestId, now: Instant) {
        if self.survey.as_mut().is_some_and(|survey| survey.handle_read(id)) {
            self.due = now;
        }
    }

    /// A put has ended, and the DHT answered or did not.
    pub fn handle_put(&mut self, id: RequestId, is_answered: bool, now: Instant) {
        if self.put.take_if(|put| *put == id).is_some() {
            self.publisher.handle_put(is_answered, &self.config, now, &mut self.rng);
            self.due = now;
        }
    }

    /// The time of [`poll_timeout`](Self::poll_timeout) has come. `clock` is the Unix time.
    pub fn handle_timeout(&mut self, group: &impl Group, now: Instant, clock: Duration) {
        let (minute, neighbors) = (clock.as_secs() / 60, group.neighbors());
        if !neighbors.is_empty() {
            self.bootstrap.take().inspect(|_| self.merge.handle_linked(&self.config, now));
        } else if self.bootstrap.is_none() {
            self.bootstrap = Some(Bootstrap::new(now));
            if self.config.publish_first {
                self.publish(&Survey::blank(minute, &self.config, now), group, now);
            }
        }
        if let Some(survey) = self.survey.take_if(|survey| survey.is_over(now)) {
            self.conclude(survey, group, now);
        }
        while let Some(step) =
            self.bootstrap.as_mut().and_then(|loop_| loop_.poll_step(&self.config, now))
        {
            match step {
                Step::Join(peer) => self.outputs.push_back(Output::Join(peer)),
                Step::Publish(survey) => _ = self.publish(&survey, group, now),
            }
        }
        if self.bootstrap.is_none() {
            let peers =
                self.merge.poll_joins(self.addr.id(), group, &self.config, now, &mut self.rng);
            self.outputs.extend(peers.into_iter().map(Output::Join));
        }
        if self.is_free() {
            self.read_if_due(neighbors.len(), minute, now);
        }
        self.due = self.next_due().into_iter().flatten().fold(now + REVIEW, Instant::min);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Instant {
        self.due
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// A read that overlapped a put would not tell whether that has won.
    fn is_free(&self) -> bool {
        self.survey.is_none() && self.put.is_none()
    }

    fn next_due(&self) -> [Option<Instant>; 3] {
        let (read, step) = match &self.bootstrap {
            Some(bootstrap) => (bootstrap.next_read(), bootstrap.next_step(&self.config)),
            None => {
                let reads = [self.publisher.next_read(), self.merge.next_read()];
                (reads.into_iter().flatten().min(), self.merge.next_check())
            }
        };
        [read.filter(|_| self.is_free()), step, self.survey.as_ref().map(Survey::deadline)]
    }

    fn read_if_due(&mut self, neighbors: usize, minute: u64, now: Instant) {
        let (config, further) = (&self.config, FURTHER[self.wide_reads % FURTHER.len()]);
        let (purpose, offsets) = if let Some(bootstrap) = &mut self.bootstrap {
            match bootstrap.poll_read(now) {
                Some(0) if config.start_further_back => (Purpose::Bootstrap, vec![0, -1, -2]),
                Some(0) => (Purpose::Bootstrap, vec![0, -1]),
                Some(_) => (Purpose::Bootstrap, vec![0, -1, further]),
                None => return,
            }
        } else {
            match self.publisher.poll_read(config, now, &mut self.rng) {
                // Those that started together with this node may be a minute behind or ahead.
                Some(0) => (Purpose::Publish, vec![0, -1, 1]),
                Some(_) => (Purpose::Publish, vec![0]),
                None if self.merge.poll_read(neighbors, config, now, &mut self.rng) => {
                    (Purpose::Merge, vec![0, -1, further])
                }
                None => return,
            }
        };
        self.wide_reads += usize::from(offsets.get(2) == Some(&further));
        let mut survey = Survey::new(purpose, minute, config, now);
        for minute in offsets.into_iter().filter_map(|offset| minute.checked_add_signed(offset)) {
            for number in 0..self.config.max_bootstrap_records {
                let id = self.new_id();
                survey.expect(id, minute, number);
                self.outputs.push_back(Output::Get(id, self.vault.slot(minute, number)));
            }
        }
        self.survey = Some(survey);
    }

    fn conclude(&mut self, survey: Survey, group: &impl Group, now: Instant) {
        self.merge.handle_records(survey.records(), now);
        match (survey.purpose, &mut self.bootstrap) {
            (Purpose::Bootstrap, Some(bootstrap)) => bootstrap.handle_survey(survey),
            (Purpose::Publish, _) => {
                let has_put = self.publish(&survey, group, now);
                self.publisher.handle_decision(has_put);
            }
            _ => {}
        }
    }

    /// Puts a record, unless the survey shows that none is needed. Returns whether it did.
    fn publish(&mut self, survey: &Survey, group: &impl Group, now: Instant) -> bool {
        let (minute, hashes) = (survey.minute, self.merge.latest_hashes(now));
        let record =
            Record::new(self.vault.topic(), minute, self.addr.clone(), group.neighbors(), hashes);
        let record = record.fit(|record| self.vault.fits(record));
        let Some((number, seq)) = survey.place_for(&record.addr, group, &mut self.rng) else {
            return false;
        };
        let (id, value) = (self.new_id(), Value::new(seq, self.vault.seal(record, &mut self.rng)));
        self.outputs.push_back(Output::Put(id, self.vault.slot(minute, number), value));
        self.put = Some(id);
        true
    }

    fn new_id(&mut self) -> RequestId {
        self.next_id += 1;
        RequestId(self.next_id)
    }
}

/// Opens it as a member of the golden samples' cluster would, in their minute.
fn open_golden_slot(sealed: &[u8]) -> Rewritten {
    let config = Config { topic: "golden".into(), ..Config::default() };
    let vault =
        Vault::new(NodeKey::from_bytes(&[1; 32]), ClusterSecret::from_bytes([7; 32]), &config);
    vault.open(30_000_000, sealed).ok_or("it does not open")?;
    Ok(sealed.to_vec())
}
