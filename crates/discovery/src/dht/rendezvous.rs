//! The rendezvous on the DHT as a pure state machine, which the driver and the simulator both run.
//!
//! # The algorithm
//!
//! BEP 44 lets anybody store a *mutable item* of up to 1,000 bytes in the Mainline DHT. An item is
//! found by an ed25519 public key and a *salt*, is signed by that key, and is replaced by one with
//! a higher *sequence number*. Members derive such keys from their secret and the Unix minute, so
//! all of them arrive at the same few items, here called *slots*, without ever having met. Into a
//! slot a member puts a sealed *record* of its address and its neighbours.
//!
//! Three parts decide when to *read*, which is to get all slots of one or a few minutes:
//!
//! | part | runs while the node | does |
//! |---|---|---|
//! | `bootstrap` | is alone | joins the peers in the records, and publishes if none answers |
//! | `publisher` | has neighbours | sees to it that each minute has records of this group |
//! | `merge` | has neighbours | joins groups that formed apart from this one |
//!
//! `merge` also sees the records of the other parts' reads. `read` picks the slot to write, and
//! `keys` derives the slots and seals the records.
//!
//! # Contract
//!
//! The inputs are the `handle_*` methods. All but [`Rendezvous::handle_timeout`] only take note,
//! and may bring [`Rendezvous::poll_timeout`] forward. So check that time after every input, call
//! `handle_timeout` if it has come, and then call [`Rendezvous::poll_output`] until it returns
//! `None`.
//!
//! Answer each get with any number of [`Rendezvous::handle_value`] and one
//! [`Rendezvous::handle_read`]. A get that is never answered times out. Every put must be answered
//! with [`Rendezvous::handle_put`], because no read starts until it is.
//!
//! - At most one read is under way, and none starts during a put.
//! - A record counts only if a holder of the secret signed it of itself, for this topic and minute.
//! - A node with neighbours joins no peer that it knows to be in its group.

mod bootstrap;
mod item;
mod keys;
mod merge;
mod publisher;
mod read;
mod record;
#[cfg(test)]
mod rendezvous_tests;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rand::{SeedableRng, rngs::StdRng};

pub use self::item::{RequestId, Slot, Value};
use self::{
    bootstrap::{Bootstrap, Step},
    keys::Keys,
    merge::Merge,
    publisher::Publisher,
    read::{Place, Purpose, Read, Turn},
    record::Record,
};
use super::dht_config::Config;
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

/// A read takes in one of these minutes in turn, beside the present one and the last, so that
/// clocks that are two minutes apart still meet. They count from the present minute.
const EXTRA_MINUTES: [i64; 4] = [-2, 1, 2, -3];
/// The longest time without a look at the group.
const MAX_SLEEP: Duration = Duration::from_secs(60);

/// What the driver is to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Output {
    /// Get this slot. Report each value, and then that the get has ended.
    Get(RequestId, Slot),
    /// Put this value into this slot, and report how that ended.
    Put(RequestId, Slot, Value),
    /// Ask to become this peer's neighbour.
    Join(PeerAddr),
}

/// One node's part in the rendezvous.
#[derive(Debug)]
pub struct Rendezvous {
    config: Config,
    keys: Keys,
    addr: PeerAddr,
    /// The bootstrap loop, which exists only while the node is alone.
    bootstrap: Option<Bootstrap>,
    publisher: Publisher,
    merge: Merge,
    /// The read that is under way.
    read: Option<Read>,
    /// The put that is under way.
    put: Option<RequestId>,
    /// The index in [`EXTRA_MINUTES`] whose turn is next.
    extra_minute: usize,
    last_id: u64,
    due: Instant,
    outputs: VecDeque<Output>,
    rng: StdRng,
}

impl Rendezvous {
    /// Equal seeds and inputs give equal outputs. The records' keys come from the seed, so outside
    /// a simulation it must be random.
    pub fn new(
        key: NodeKey,
        secret: ClusterSecret,
        addr: PeerAddr,
        config: Config,
        seed: [u8; 32],
        now: Instant,
    ) -> Self {
        Self {
            keys: Keys::new(key, secret, &config),
            addr,
            bootstrap: None,
            publisher: Publisher::new(&config, now),
            merge: Merge::new(&config, now),
            read: None,
            put: None,
            extra_minute: 0,
            last_id: 0,
            due: now,
            outputs: VecDeque::new(),
            rng: StdRng::from_seed(seed),
            config,
        }
    }

    /// Sets the address at which this node listens.
    pub fn handle_addr(&mut self, addr: PeerAddr, now: Instant) {
        self.addr = addr;
        self.due = now;
    }

    /// Notes that the neighbours have changed.
    pub fn handle_neighbors(&mut self, now: Instant) {
        self.due = now;
    }

    /// Notes a message that was broadcast in the group.
    pub fn handle_message(&mut self, message: &[u8], now: Instant) {
        self.merge.handle_message(message, now);
    }

    /// Takes a value that a get has brought.
    pub fn handle_value(&mut self, id: RequestId, value: Value, now: Instant) {
        // A value may come after its read has timed out.
        let Some(read) = &mut self.read else { return };
        let Some(record) = read.handle_value(id, value, &self.keys) else { return };

        // A node that is alone acts on each record as it comes, since a whole read can take
        // seconds.
        if let Some(bootstrap) = &mut self.bootstrap {
            bootstrap.add_candidates(record.peers().filter(|peer| peer.id() != self.addr.id()));
            self.due = now;
        }
    }

    /// Notes that a get will bring no more values.
    pub fn handle_read(&mut self, id: RequestId, now: Instant) {
        if let Some(read) = &mut self.read
            && read.end_get(id)
        {
            self.due = now;
        }
    }

    /// Notes that a put has ended, and whether the DHT answered it.
    pub fn handle_put(&mut self, id: RequestId, is_answered: bool, now: Instant) {
        if self.put == Some(id) {
            self.put = None;
            self.publisher.handle_put(is_answered, &self.config, now, &mut self.rng);
            self.due = now;
        }
    }

    /// Does what is due by `now`. `clock` is the Unix time.
    pub fn handle_timeout(&mut self, group: &impl Group, now: Instant, clock: Duration) {
        let minute = clock.as_secs() / 60;
        let neighbors = group.neighbors().len();
        if neighbors == 0 {
            self.start_bootstrap(minute, group, now);
        } else if self.bootstrap.is_some() {
            self.bootstrap = None;
            self.merge.handle_first_neighbor(&self.config, now);
        }

        // A read also ends at its deadline, and what has not come by then counts as absent.
        if let Some(read) = self.read.take_if(|read| read.is_over(now)) {
            self.finish_read(read, group, now);
        }

        if self.bootstrap.is_some() {
            self.step_bootstrap(group, now);
        } else {
            let me = self.addr.id();
            let peers = self.merge.poll_joins(me, group, &self.config, now, &mut self.rng);
            self.outputs.extend(peers.into_iter().map(Output::Join));
        }

        // This comes last, because the steps above may have started a put.
        if self.can_read()
            && let Some((purpose, offsets)) = self.poll_read(neighbors, now)
        {
            self.start_read(purpose, minute, &offsets, now);
        }
        self.due = self.next_due(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Instant {
        self.due
    }

    /// Returns the next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Starts the bootstrap loop, unless it runs already.
    fn start_bootstrap(&mut self, minute: u64, group: &impl Group, now: Instant) {
        if self.bootstrap.is_some() {
            return;
        }
        self.bootstrap = Some(Bootstrap::new(now));
        if self.config.publish_first {
            // A read that has got nothing shows every slot as free.
            let unread = Read::new(Purpose::Bootstrap, minute, &self.config, now);
            self.publish(&unread, group, now);
        }
    }

    fn step_bootstrap(&mut self, group: &impl Group, now: Instant) {
        while let Some(bootstrap) = &mut self.bootstrap
            && let Some(step) = bootstrap.poll_step(&self.config, now)
        {
            match step {
                Step::Join(peer) => self.outputs.push_back(Output::Join(peer)),
                Step::Publish(read) => {
                    self.publish(&read, group, now);
                }
            }
        }
    }

    /// Whether a read may start. One that overlapped a put would not tell whether that put has won.
    fn can_read(&self) -> bool {
        self.read.is_none() && self.put.is_none()
    }

    /// Asks the parts whether a read is due. Returns what it is for, and which minutes it takes in,
    /// counted from the present one.
    fn poll_read(&mut self, neighbors: usize, now: Instant) -> Option<(Purpose, Vec<i64>)> {
        let extra = EXTRA_MINUTES[self.extra_minute];
        if let Some(bootstrap) = &mut self.bootstrap {
            let offsets = match bootstrap.poll_read(now)? {
                Turn::First if self.config.start_further_back => vec![0, -1, -2],
                Turn::First => vec![0, -1],
                Turn::Later => vec![0, -1, extra],
            };
            return Some((Purpose::Bootstrap, offsets));
        }

        if let Some(turn) = self.publisher.poll_read(&self.config, now, &mut self.rng) {
            let offsets = match turn {
                // Nodes that started together with this one may be a minute behind or ahead.
                Turn::First => vec![0, -1, 1],
                Turn::Later => vec![0],
            };
            return Some((Purpose::Publish, offsets));
        }

        if self.merge.poll_read(neighbors, &self.config, now, &mut self.rng) {
            return Some((Purpose::Merge, vec![0, -1, extra]));
        }
        None
    }

    /// Gets every slot of the minutes at these `offsets` from the `present` one.
    fn start_read(&mut self, purpose: Purpose, present: u64, offsets: &[i64], now: Instant) {
        // An extra minute has had its turn once it is read, for whatever reason.
        if offsets.contains(&EXTRA_MINUTES[self.extra_minute]) {
            self.extra_minute = (self.extra_minute + 1) % EXTRA_MINUTES.len();
        }

        let mut read = Read::new(purpose, present, &self.config, now);
        for &offset in offsets {
            let Some(minute) = present.checked_add_signed(offset) else { continue };
            for number in 0..self.config.max_bootstrap_records {
                let id = self.new_id();
                read.add_get(id, Place { minute, number });
                self.outputs.push_back(Output::Get(id, self.keys.slot(minute, number)));
            }
        }
        self.read = Some(read);
    }

    /// Hands the result of a read to the part that asked for it, and its records to the merge
    /// checks.
    fn finish_read(&mut self, read: Read, group: &impl Group, now: Instant) {
        self.merge.handle_records(read.records(), now);
        match read.purpose {
            Purpose::Bootstrap => {
                // The loop is gone if the node has found a neighbour during the read.
                if let Some(bootstrap) = &mut self.bootstrap {
                    bootstrap.handle_read(read);
                }
            }
            Purpose::Publish => {
                let has_put = self.publish(&read, group, now);
                self.publisher.handle_read(has_put);
            }
            Purpose::Merge => {}
        }
    }

    /// Puts a record, unless `read` shows that its minute needs none. Returns whether it did.
    fn publish(&mut self, read: &Read, group: &impl Group, now: Instant) -> bool {
        let record = Record::new(
            self.keys.topic(),
            read.minute,
            &self.addr,
            group.neighbors(),
            self.merge.latest_hashes(now),
        );
        let record = record.shrink_until(Keys::fits);
        // Slots are compared with the address in the record, which has fewer sockets than the
        // node's own may have.
        let Some(target) = read.choose_slot(&record.addr, group, &mut self.rng) else {
            return false;
        };

        let id = self.new_id();
        // The record goes into the minute that was read, even if the next has begun, since nothing
        // is known of the next minute's slots.
        let slot = self.keys.slot(read.minute, target.number);
        let value = Value::new(target.seq, self.keys.seal(record, &mut self.rng));
        self.outputs.push_back(Output::Put(id, slot, value));
        self.put = Some(id);
        true
    }

    fn next_due(&self, now: Instant) -> Instant {
        let next_step = match &self.bootstrap {
            Some(bootstrap) => bootstrap.next_step(&self.config),
            None => self.merge.next_check(),
        };
        let read_deadline = self.read.as_ref().map(Read::deadline);
        let deadlines = [next_step, read_deadline, self.next_read()];
        deadlines.into_iter().flatten().fold(now + MAX_SLEEP, Instant::min)
    }

    fn next_read(&self) -> Option<Instant> {
        // A read that is due but cannot start must not count, or the driver would spin. The end of
        // the read or the put that is in its way brings the timeout forward.
        if !self.can_read() {
            return None;
        }
        match &self.bootstrap {
            Some(bootstrap) => bootstrap.next_read(),
            None => self.publisher.next_read().into_iter().chain(self.merge.next_read()).min(),
        }
    }

    fn new_id(&mut self) -> RequestId {
        self.last_id += 1;
        RequestId(self.last_id)
    }
}

/// Opens a sealed record as a member of the golden samples' cluster would, in their minute.
fn open_golden_slot(sealed: &[u8]) -> Rewritten {
    const GOLDEN_MINUTE: u64 = 30_000_000;

    let config = Config { topic: "golden".into(), ..Config::default() };
    let keys =
        Keys::new(NodeKey::from_bytes(&[1; 32]), ClusterSecret::from_bytes([7; 32]), &config);
    keys.open(GOLDEN_MINUTE, sealed).ok_or("it does not open")?;
    Ok(sealed.to_vec())
}
