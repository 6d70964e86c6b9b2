//! The member list: SWIM's states and incarnation numbers, spread over the overlay.
//!
//! # The algorithm
//!
//! Each member signs a record of itself, with an *incarnation number* that only it can raise. A
//! node that fails to reach a member *suspects* it, and tells the others. A suspect that hears of
//! this *refutes* it, with a record of a higher incarnation. One that does not do so in time
//! ([`suspicion`]) is dead.
//!
//! ```text
//!          accusation           time-out         time-out
//! Alive ─────────────▶ Suspect ─────────▶ Dead ─────────▶ forgotten
//!  │ ▲     refutation     │                │                  ▲
//!  │ └────────────────────┴────────────────┘                  │ time-out
//!  └──────────────────────── goodbye ──────────────────────▶ Left
//! ```
//!
//! Nodes tell each other *claims*: a record, and whether the sender suspects its member. SWIM's
//! order of precedence decides whether a claim is news. A higher incarnation overrides any state,
//! and within one incarnation a suspicion overrides "alive".
//!
//! SWIM piggybacks its changes on probes. Here they are flooded to the neighbours in batches
//! ([`gossip`]). Anti-entropy repairs what a flood missed: a node sends digests of its list
//! ([`table`]) to each new neighbour, and to a random one in each sync interval, and is sent the
//! members of the buckets that differ.
//!
//! # Inputs and outputs
//!
//! The inputs are [`Roster::accuse`] from the failure detector, the `on_neighbor_*` methods from
//! the overlay, [`Roster::set_addr`] and [`Roster::leave`] from the user, and the `handle_*`
//! methods from the network and the timer. The outputs go to the outbox: messages,
//! [`Event::MemberChanged`] and [`Event::MemberForgotten`].
//!
//! # The order of calls
//!
//! At the time of [`Roster::poll_timeout`], call [`Roster::handle_timeout`], and then
//! [`Roster::sync`] if [`Roster::is_sync_due`]. After `leave`, pass in nothing more.
//!
//! # Invariants
//!
//! - Every record in the list has a valid signature of its own member. Others can suspect a member,
//!   but only the member can refute, leave or change its record.
//! - This node is always in the list, and is never suspect or dead there.
//! - Only this node's own timer makes a member dead here. No message does.
//! - The list holds at most `max_members` entries.

mod gossip;
mod new_member_limit;
mod suspicion;
mod table;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{Rng, RngExt, seq::IteratorRandom};

use self::{
    gossip::{GossipQueue, Source, send_claims},
    new_member_limit::NewMemberLimit,
    suspicion::Suspicion,
    table::{BUCKETS, Entry, MemberTable},
};
use super::{
    context::Context,
    local::Local,
    output::Outbox,
    wire::{Accusation, Claim, MemberRecord, RosterMessage},
};
use crate::{
    Conduct, Event, Member, MemberState, RosterConfig,
    identity::{PeerId, Signed, internal::SignedExt},
    transport::{PeerAddr, Refusal},
};

/// The most claims in the answer to one digest. A longer list arrives over several syncs.
const MAX_CLAIMS_PER_ANSWER: usize = 2048;
/// How many new members one neighbour may bring at once. This leaves room for whole answers.
const NEW_MEMBER_BURST: u32 = 2 * MAX_CLAIMS_PER_ANSWER as u32;
/// How many new members it may bring each second after that.
const NEW_MEMBER_RATE: u32 = 500;

type Neighbors = BTreeMap<PeerId, PeerAddr>;

#[derive(Debug)]
pub(super) struct Roster {
    local: Local,
    config: RosterConfig,
    table: MemberTable,
    gossip: GossipQueue,
    new_member_limit: NewMemberLimit,
    next_sync: Instant,
    /// No entry expires before this time, which a stall of this node moves forward.
    expiry_paused_until: Instant,
    /// The prober's figure for how long a neighbour takes to answer.
    typical_rtt: Duration,
}

impl Roster {
    pub(super) fn new(local: Local, config: RosterConfig, now: Instant) -> Self {
        let mut table = MemberTable::new();
        table.insert(Entry::alive(sign_record(&local, MemberState::Alive)));
        Self {
            local,
            table,
            gossip: GossipQueue::new(config.gossip_interval, now),
            new_member_limit: NewMemberLimit::new(NEW_MEMBER_BURST, NEW_MEMBER_RATE),
            next_sync: now + config.sync_interval,
            expiry_paused_until: now,
            typical_rtt: Duration::ZERO,
            config,
        }
    }

    pub(super) fn members(&self) -> impl Iterator<Item = Member> {
        self.table.iter().map(Entry::to_member)
    }

    pub(super) fn member(&self, id: PeerId) -> Option<Member> {
        self.table.get(id).map(Entry::to_member)
    }

    /// The other members that are alive, round the ring of ids from the one that follows ours.
    pub(super) fn alive_successors(&self) -> impl Iterator<Item = &PeerAddr> {
        let successors = self.table.successors(self.local.addr.id());
        successors.filter(|entry| entry.state() == MemberState::Alive).map(Entry::addr)
    }

    /// Picks a dead member to try again, or none. Call it once with each sync.
    pub(super) fn pick_dead_member(&self, rng: &mut impl Rng) -> Option<PeerAddr> {
        let dead = || self.table.by_deadline().filter(|entry| entry.state() == MemberState::Dead);

        // Every living member makes this draw, and most draws fall past the last dead member. So
        // the cluster as a whole tries each dead member about once in a sync interval.
        let range = self.table.living().max(dead().count()).max(1);
        let picked = dead().nth(rng.random_range(0..range))?;
        Some(picked.addr().clone())
    }

    pub(super) fn incarnation(&self) -> u64 {
        self.local.incarnation
    }

    /// The name, the size and the bound of the list.
    pub(super) fn table_size(&self) -> (&'static str, usize, usize) {
        ("member list", self.table.len(), self.config.max_members)
    }

    pub(super) fn set_typical_rtt(&mut self, typical_rtt: Duration) {
        self.typical_rtt = typical_rtt;
    }

    pub(super) fn set_addr(&mut self, addr: PeerAddr, now: Instant, outbox: &mut Outbox) {
        if self.local.addr != addr {
            self.local.addr = addr;
            self.sign_new_incarnation(self.local.incarnation, MemberState::Alive, now, outbox);
        }
    }

    /// Signs a goodbye, and sends it at once, since there will be no next batch.
    pub(super) fn leave(&mut self, neighbors: &Neighbors, now: Instant, outbox: &mut Outbox) {
        self.sign_new_incarnation(self.local.incarnation, MemberState::Left, now, outbox);
        self.gossip.flush(neighbors.values(), &self.table, now, outbox);
    }

    /// This node has stalled, and a refutation may be waiting to be read. So no suspect is declared
    /// dead before `until`.
    pub(super) fn postpone(&mut self, until: Instant) {
        self.expiry_paused_until = until;
    }

    pub(super) fn on_neighbor_up(&mut self, neighbor: &PeerAddr, outbox: &mut Outbox) {
        self.new_member_limit.add_neighbor(neighbor.id());
        // The answer to this digest is how a newcomer gets the list.
        self.send_digest(neighbor, outbox);
    }

    pub(super) fn on_neighbor_down(&mut self, neighbor: PeerId) {
        self.new_member_limit.remove_neighbor(neighbor);
    }

    /// Suspects a member that this node's probe did not reach, or confirms the suspicion of it.
    pub(super) fn accuse(&mut self, peer: PeerId, now: Instant, outbox: &mut Outbox) {
        let Some(entry) = self.table.get(peer) else { return };
        let record = entry.record().clone();
        match entry.state() {
            MemberState::Alive => self.set_state(record.clone(), MemberState::Suspect, now, outbox),
            MemberState::Suspect => {}
            MemberState::Dead | MemberState::Left => return,
        }

        let accusation =
            Signed::new(Accusation::against(&record), &self.local.key, &self.local.cluster);

        // This node may have accused the suspect before, or others may have done so often enough.
        if self.would_count(&accusation) {
            self.add_accusation(accusation, Source::Local);
        }

        // As in Lifeguard's buddy system, the suspect is told directly. That is its best chance to
        // refute in time.
        send_claims(&record.peek().addr, self.table.get(peer), outbox);
    }

    /// Handles a message. The error says why its sender must be refused.
    pub(super) fn handle_message(
        &mut self,
        from: PeerId,
        message: RosterMessage,
        now: Instant,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        match message {
            RosterMessage::Claims(claims) => {
                for claim in claims {
                    // The claim goes first, since it may start the suspicion that its accusations
                    // add to.
                    let state = claimed_state(&claim);
                    self.on_claim(from, claim.record, state, now, cx)?;
                    for accusation in claim.accusations {
                        self.on_accusation(from, accusation)?;
                    }
                }
                Ok(())
            }
            RosterMessage::Digest(digests) => self.on_digest(from, &digests, cx),
        }
    }

    /// Declares suspects dead, forgets the departed, and floods the changes, as far as each is due.
    pub(super) fn handle_timeout(
        &mut self,
        neighbors: &Neighbors,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        while self.next_expiry().is_some_and(|expiry| expiry <= now) {
            let Some(entry) = self.table.by_deadline().next() else { break };
            if entry.state() == MemberState::Suspect {
                // This is not gossiped, because each node times a suspicion for itself.
                self.set_state(entry.record().clone(), MemberState::Dead, now, outbox);
            } else {
                self.forget(entry.id(), outbox);
            }
        }

        if self.gossip.poll_timeout().is_some_and(|due| due <= now) {
            self.gossip.flush(neighbors.values(), &self.table, now, outbox);
        }
    }

    pub(super) fn is_sync_due(&self, now: Instant) -> bool {
        self.next_sync <= now
    }

    /// Runs one round of anti-entropy with a random neighbour.
    pub(super) fn sync(&mut self, neighbors: &Neighbors, now: Instant, cx: &mut Context) {
        self.next_sync = now + self.config.sync_interval;
        self.shorten_stretched_suspicions(now);
        if let Some(neighbor) = neighbors.values().choose(&mut cx.rng) {
            self.send_digest(neighbor, &mut cx.outbox);
        }
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        let occasional = [self.next_expiry(), self.gossip.poll_timeout()];
        occasional.into_iter().flatten().fold(self.next_sync, Instant::min)
    }

    fn next_expiry(&self) -> Option<Instant> {
        Some(self.table.first_deadline()?.max(self.expiry_paused_until))
    }

    fn on_claim(
        &mut self,
        from: PeerId,
        record: Signed<MemberRecord>,
        state: MemberState,
        now: Instant,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        let id = record.author();
        let known = self.table.get(id);
        let is_known = known.is_some();

        // Most claims are duplicates, so the cheap checks come before that of the signature.
        let is_news = match known {
            Some(entry) => entry.is_overridden_by(&record, state),
            // If nodes learnt of departed members from each other, a member that one has forgotten
            // would come back from the next, for ever.
            None => state == MemberState::Alive,
        };
        if !is_news {
            return Ok(());
        }

        // Only new members are limited, so a listed one can refute amid a flood of new keys.
        if !is_known && let Err(excess) = self.new_member_limit.take(from, now) {
            if excess.is_violation {
                cx.scores.record(from, Conduct::RateViolation);
            }
            return Ok(());
        }

        let verified = record.verify(&self.local.cluster).or(Err(Refusal::Forged))?;

        // A valid signature shows only who wrote the record. It must also be about its author.
        if verified.addr.id() != id || record.body_len() > MemberRecord::MAX_LEN {
            return Err(Refusal::Malformed);
        }

        if id == self.local.addr.id() {
            // News about this node is a suspicion, or a record of an earlier run whose clock was
            // ahead. A higher incarnation refutes either.
            self.sign_new_incarnation(
                verified.incarnation,
                MemberState::Alive,
                now,
                &mut cx.outbox,
            );
        } else if is_known || self.make_room(&mut cx.outbox) {
            self.set_state(record, state, now, &mut cx.outbox);
            self.gossip.push_change(id, Source::Peer(from));
        }
        Ok(())
    }

    fn on_accusation(
        &mut self,
        from: PeerId,
        accusation: Signed<Accusation>,
    ) -> Result<(), Refusal> {
        // An accusation that changes nothing is not worth the check of its signature.
        if !self.would_count(&accusation) || accusation.body_len() > Accusation::MAX_LEN {
            return Ok(());
        }
        accusation.verify(&self.local.cluster).or(Err(Refusal::Forged))?;
        self.add_accusation(accusation, Source::Peer(from));
        Ok(())
    }

    /// Whether the accusation is of a suspect's present incarnation, and adds to the suspicion.
    fn would_count(&self, accusation: &Signed<Accusation>) -> bool {
        let Some(entry) = self.table.get(accusation.peek().member) else { return false };
        let Some(suspicion) = entry.suspicion() else { return false };
        *accusation.peek() == Accusation::against(entry.record())
            && suspicion.would_count(accusation.author())
    }

    /// Adds an accusation that [counts](Self::would_count), and passes it on.
    fn add_accusation(&mut self, accusation: Signed<Accusation>, source: Source) {
        let suspect = accusation.peek().member;
        self.table.update_suspicion(suspect, |suspicion| suspicion.add(accusation));
        self.gossip.push_accusation(suspect, source);
    }

    /// A burst of load stretches the round trips, and with them a suspicion to minutes. Once the
    /// load has passed, no suspect keeps more time than it would get if it were accused afresh.
    fn shorten_stretched_suspicions(&mut self, now: Instant) {
        let suspects: Vec<PeerId> = self
            .table
            .by_deadline()
            .filter(|entry| entry.state() == MemberState::Suspect)
            .map(Entry::id)
            .collect();
        for suspect in suspects {
            let fresh = self.new_suspicion(now);
            self.table.update_suspicion(suspect, |suspicion| suspicion.shorten_to(fresh));
        }
    }

    fn new_suspicion(&self, now: Instant) -> Suspicion {
        Suspicion::new(&self.config, self.table.living(), self.typical_rtt, now)
    }

    fn send_digest(&self, to: &PeerAddr, outbox: &mut Outbox) {
        outbox.send(to, RosterMessage::Digest(self.table.digests().to_vec()));
    }

    fn on_digest(&self, from: PeerId, theirs: &[u64], cx: &mut Context) -> Result<(), Refusal> {
        if theirs.len() != BUCKETS {
            return Err(Refusal::Malformed);
        }
        let ours = self.table.digests();

        // The answer may be cut short. A random start gives every bucket its turn.
        let start = cx.rng.random_range(0..BUCKETS);
        let entries = (start..BUCKETS)
            .chain(0..start)
            .filter(|&bucket| theirs[bucket] != ours[bucket])
            .flat_map(|bucket| self.table.bucket(bucket));

        send_claims(&from.into(), entries.take(MAX_CLAIMS_PER_ANSWER), &mut cx.outbox);
        Ok(())
    }

    /// Signs a record of this node that overrides the incarnation `previous`, and queues it.
    fn sign_new_incarnation(
        &mut self,
        previous: u64,
        state: MemberState,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        // `previous` can come from the network, in a record of an earlier run.
        self.local.incarnation = previous.saturating_add(1);
        self.set_state(sign_record(&self.local, state), state, now, outbox);
        self.gossip.push_change(self.local.addr.id(), Source::Local);
    }

    /// Lists the record's member in `state`, and starts the timer of that state.
    fn set_state(
        &mut self,
        record: Signed<MemberRecord>,
        state: MemberState,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        let entry = match state {
            MemberState::Alive => Entry::alive(record),
            MemberState::Suspect => Entry::suspect(record, self.new_suspicion(now)),
            // This setting has no upper limit, and a time too large for the clock means never.
            MemberState::Dead => {
                Entry::dead(record, now.checked_add(self.config.forget_dead_after))
            }
            MemberState::Left => Entry::left(record, now + self.config.forget_left_after),
        };
        let member = entry.to_member();
        let replaced = self.table.insert(entry);

        // A new incarnation alone is no change that the users can see.
        if replaced.is_none_or(|old| old.to_member() != member) {
            outbox.emit(Event::MemberChanged(member));
        }
    }

    fn forget(&mut self, id: PeerId, outbox: &mut Outbox) {
        self.table.remove(id);
        self.gossip.remove(id);
        outbox.emit(Event::MemberForgotten(id));
    }

    /// Returns whether there is room for one more member. In a full list, the departed member that
    /// would be forgotten next gives way, but a living one never does.
    fn make_room(&mut self, outbox: &mut Outbox) -> bool {
        if self.table.len() < self.config.max_members {
            return true;
        }
        let departed = self.table.by_deadline().find(|entry| !entry.state().is_living());
        let Some(id) = departed.map(Entry::id) else { return false };
        self.forget(id, outbox);
        true
    }
}

/// Signs the record in which this node says that it is alive, or has left.
fn sign_record(local: &Local, state: MemberState) -> Signed<MemberRecord> {
    let record = MemberRecord {
        incarnation: local.incarnation,
        addr: local.addr.clone(),
        profile: local.profile.clone(),
        left: state == MemberState::Left,
    };
    Signed::new(record, &local.key, &local.cluster)
}

/// The state that a claim gives its member. The member's own goodbye outweighs the sender's belief.
fn claimed_state(claim: &Claim) -> MemberState {
    if claim.record.peek().left {
        MemberState::Left
    } else if claim.suspect {
        MemberState::Suspect
    } else {
        MemberState::Alive
    }
}
