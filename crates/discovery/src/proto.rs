//! The announcer, as a pure state machine.
//!
//! It trusts its carrier with nothing: an announcement has its own signature, which also proves the
//! secret, and its own place in its author's order.

mod directory;
mod reminder;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::{
    directory::{Directory, Novelty},
    reminder::{Reminder, Reminders},
};
use crate::{
    Config, Counters, DataTooLarge, Entry, Event, MAX_DATA,
    identity::{ClusterScope, NodeKey, PeerId, Signable, Signed, cbor, internal::format::Format},
    transport::PeerAddr,
};

/// Where a Dunlin cluster announces.
pub const TOPIC: &str = "dunlin/announce/1";
/// The least time between two warnings of invalid announcements.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// No announcement encodes to more.
const MAX_LEN: usize = 3584;
/// No reminder does, which holds an announcement.
pub(crate) const MAX_MESSAGE: usize = MAX_LEN + 128;

/// What the announcer reads from peers.
pub const FORMATS: &[Format] = &[
    Format::cbor::<Signed<Announcement>>(TOPIC),
    Format::cbor::<Announcement>(Announcement::KIND),
    Format::cbor::<Reminder>("reminder"),
];

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Announcement {
    node_id: u64,
    addr: PeerAddr,
    time_us: u64,
    epoch: u64,
    counter: u64,
    /// When to expect the next one at the latest.
    interval_ms: u32,
    data: BTreeMap<String, Bytes>,
}

impl Signable for Announcement {
    const KIND: &str = "dunlin/announcement/1";
}

/// What an [`Announcer`] asks its driver to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    /// Broadcast this announcement.
    Broadcast(Bytes),
    /// Broadcast this too, and not in place of an announcement.
    Remind(Bytes),
    /// Tell the application of this change in the directory.
    Event(Event),
    /// Join this peer if it is alive. It is no longer heard, so it may be in an overlay of its own.
    Seek(PeerAddr),
    /// An announcement was dropped for this reason.
    Warn(String),
    /// This peer announces far too often.
    Flood(PeerId),
}

/// Announces this node, and keeps the others' announcements in a directory.
#[derive(Debug)]
pub struct Announcer {
    key: NodeKey,
    cluster: ClusterScope,
    config: Config,
    own: Announcement,
    last_sent: Option<Instant>,
    due: Instant,
    /// Whether the next announcement is one that all members make at about the same time.
    is_in_step: bool,
    last_warned: Option<Instant>,
    directory: Directory,
    reminders: Reminders,
    /// The peer that it is this node's turn to look for, until it is heard again.
    sought: Option<PeerAddr>,
    counters: Counters,
    outputs: VecDeque<Output>,
}

impl Announcer {
    /// Starts with an empty directory.
    pub fn new(
        key: NodeKey,
        cluster: ClusterScope,
        addr: PeerAddr,
        epoch: u64,
        config: Config,
        now: Instant,
    ) -> Self {
        let id = key.id();
        let node_id =
            config.node_id.unwrap_or(u64::from_be_bytes(std::array::from_fn(|i| id.as_bytes()[i])));
        let data = BTreeMap::new();
        Self {
            key,
            cluster,
            own: Announcement {
                node_id,
                addr,
                time_us: 0,
                epoch,
                counter: 0,
                interval_ms: 0,
                data,
            },
            last_sent: None,
            due: now,
            is_in_step: false,
            last_warned: None,
            directory: Directory::new(config.max_entries),
            reminders: Reminders::default(),
            sought: None,
            counters: Counters::default(),
            outputs: VecDeque::new(),
            config,
        }
    }

    /// This node was alone and now has a neighbour.
    pub fn handle_joined(&mut self, now: Instant) {
        self.announce_by(now, self.config.min_interval);
    }

    pub(crate) fn handle_addr(&mut self, addr: PeerAddr, now: Instant) {
        if std::mem::replace(&mut self.own.addr, addr) != self.own.addr {
            self.announce_by(now, self.config.min_interval);
        }
    }

    /// Sets one piece of application data.
    pub fn handle_data(
        &mut self,
        key: &str,
        value: Bytes,
        now: Instant,
    ) -> Result<(), DataTooLarge> {
        let mut data = self.own.data.clone();
        data.insert(key.to_owned(), value);
        if data.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() > MAX_DATA {
            return Err(DataTooLarge);
        }
        if std::mem::replace(&mut self.own.data, data) != self.own.data {
            self.announce_by(now, self.config.min_interval);
        }
        Ok(())
    }

    /// Takes a message that was broadcast on [`TOPIC`].
    pub fn handle_message(&mut self, bytes: &[u8], now: Instant) {
        if let Ok(reminder) = cbor::decode::<Reminder>(bytes) {
            return self.on_reminder(&reminder.latest, now);
        }
        let announcement = match self.open(bytes) {
            Ok(announcement) if announcement.addr.id() == self.key.id() => return,
            Ok(announcement) => announcement,
            Err(reason) => return self.on_invalid(reason, now),
        };
        let (novelty, entry) = self.directory.insert(announcement, bytes, now);
        self.counters.replayed_messages += u64::from(novelty <= Novelty::Ignored);
        if novelty == Novelty::Outdated {
            return self.reminders.plan(entry.addr.id(), self.round().mul_f64(self.phase()), now);
        } else if let Novelty::Throttled(is_violation) = novelty {
            self.counters.throttled_messages += 1;
            return self.outputs.extend(is_violation.then_some(Output::Flood(entry.addr.id())));
        }
        self.counters.announcements_received += u64::from(novelty != Novelty::Ignored);
        self.counters.peers_discovered += u64::from(novelty == Novelty::New);
        if novelty >= Novelty::Changed {
            self.outputs.push_back(Output::Event(Event::Changed(entry)));
        }
        if novelty >= Novelty::Restarted {
            // Every member answers, each at its own point in the round.
            self.is_in_step = true;
            self.announce_by(now + self.round().mul_f64(self.phase()), self.round());
        }
    }

    /// `time_us` is the Unix time in microseconds.
    pub fn handle_timeout(&mut self, now: Instant, time_us: u64) {
        self.sought.take_if(|peer| self.directory.get(peer.id()).is_some());
        if self.due <= now {
            self.outputs.extend(self.sought.clone().map(Output::Seek));
        }
        while let Some(Entry { addr, .. }) = self.directory.pop_expired(now) {
            self.outputs.push_back(Output::Event(Event::Expired(addr.id())));
            // Every member sees it expire, and one is enough to look for it.
            if self.directory.are_adjacent(self.key.id(), addr.id()) {
                self.outputs.push_back(Output::Seek(self.sought.insert(addr).clone()));
            }
        }
        if let Some(latest) =
            self.reminders.take_due(now).and_then(|peer| self.directory.signed(peer))
        {
            let reminder = Reminder { by: self.key.id(), time_us, latest };
            self.outputs.push_back(Output::Remind(cbor::encode(&reminder).into()));
        }
        if self.due <= now && !self.config.announce {
            self.due = now + self.config.interval.max(self.round());
        } else if self.due <= now {
            let idle_round =
                Duration::from_secs(self.directory.len() as u64) / self.config.idle_rate;
            let interval = self.config.interval.max(idle_round).max(self.round());
            self.own.counter += 1;
            self.own.time_us = time_us;
            self.own.interval_ms = interval.as_millis().try_into().unwrap_or(u32::MAX);
            let signed = Signed::new(self.own.clone(), &self.key, &self.cluster);
            self.outputs.push_back(Output::Broadcast(cbor::encode(&signed).into()));
            self.counters.announcements_sent += 1;
            // Announcements that cross on the way are each sent over more links than they need.
            let early = if std::mem::take(&mut self.is_in_step) { 1.0 - self.phase() } else { 0.0 };
            let due = now + interval - (interval - self.round()).mul_f64(early);
            (self.last_sent, self.due) = (Some(now), due);
        }
    }

    /// When the next timer is due.
    pub fn poll_timeout(&self) -> Instant {
        let others = [self.directory.poll_timeout(), self.reminders.poll_timeout()];
        others.into_iter().flatten().fold(self.due, Instant::min)
    }

    /// The next thing for the driver to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub(crate) fn directory(&self) -> &Directory {
        &self.directory
    }

    /// The directory, in the order of ids.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.directory.entries()
    }

    /// The name, the size and the bound of each table.
    pub fn tables(&self) -> [(&'static str, usize, usize); 1] {
        [("directory", self.directory.remembered(), self.config.max_entries)]
    }

    pub(crate) fn is_announcing(&self) -> bool {
        self.config.announce
    }

    pub(crate) fn counters(&self) -> Counters {
        self.counters
    }

    /// This node's own point in a period, from 0 to 1.
    fn phase(&self) -> f64 {
        let [high, low, ..] = *self.key.id().as_bytes();
        f64::from(u16::from_be_bytes([high, low])) / 65_536.0
    }

    /// The time in which every member can announce once, at the highest rate allowed.
    fn round(&self) -> Duration {
        let round = Duration::from_secs(self.directory.len() as u64) / self.config.max_rate;
        round.max(self.config.min_interval)
    }

    /// Brings the next announcement forward to `wanted`, but no nearer than `pause` to the last.
    fn announce_by(&mut self, wanted: Instant, pause: Duration) {
        self.due = self.due.min(self.last_sent.map_or(wanted, |last| wanted.max(last + pause)));
    }

    fn open(&self, bytes: &[u8]) -> Result<Announcement, String> {
        if bytes.len() > MAX_LEN {
            return Err("it is too large".into());
        }
        let signed: Signed<Announcement> = cbor::decode(bytes).map_err(|e| e.to_string())?;
        let announcement = signed.verify(&self.cluster).map_err(|e| e.to_string())?;
        if announcement.addr.id() != signed.author() {
            return Err(format!("{} gives an address for another key", signed.author().short()));
        }
        Ok(announcement.clone())
    }

    fn on_reminder(&mut self, latest: &[u8], now: Instant) {
        match self.open(latest) {
            Ok(latest) if latest.addr.id() != self.key.id() => {
                self.reminders.cancel(latest.addr.id())
            }
            Ok(latest) if latest.epoch > self.own.epoch => {
                // Runs that all start by learning one epoch must not all move to the same.
                self.own.epoch = latest.epoch.saturating_add(1 + self.own.epoch % 65_536);
                self.announce_by(now, self.config.min_interval);
            }
            Ok(_) => {}
            Err(reason) => self.on_invalid(reason, now),
        }
    }

    fn on_invalid(&mut self, reason: String, now: Instant) {
        self.counters.invalid_messages += 1;
        if self.last_warned.is_none_or(|last| last + WARNING_INTERVAL <= now) {
            self.last_warned = Some(now);
            self.outputs.push_back(Output::Warn(reason));
        }
    }
}

impl From<Announcement> for Entry {
    fn from(Announcement { addr, node_id, time_us, data, .. }: Announcement) -> Self {
        Self { addr, node_id, time_us, data }
    }
}
