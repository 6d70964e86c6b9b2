//! The announcer, as a pure state machine, which the driver and the simulator both run.
//!
//! # The algorithm
//!
//! This is an announce/listen protocol with *soft state*. Every node broadcasts a signed
//! announcement of its address and data at regular intervals. Every listener keeps the latest from
//! each peer in a directory, where it expires unless it is refreshed. Nothing is acknowledged or
//! sent again: the next announcement makes up for a lost one.
//!
//! - A node also announces when it gets its first neighbour, when its address or data change, and
//!   when it hears a newcomer, whose directory is still empty. `schedule` keeps the total rate
//!   bounded.
//! - The carrier is trusted with nothing. An announcement has its own signature, which also proves
//!   the secret, and its own place in its author's order, so that a replay changes nothing.
//! - A peer whose clock went back announces in an old epoch, and is ignored. A `reminder` tells it
//!   so.
//! - A peer whose entry expires may be alive in an overlay of its own. One node, whose id is the
//!   last before that peer's, keeps trying to join it.
//!
//! # Contract
//!
//! The inputs are the `handle_*` methods. After each, call [`Announcer::poll_output`] until it
//! returns `None`, and call [`Announcer::handle_timeout`] at the time of
//! [`Announcer::poll_timeout`]. Announcements only come out of `handle_timeout`, since the other
//! inputs just bring it forward.
//!
//! - An entry was signed by the key that it is about, and only a later announcement replaces it.
//! - Two announcements of this node are at least [`Config::min_interval`] apart.
//! - No decision depends on another node's clock.

mod announcement;
#[cfg(test)]
mod announcer_tests;
mod directory;
mod reminder;
mod schedule;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;

use self::{
    announcement::Announcement,
    directory::{Change, Directory, Rejection},
    reminder::{Reminder, Reminders},
    schedule::Schedule,
};
use crate::{
    Config, Counters, DataTooLarge, Entry, Event, MAX_DATA,
    identity::{ClusterScope, NodeKey, PeerId, Signable, Signed, cbor, internal::format::Format},
    transport::PeerAddr,
};

/// The topic on which a Dunlin cluster announces.
pub const TOPIC: &str = "dunlin/announce/1";
/// The most bytes in a message. The largest is a reminder, which holds an announcement.
pub(crate) const MAX_MESSAGE: usize = announcement::MAX_LEN + reminder::OVERHEAD;
/// The least time between two warnings of invalid announcements.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// Runs that move past the same epoch are spread over this many epochs after it.
const EPOCH_SPREAD: u64 = 65_536;

/// What the announcer reads from peers.
pub const FORMATS: &[Format] = &[
    Format::cbor::<Signed<Announcement>>(TOPIC),
    Format::cbor::<Announcement>(Announcement::KIND),
    Format::cbor::<Reminder>("reminder"),
];

/// What an [`Announcer`] asks its driver to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    /// Broadcast this announcement. It may replace an earlier one that has not gone out yet.
    Broadcast(Bytes),
    /// Broadcast this reminder. It must not replace an announcement.
    Remind(Bytes),
    /// Tell the application of this change in the directory.
    Event(Event),
    /// Join this peer if it is alive. It is no longer heard, so it may be in an overlay of its own.
    Seek(PeerAddr),
    /// Warn that an announcement was dropped for this reason.
    Warn(String),
    /// Count it against this peer that it announces far too often.
    Flood(PeerId),
}

/// Announces this node, and keeps the others' announcements in a directory.
#[derive(Debug)]
pub struct Announcer {
    key: NodeKey,
    cluster: ClusterScope,
    is_announcing: bool,
    /// What this node announces, with the counter and the times of its last announcement.
    own: Announcement,
    schedule: Schedule,
    directory: Directory,
    reminders: Reminders,
    /// The expired peer that this node looks for, until it is heard again.
    sought: Option<PeerAddr>,
    last_warning: Option<Instant>,
    counters: Counters,
    outputs: VecDeque<Output>,
}

impl Announcer {
    /// Starts with an empty directory. The first announcement is due at once.
    pub fn new(
        key: NodeKey,
        cluster: ClusterScope,
        addr: PeerAddr,
        epoch: u64,
        config: Config,
        now: Instant,
    ) -> Self {
        let own = Announcement {
            node_id: config.node_id.unwrap_or(default_node_id(key.id())),
            addr,
            time_us: 0,
            epoch,
            counter: 0,
            interval_ms: 0,
            data: BTreeMap::new(),
        };
        Self {
            schedule: Schedule::new(key.id(), &config, now),
            key,
            cluster,
            is_announcing: config.announce,
            own,
            directory: Directory::new(config.max_entries),
            reminders: Reminders::default(),
            sought: None,
            last_warning: None,
            counters: Counters::default(),
            outputs: VecDeque::new(),
        }
    }

    /// Notes that this node, which was alone, has a neighbour.
    pub fn handle_joined(&mut self, now: Instant) {
        self.schedule.announce_soon(now);
    }

    /// Sets the address at which this node listens.
    pub(crate) fn handle_addr(&mut self, addr: PeerAddr, now: Instant) {
        if self.own.addr != addr {
            self.own.addr = addr;
            self.schedule.announce_soon(now);
        }
    }

    /// Sets one piece of application data. If the whole would be too large, nothing changes.
    pub fn handle_data(
        &mut self,
        key: &str,
        value: Bytes,
        now: Instant,
    ) -> Result<(), DataTooLarge> {
        // The change is made on a copy, so that a value that is too large leaves no trace.
        let mut data = self.own.data.clone();
        data.insert(key.to_owned(), value);
        let bytes: usize = data.iter().map(|(key, value)| key.len() + value.len()).sum();
        if bytes > MAX_DATA {
            return Err(DataTooLarge);
        }

        if self.own.data != data {
            self.own.data = data;
            self.schedule.announce_soon(now);
        }
        Ok(())
    }

    /// Takes a message that was broadcast on [`TOPIC`].
    pub fn handle_message(&mut self, bytes: &[u8], now: Instant) {
        // The two kinds of message have no tag, and are told apart by their fields.
        if let Ok(reminder) = cbor::decode::<Reminder>(bytes) {
            return self.on_reminder(&reminder.latest, now);
        }
        match Announcement::open(bytes, &self.cluster) {
            // A carrier may hand back this node's own announcements, which say nothing new.
            Ok(announcement) if announcement.author() == self.key.id() => {}
            Ok(announcement) => self.on_announcement(announcement, bytes, now),
            Err(reason) => self.on_invalid(reason, now),
        }
    }

    /// Does what is due by `now`. `time_us` is the Unix time in microseconds.
    pub fn handle_timeout(&mut self, now: Instant, time_us: u64) {
        let is_due = self.schedule.due() <= now;

        // A sought peer is tried again once in each interval, until it is back in the directory.
        if self.sought.as_ref().is_some_and(|peer| self.directory.get(peer.id()).is_some()) {
            self.sought = None;
        }
        if is_due && let Some(peer) = &self.sought {
            self.outputs.push_back(Output::Seek(peer.clone()));
        }

        self.expire_entries(now);
        self.remind_if_due(now, time_us);

        if !is_due {
            return;
        }
        if self.is_announcing {
            self.announce(now, time_us);
        } else {
            self.schedule.skip(self.directory.len(), now);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Instant {
        let others = [self.directory.poll_timeout(), self.reminders.poll_timeout()];
        others.into_iter().flatten().fold(self.schedule.due(), Instant::min)
    }

    /// Returns the next thing for the driver to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The directory, in the order of ids.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.directory.entries()
    }

    pub(crate) fn entry(&self, peer: PeerId) -> Option<&Entry> {
        self.directory.get(peer)
    }

    /// The name, the size and the bound of each table.
    pub fn tables(&self) -> [(&'static str, usize, usize); 1] {
        [self.directory.table()]
    }

    pub(crate) fn is_announcing(&self) -> bool {
        self.is_announcing
    }

    pub(crate) fn counters(&self) -> Counters {
        self.counters
    }

    fn announce(&mut self, now: Instant, time_us: u64) {
        let interval = self.schedule.on_announced(self.directory.len(), now);
        // The counter orders this run's announcements. It also makes their bytes differ, so that no
        // carrier drops one as a repeat.
        self.own.counter += 1;
        self.own.time_us = time_us;
        self.own.interval_ms = interval.as_millis().try_into().unwrap_or(u32::MAX);

        let signed = Signed::new(self.own.clone(), &self.key, &self.cluster);
        self.outputs.push_back(Output::Broadcast(cbor::encode(&signed).into()));
        self.counters.announcements_sent += 1;
    }

    /// Takes another node's authentic announcement, of which `signed` are the bytes.
    fn on_announcement(&mut self, announcement: Announcement, signed: &[u8], now: Instant) {
        let peer = announcement.author();
        let (change, entry) = match self.directory.insert(announcement, signed, now) {
            Ok(accepted) => accepted,
            Err(rejection) => return self.on_rejected(peer, rejection, now),
        };

        self.counters.announcements_received += 1;
        if change == Change::New {
            self.counters.peers_discovered += 1;
        }
        // Most announcements only keep an entry alive, and are not worth an event.
        if change != Change::Refreshed {
            self.outputs.push_back(Output::Event(Event::Changed(entry)));
        }
        // A peer that has just come or restarted may know of nobody, so every member answers it.
        if matches!(change, Change::New | Change::Restarted) {
            self.schedule.answer_newcomer(self.directory.len(), now);
        }
    }

    fn on_rejected(&mut self, peer: PeerId, rejection: Rejection, now: Instant) {
        match rejection {
            Rejection::EarlierEpoch => {
                // This is either a replay, or a new run whose clock went back and which needs help.
                self.counters.replayed_messages += 1;
                self.reminders.plan(peer, self.schedule.offset(self.directory.len()), now);
            }
            Rejection::NotNewer | Rejection::NoRoom => self.counters.replayed_messages += 1,
            Rejection::OverRate { is_violation } => {
                self.counters.throttled_messages += 1;
                if is_violation {
                    self.outputs.push_back(Output::Flood(peer));
                }
            }
        }
    }

    /// Takes a reminder, which holds the `latest` announcement that its sender has of some node.
    fn on_reminder(&mut self, latest: &[u8], now: Instant) {
        // The reminder itself is not signed, so only the announcement in it is believed.
        let latest = match Announcement::open(latest, &self.cluster) {
            Ok(latest) => latest,
            Err(reason) => return self.on_invalid(reason, now),
        };

        if latest.author() != self.key.id() {
            // Another member was first to remind that peer, so this one need not.
            self.reminders.cancel(latest.author());
        } else if latest.epoch > self.own.epoch {
            // Several runs may learn of the same epoch, and must not all move to the same next one.
            // The low bits of the epoch that each started in set them apart.
            self.own.epoch = latest.epoch.saturating_add(1 + self.own.epoch % EPOCH_SPREAD);
            self.schedule.announce_soon(now);
        }
    }

    fn on_invalid(&mut self, reason: String, now: Instant) {
        self.counters.invalid_messages += 1;
        // Anybody in the swarm can send these, and must not be able to fill the log.
        if self.last_warning.is_none_or(|last| last + WARNING_INTERVAL <= now) {
            self.last_warning = Some(now);
            self.outputs.push_back(Output::Warn(reason));
        }
    }

    fn expire_entries(&mut self, now: Instant) {
        while let Some(Entry { addr, .. }) = self.directory.pop_expired(now) {
            self.outputs.push_back(Output::Event(Event::Expired(addr.id())));
            // Every member sees the entry expire, and one is enough to look for the peer.
            if self.directory.is_predecessor(self.key.id(), addr.id()) {
                self.sought = Some(addr.clone());
                self.outputs.push_back(Output::Seek(addr));
            }
        }
    }

    fn remind_if_due(&mut self, now: Instant, time_us: u64) {
        if let Some(peer) = self.reminders.take_due(now)
            && let Some(latest) = self.directory.signed(peer)
        {
            let reminder = Reminder { by: self.key.id(), time_us, latest };
            self.outputs.push_back(Output::Remind(cbor::encode(&reminder).into()));
        }
    }
}

/// The first 8 bytes of the peer id, big-endian.
fn default_node_id(peer: PeerId) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|index| peer.as_bytes()[index]))
}
