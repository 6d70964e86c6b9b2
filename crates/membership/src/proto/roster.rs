//! The member list: SWIM's states and incarnations, spread over the overlay.
//!
//! Changes are flooded to the neighbours in batches, and digests repair what a flood missed.

use std::{cmp::Ordering, collections::BTreeMap, time::Instant};

use rand::{RngExt, seq::IteratorRandom};

use super::{
    Io, Local, Output,
    table::{BUCKETS, Entry, Table},
    wire::{Claim, Record, RosterMessage as Message},
};
use crate::{
    Event, Member, MemberState, RosterConfig,
    identity::{PeerId, Signed},
    transport::{PeerAddr, Refusal},
};

/// A message of claims is closed once it passes this size.
const BATCH_BYTES: usize = 32 << 10;
/// What a claim takes beside its record: the author, the signature and the field names.
const CLAIM_OVERHEAD: usize = 160;
/// The most claims in the answer to one digest. A longer list arrives over several rounds.
const MAX_ANSWER: usize = 2048;

type Neighbors = BTreeMap<PeerId, PeerAddr>;

#[derive(Debug)]
pub(super) struct Roster {
    local: Local,
    config: RosterConfig,
    table: Table,
    /// The members whose change is yet to be passed on, and who told us of it.
    news: BTreeMap<PeerId, Option<PeerId>>,
    next_gossip: Instant,
    next_sync: Instant,
}

impl Roster {
    pub(super) fn new(local: Local, config: RosterConfig, now: Instant) -> Self {
        let mut table = Table::new();
        table.insert(Entry {
            record: sign(&local, false),
            state: MemberState::Alive,
            deadline: None,
        });
        let next_sync = now + config.sync_interval;
        Self { local, config, table, news: BTreeMap::new(), next_gossip: now, next_sync }
    }

    pub(super) fn members(&self) -> impl Iterator<Item = Member> {
        self.table.iter().map(Entry::member)
    }

    pub(super) fn member(&self, id: PeerId) -> Option<Member> {
        self.table.get(id).map(Entry::member)
    }

    pub(super) fn set_addr(&mut self, addr: PeerAddr, now: Instant, io: &mut Io) {
        if self.local.addr != addr {
            self.local.addr = addr;
            self.reincarnate(self.local.incarnation, MemberState::Alive, now, io);
        }
    }

    pub(super) fn leave(&mut self, neighbors: &Neighbors, now: Instant, io: &mut Io) {
        self.reincarnate(self.local.incarnation, MemberState::Left, now, io);
        self.gossip(neighbors, io);
    }

    /// This node lost touch with `peer`.
    pub(super) fn suspect(&mut self, peer: PeerId, now: Instant, io: &mut Io) {
        if let Some(entry) = self.table.get(peer).filter(|entry| entry.state == MemberState::Alive)
        {
            self.set(entry.record.clone(), MemberState::Suspect, now, io);
            self.news.insert(peer, None);
        }
    }

    pub(super) fn send_digest(&self, to: &PeerAddr, io: &mut Io) {
        io.send(to, Message::Digest(self.table.digests().to_vec()));
    }

    pub(super) fn handle(&mut self, from: PeerId, message: Message, now: Instant, io: &mut Io) {
        let result = match message {
            Message::Claims(claims) => {
                claims.into_iter().try_for_each(|claim| self.on_claim(from, claim, now, io))
            }
            Message::Digest(theirs) => self.on_digest(from, &theirs, io),
        };
        io.outputs.extend(result.err().map(|refusal| Output::Refuse(from, refusal)));
    }

    /// Returns a dead member to try again, if it is time to.
    pub(super) fn handle_timeout(
        &mut self,
        neighbors: &Neighbors,
        now: Instant,
        io: &mut Io,
    ) -> Option<PeerAddr> {
        while let Some((record, state)) = self.first_expired(now) {
            match state {
                MemberState::Suspect => self.set(record, MemberState::Dead, now, io),
                _ => self.forget(record.author(), io),
            }
        }
        if !self.news.is_empty() && self.next_gossip <= now {
            self.next_gossip = now + self.config.gossip_interval;
            self.gossip(neighbors, io);
        }
        if now < self.next_sync {
            return None;
        }
        self.next_sync = now + self.config.sync_interval;
        if let Some(neighbor) = neighbors.values().choose(&mut io.rng) {
            self.send_digest(neighbor, io);
        }
        self.pick_dead(io)
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        let expiry = self.table.by_deadline().next().and_then(|entry| entry.deadline);
        let gossip = (!self.news.is_empty()).then_some(self.next_gossip);
        expiry.into_iter().chain(gossip).fold(self.next_sync, Instant::min)
    }

    fn on_claim(
        &mut self,
        from: PeerId,
        claim: Claim,
        now: Instant,
        io: &mut Io,
    ) -> Result<(), Refusal> {
        let (id, record) = (claim.record.author(), claim.record);
        let state = match (record.peek().left, claim.suspect) {
            (true, _) => MemberState::Left,
            (false, true) => MemberState::Suspect,
            (false, false) => MemberState::Alive,
        };
        let is_news = match self.table.get(id) {
            Some(known) => match rank(&record).cmp(&rank(&known.record)) {
                Ordering::Greater => true,
                Ordering::Equal => {
                    state == MemberState::Suspect && known.state == MemberState::Alive
                }
                Ordering::Less => false,
            },
            // Learning of the departed from hearsay would pass them around for ever.
            None => state == MemberState::Alive,
        };
        if !is_news {
            return Ok(());
        }
        let Record { incarnation, addr, .. } =
            record.verify(&self.local.cluster).or(Err(Refusal::Forged))?;
        if addr.id() != id || record.body_len() > Record::MAX_LEN {
            return Err(Refusal::Malformed);
        }
        if id == self.local.addr.id() {
            // A suspicion, or a record from an earlier run whose clock was ahead.
            self.reincarnate(*incarnation, MemberState::Alive, now, io);
        } else if self.table.get(id).is_some() || self.make_room(io) {
            self.set(record, state, now, io);
            self.news.insert(id, Some(from));
        }
        Ok(())
    }

    fn on_digest(&self, from: PeerId, theirs: &[u64], io: &mut Io) -> Result<(), Refusal> {
        let theirs: &[u64; BUCKETS] = theirs.try_into().or(Err(Refusal::Malformed))?;
        let start = io.rng.random_range(0..BUCKETS);
        let differing =
            (start..BUCKETS).chain(0..start).filter(|&b| theirs[b] != self.table.digests()[b]);
        let entries = differing.flat_map(|bucket| self.table.bucket(bucket));
        send_claims(&from.into(), entries.take(MAX_ANSWER), io);
        Ok(())
    }

    fn gossip(&mut self, neighbors: &Neighbors, io: &mut Io) {
        let news = std::mem::take(&mut self.news);
        for neighbor in neighbors.values() {
            let unheard = news.iter().filter(|(_, source)| **source != Some(neighbor.id()));
            send_claims(neighbor, unheard.filter_map(|(id, _)| self.table.get(*id)), io);
        }
    }

    /// Signs a record of our own that outranks incarnation `past`.
    fn reincarnate(&mut self, past: u64, state: MemberState, now: Instant, io: &mut Io) {
        self.local.incarnation = past.saturating_add(1);
        self.set(sign(&self.local, state == MemberState::Left), state, now, io);
        self.news.insert(self.local.addr.id(), None);
    }

    fn set(&mut self, record: Signed<Record>, state: MemberState, now: Instant, io: &mut Io) {
        let time_in_state = match state {
            MemberState::Alive => None,
            MemberState::Suspect => Some(self.config.suspicion_timeout),
            MemberState::Dead => Some(self.config.forget_dead_after),
            MemberState::Left => Some(self.config.forget_left_after),
        };
        let entry = Entry { record, state, deadline: time_in_state.map(|time| now + time) };
        let member = entry.member();
        if self.table.insert(entry).is_none_or(|old| old.member() != member) {
            io.emit(Event::MemberChanged(member));
        }
    }

    fn first_expired(&self, now: Instant) -> Option<(Signed<Record>, MemberState)> {
        let first = self.table.by_deadline().next().filter(|entry| entry.deadline <= Some(now));
        first.map(|entry| (entry.record.clone(), entry.state))
    }

    fn forget(&mut self, id: PeerId, io: &mut Io) {
        self.table.remove(id);
        self.news.remove(&id);
        io.emit(Event::MemberForgotten(id));
    }

    fn make_room(&mut self, io: &mut Io) -> bool {
        if self.table.len() < self.config.max_members {
            return true;
        }
        let departed = self.table.by_deadline().find(|entry| !entry.state.is_living());
        departed.map(|entry| entry.record.author()).map(|id| self.forget(id, io)).is_some()
    }

    /// The odds are such that the cluster as a whole tries each dead member about once a round.
    fn pick_dead(&self, io: &mut Io) -> Option<PeerAddr> {
        let in_state = |state| self.table.by_deadline().filter(move |entry| entry.state == state);
        let dead = in_state(MemberState::Dead).count();
        let living = self.table.len() - dead - in_state(MemberState::Left).count();
        let pick = io.rng.random_range(0..living.max(dead).max(1));
        in_state(MemberState::Dead).nth(pick).map(|entry| entry.record.peek().addr.clone())
    }
}

fn sign(local: &Local, left: bool) -> Signed<Record> {
    let Local { key, cluster, addr, profile, incarnation } = local;
    let (incarnation, addr, profile) = (*incarnation, addr.clone(), profile.clone());
    Signed::new(Record { incarnation, addr, profile, left }, key, cluster)
}

/// Of two records the higher wins. A node restored from a backup can sign two of one incarnation,
/// and the signature makes everyone choose the same.
fn rank(record: &Signed<Record>) -> (u64, &[u8; 64]) {
    (record.peek().incarnation, record.signature())
}

fn send_claims<'a>(to: &PeerAddr, entries: impl Iterator<Item = &'a Entry>, io: &mut Io) {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    let mut entries = entries.peekable();
    while let Some(entry) = entries.next() {
        bytes += entry.record.body_len() + CLAIM_OVERHEAD;
        batch.push(entry.claim());
        if bytes >= BATCH_BYTES || entries.peek().is_none() {
            io.send(to, Message::Claims(std::mem::take(&mut batch)));
            bytes = 0;
        }
    }
}
