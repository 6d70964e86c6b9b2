//! The member list: SWIM's states and incarnations, spread over the overlay.
//!
//! Changes are flooded to the neighbours in batches, and digests repair what a flood missed.

use std::{cmp::Ordering, collections::BTreeMap, time::Instant};

use rand::{RngExt, seq::IteratorRandom};

use super::{
    Io, Local, Output,
    suspicion::Suspicion,
    table::{BUCKETS, Entry, Table},
    wire::{Accusation, Claim, Record, RosterMessage as Message},
};
use crate::{
    Conduct, Event, Member, MemberState, RosterConfig,
    allowance::Allowance,
    identity::{PeerId, Signed, internal::SignedExt},
    transport::{PeerAddr, Refusal},
};

/// A message of claims is closed once it passes this size.
const BATCH_BYTES: usize = 32 << 10;
/// What a claim takes beside its record: the author, the signature and the field names.
const CLAIM_OVERHEAD: usize = 160;
/// The most claims in the answer to one digest. A longer list arrives over several rounds.
const MAX_ANSWER: usize = 2048;
/// How many new members one neighbour may bring at once, and a second after that. It is room for the
/// answers to all digests, which also repair what was over it.
const RECORDS: (u32, u32) = (2 * MAX_ANSWER as u32, 500);

type Neighbors = BTreeMap<PeerId, PeerAddr>;

#[derive(Debug)]
pub(super) struct Roster {
    local: Local,
    config: RosterConfig,
    table: Table,
    /// The members whose change is yet to be passed on, and who told us of it.
    news: BTreeMap<PeerId, Option<PeerId>>,
    next_gossip: Instant,
    /// Of each neighbour. All other peers share the one under `None`.
    allowances: BTreeMap<Option<PeerId>, Allowance>,
    next_sync: Instant,
    /// No suspect is called dead before this.
    grace: Instant,
}

impl Roster {
    pub(super) fn new(local: Local, config: RosterConfig, now: Instant) -> Self {
        let mut table = Table::new();
        table.insert(Entry {
            record: sign(&local, false),
            state: MemberState::Alive,
            deadline: None,
            suspicion: None,
        });
        let next_sync = now + config.sync_interval;
        Self {
            local,
            config,
            table,
            news: BTreeMap::new(),
            allowances: BTreeMap::new(),
            next_gossip: now,
            next_sync,
            grace: now,
        }
    }

    pub(super) fn members(&self) -> impl Iterator<Item = Member> {
        self.table.iter().map(Entry::member)
    }

    pub(super) fn member(&self, id: PeerId) -> Option<Member> {
        self.table.get(id).map(Entry::member)
    }

    pub(super) fn table(&self) -> (&'static str, usize, usize) {
        ("member list", self.table.len(), self.config.max_members)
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

    /// The other members that are alive, from the id that follows ours.
    pub(super) fn alive_after_us(&self) -> impl Iterator<Item = &PeerAddr> {
        let alive =
            self.table.after(self.local.addr.id()).filter(|e| e.state == MemberState::Alive);
        alive.map(|entry| &entry.record.peek().addr)
    }

    pub(super) fn incarnation(&self) -> u64 {
        self.local.incarnation
    }

    /// This node was held up, and a refutation may be waiting to be read.
    pub(super) fn postpone(&mut self, until: Instant) {
        self.grace = until;
    }

    /// A probe of `peer` failed. The suspect is told directly, which is its best chance to refute.
    pub(super) fn accuse(&mut self, peer: PeerId, now: Instant, io: &mut Io) {
        let Some(entry) = self.table.get(peer).filter(|entry| entry.state.is_living()) else {
            return;
        };
        let (record, Local { key, cluster, .. }) = (entry.record.clone(), &self.local);
        let accusation = Signed::new(Accusation::of(&record), key, cluster);
        if entry.state == MemberState::Alive {
            self.set(record.clone(), MemberState::Suspect, now, io);
        }
        self.confirm(accusation, None);
        send_claims(&record.peek().addr, self.table.get(peer).into_iter(), io);
    }

    pub(super) fn set_neighbor(&mut self, peer: PeerId, is_neighbor: bool) {
        match is_neighbor {
            true => self.allowances.insert(Some(peer), Allowance::new(RECORDS.0, RECORDS.1)),
            false => self.allowances.remove(&Some(peer)),
        };
    }

    pub(super) fn send_digest(&self, to: &PeerAddr, io: &mut Io) {
        io.send(to, Message::Digest(self.table.digests().to_vec()));
    }

    pub(super) fn handle(&mut self, from: PeerId, message: Message, now: Instant, io: &mut Io) {
        let result = match message {
            Message::Claims(claims) => {
                claims.into_iter().try_for_each(|Claim { record, suspect, accusations }| {
                    self.on_claim(from, record, suspect, now, io)?;
                    accusations
                        .into_iter()
                        .try_for_each(|accusation| self.on_accusation(from, accusation))
                })
            }
            Message::Digest(theirs) => self.on_digest(from, &theirs, io),
        };
        io.outputs.extend(result.err().map(|refusal| Output::Refuse(from, refusal)));
    }

    pub(super) fn is_sync_due(&self, now: Instant) -> bool {
        self.next_sync <= now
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
        if !self.is_sync_due(now) {
            return None;
        }
        self.next_sync = now + self.config.sync_interval;
        self.review_suspects(now, io);
        if let Some(neighbor) = neighbors.values().choose(&mut io.rng) {
            self.send_digest(neighbor, io);
        }
        self.pick_dead(io)
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        let expiry =
            self.table.by_deadline().next().and_then(|entry| Some(entry.deadline?.max(self.grace)));
        let gossip = (!self.news.is_empty()).then_some(self.next_gossip);
        expiry.into_iter().chain(gossip).fold(self.next_sync, Instant::min)
    }

    fn on_claim(
        &mut self,
        from: PeerId,
        record: Signed<Record>,
        suspect: bool,
        now: Instant,
        io: &mut Io,
    ) -> Result<(), Refusal> {
        let id = record.author();
        let state = match (record.peek().left, suspect) {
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
        // Those that are listed can refute in the middle of a flood of new keys.
        if !is_news || self.table.get(id).is_none() && !self.may_add(from, now, io) {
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

    fn may_add(&mut self, from: PeerId, now: Instant, io: &mut Io) -> bool {
        let owner = Some(from).filter(|peer| self.allowances.contains_key(&Some(*peer)));
        let allowance =
            self.allowances.entry(owner).or_insert(Allowance::new(RECORDS.0, RECORDS.1));
        let taken = allowance.take(now);
        if taken.is_err_and(|excess| excess.is_violation) {
            io.scores.record(from, Conduct::RateViolation);
        }
        taken.is_ok()
    }

    fn on_accusation(
        &mut self,
        from: PeerId,
        accusation: Signed<Accusation>,
    ) -> Result<(), Refusal> {
        if self.wants(&accusation) && accusation.body_len() <= Accusation::MAX_LEN {
            accusation.verify(&self.local.cluster).or(Err(Refusal::Forged))?;
            self.confirm(accusation, Some(from));
        }
        Ok(())
    }

    fn wants(&self, accusation: &Signed<Accusation>) -> bool {
        self.table.get(accusation.peek().member).is_some_and(|entry| {
            *accusation.peek() == Accusation::of(&entry.record)
                && entry.suspicion.as_ref().is_some_and(|suspicion| suspicion.wants(accusation))
        })
    }

    /// Shortens a suspect's time by one more accuser, and passes that on.
    fn confirm(&mut self, accusation: Signed<Accusation>, source: Option<PeerId>) {
        let id = accusation.peek().member;
        if self.wants(&accusation) {
            self.table.amend_suspicion(id, |suspicion| suspicion.accusations.push(accusation));
            // Its source may lack an accusation that came from another.
            self.news
                .entry(id)
                .and_modify(|other| *other = other.filter(|_| *other == source))
                .or_insert(source);
        }
    }

    /// A burst of load stretches the round trips, and with them a suspicion to minutes. Once it has
    /// passed, no suspect keeps more time than it would get if it were accused now.
    fn review_suspects(&mut self, now: Instant, io: &Io) {
        let suspects = self.table.by_deadline().filter(|entry| entry.suspicion.is_some());
        for id in Vec::from_iter(suspects.map(|entry| entry.record.author())) {
            let fresh = Suspicion::new(&self.config, self.table.living(), io.usual_trip, now);
            self.table.amend_suspicion(id, |suspicion| suspicion.cap_at(fresh));
        }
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
        let suspicion = (state == MemberState::Suspect).then(|| {
            Box::new(Suspicion::new(&self.config, self.table.living(), io.usual_trip, now))
        });
        let deadline = match state {
            MemberState::Dead => now.checked_add(self.config.forget_dead_after),
            MemberState::Left => Some(now + self.config.forget_left_after),
            _ => suspicion.as_ref().map(|suspicion| suspicion.deadline()),
        };
        let entry = Entry { record, state, deadline, suspicion };
        let member = entry.member();
        if self.table.insert(entry).is_none_or(|old| old.member() != member) {
            io.emit(Event::MemberChanged(member));
        }
    }

    fn first_expired(&self, now: Instant) -> Option<(Signed<Record>, MemberState)> {
        let first = self
            .table
            .by_deadline()
            .next()
            .filter(|entry| entry.deadline <= Some(now) && self.grace <= now);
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
        let pick = io.rng.random_range(0..self.table.living().max(dead).max(1));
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
        let claim = entry.claim();
        bytes += entry.record.body_len() + CLAIM_OVERHEAD;
        bytes += claim.accusations.len() * (Accusation::MAX_LEN + CLAIM_OVERHEAD);
        batch.push(claim);
        if bytes >= BATCH_BYTES || entries.peek().is_none() {
            io.send(to, Message::Claims(std::mem::take(&mut batch)));
            bytes = 0;
        }
    }
}
