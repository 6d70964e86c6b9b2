//! Which requests for chunks are under way, and what follows when one ends.
//!
//! Each partner has a few requests under way and gets the next when one ends, so a faster partner
//! does more of the work. A partner with nothing left to give repeats a request that is overdue
//! elsewhere, so a slow partner cannot hold up the end.
//!
//! Every chunk is in exactly one of three states: it is here, it is in at least one pending
//! request, or the picker wants it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    io::{Action, ChunkRequest, Holder, RequestId},
    message::{Body, Outbox, Stripe},
    partners::{Partner, Partners},
    picker::Picker,
};
use crate::{
    identity::PeerId,
    manifest::{ChunkIndex, ChunkSet},
    membership::Outcome,
};

/// How often the partners and the pending requests are looked over.
const TICK: Duration = Duration::from_millis(100);
/// How much may be asked for at one time. All of it may be in memory at once.
const MAX_PENDING_BYTES: usize = 32 << 20;
/// In the endgame, a request is overdue after this time plus three times what the answers of the
/// idle partner take.
const OVERDUE_IN_ENDGAME: Duration = Duration::from_millis(300);
/// Before the endgame the wait is longer, since a repeat takes bandwidth from other chunks.
const OVERDUE: Duration = Duration::from_secs(5);
/// A request that is overtaken after this long counts against its partner.
const SLOW: Duration = Duration::from_secs(1);
/// How long a partner has to grant a seat.
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
/// A partner that has given nothing for this long makes way for another holder.
const IDLE: Duration = Duration::from_secs(2);

/// A request that is under way.
#[derive(Debug)]
struct Pending {
    peer: PeerId,
    /// In rising order.
    chunks: Vec<ChunkIndex>,
    bytes: usize,
    sent: Instant,
    /// Another partner has since been asked for the same chunks.
    is_repeated: bool,
}

/// What an answer brought that was not here before.
#[derive(Debug)]
pub(super) struct Received {
    pub(super) from: PeerId,
    pub(super) chunks: Vec<ChunkIndex>,
    pub(super) bytes: u64,
}

#[derive(Debug)]
pub(super) struct Scheduler {
    has: ChunkSet,
    missing_count: usize,
    picker: Picker,
    partners: Partners,
    pending: BTreeMap<RequestId, Pending>,
    next_id: u64,
    next_tick: Option<Instant>,
    actions: VecDeque<Action>,
    rng: Xoshiro256PlusPlus,
}

/// The inputs.
impl Scheduler {
    pub(super) fn new(lengths: Vec<usize>, missing: &[ChunkIndex], seed: u64) -> Self {
        let picker = Picker::new(lengths, missing);
        let all = 0..picker.chunk_count();
        Self {
            has: all.clone().filter(|chunk| !picker.is_wanted(*chunk)).collect(),
            missing_count: all.filter(|chunk| picker.is_wanted(*chunk)).count(),
            picker,
            partners: Partners::default(),
            pending: BTreeMap::new(),
            next_id: 0,
            next_tick: None,
            actions: VecDeque::new(),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    pub(super) fn handle_holders(
        &mut self,
        holders: Vec<Holder>,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        for gone in self.partners.set_holders(holders) {
            self.leave(gone, now, outbox);
        }
        self.next_tick.get_or_insert(now + TICK);
        self.recruit(now, outbox);
    }

    pub(super) fn handle_message(
        &mut self,
        from: PeerId,
        body: Body,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        let Some(partner) = self.partners.current.get_mut(&from) else { return };
        let is_seated = partner.stripe.is_some();
        match body {
            Body::Seat { stripe, has, given } if !is_seated => {
                partner.stripe = Some(stripe);
                self.picker.note_given(given.iter());
                if let Some(has) = has {
                    partner.has = Some(ChunkSet::default());
                    let chunks = has.iter().take(self.picker.chunk_count());
                    note_partner_has(partner, chunks, &mut self.picker);
                }
            }
            Body::Restripe { stripe } if is_seated => partner.stripe = Some(stripe),
            Body::Given { chunks } if is_seated => self.picker.note_given(chunks),
            Body::Have { chunks } if is_seated => {
                note_partner_has(partner, chunks, &mut self.picker);
            }
            Body::Dismiss {} => {
                self.leave(from, now, outbox);
                self.recruit(now, outbox);
            }
            // What is left was sent for an earlier seat, or is no message for a downloader.
            _ => {}
        }
    }

    pub(super) fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        // The peer has freed the seat by itself, and a goodbye would only dial it again.
        let mut discarded = Outbox::default();
        self.leave(peer, now, &mut discarded);
    }

    /// A request was answered, and all its chunks but the `wrong` ones are staged. There is no
    /// result if the request had been cancelled.
    pub(super) fn handle_answer(
        &mut self,
        id: RequestId,
        wrong: &[ChunkIndex],
        now: Instant,
        outbox: &mut Outbox,
    ) -> Option<Received> {
        let Pending { peer, chunks, bytes, sent, .. } = self.pending.remove(&id)?;
        let mut new = Vec::new();
        for &chunk in &chunks {
            // A repeated request may bring a chunk that is already here.
            if !wrong.contains(&chunk) && self.has.insert(chunk) {
                new.push(chunk);
            }
        }
        self.missing_count -= new.len();

        if wrong.is_empty() {
            self.actions.push_back(Action::Report(peer, Outcome::Success));
            self.partners.clear_penalty(peer);
            if let Some(partner) = self.partners.current.get_mut(&peer) {
                partner.note_answer(bytes, now - sent, now);
            }
        } else {
            self.actions.push_back(Action::Report(peer, Outcome::Failure));
            self.leave(peer, now, outbox);
            self.partners.ban(peer);
            self.want_again(&chunks);
        }

        self.cancel_overtaken(now, outbox);
        if self.is_done() {
            self.leave_all(outbox);
        }
        Some(Received { from: peer, bytes: self.picker.bytes_in(&new) as u64, chunks: new })
    }

    /// A request was refused or broke off. Returns whom it was for, unless it had been cancelled.
    pub(super) fn handle_failure(
        &mut self,
        id: RequestId,
        now: Instant,
        outbox: &mut Outbox,
    ) -> Option<PeerId> {
        let Pending { peer, chunks, .. } = self.pending.remove(&id)?;
        self.leave(peer, now, outbox);
        self.want_again(&chunks);
        Some(peer)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        self.next_tick = Some(now + TICK);
        // At most one partner is replaced at each tick.
        if let Some(peer) = self.find_useless_partner(now) {
            self.leave(peer, now, outbox);
        }
        self.recruit(now, outbox);
    }

    /// Gives up every seat, because the download is over.
    pub(super) fn leave_all(&mut self, outbox: &mut Outbox) {
        for peer in std::mem::take(&mut self.partners.current).into_keys() {
            outbox.send(peer, Body::Leave {});
        }
    }
}

/// The outputs.
impl Scheduler {
    pub(super) fn poll_request(&mut self, max_bytes: usize, now: Instant) -> Option<ChunkRequest> {
        let pending_bytes: usize = self.pending.values().map(|pending| pending.bytes).sum();
        if pending_bytes >= MAX_PENDING_BYTES {
            return None;
        }
        let (peer, chunks) = self.pick_new(max_bytes).or_else(|| self.pick_overdue(now))?;

        let id = RequestId(self.next_id);
        self.next_id += 1;
        let pending = Pending {
            peer,
            chunks: chunks.clone(),
            bytes: self.picker.bytes_in(&chunks),
            sent: now,
            is_repeated: false,
        };
        self.pending.insert(id, pending);
        Some(ChunkRequest { id, peer, chunks })
    }

    pub(super) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        if self.is_done() { None } else { self.next_tick }
    }

    /// The chunks that are here.
    pub(super) fn has(&self) -> &ChunkSet {
        &self.has
    }

    pub(super) fn bytes_here(&self) -> u64 {
        self.has.iter().map(|chunk| self.picker.bytes_in(&[chunk]) as u64).sum()
    }

    pub(super) fn is_done(&self) -> bool {
        self.missing_count == 0
    }

    /// Whether chunks are missing and nobody is about to supply one: no request is under way, and
    /// no partner has anything to give or has yet to answer a join.
    pub(super) fn is_starved(&self) -> bool {
        !self.is_done()
            && self.pending.is_empty()
            && self.partners.current.values().all(|partner| partner.is_exhausted)
    }
}

/// Taking and leaving partners.
impl Scheduler {
    fn recruit(&mut self, now: Instant, outbox: &mut Outbox) {
        while !self.is_done()
            && let Some(peer) = self.partners.recruit(now, &mut self.rng)
        {
            outbox.send(peer, Body::Join {});
        }
    }

    /// A partner that does not grant a seat, or that idles while another holder could work.
    fn find_useless_partner(&self, now: Instant) -> Option<PeerId> {
        let is_contested = self.partners.is_contested(now);
        for (&peer, partner) in &self.partners.current {
            let is_useless = match partner.stripe {
                None => now >= partner.last_active + JOIN_TIMEOUT,
                Some(_) => {
                    is_contested && now >= partner.last_active + IDLE && self.load(peer) == 0
                }
            };
            if is_useless {
                return Some(peer);
            }
        }
        None
    }

    /// Parts with a partner for a while, and takes back what it was asked for.
    fn leave(&mut self, peer: PeerId, now: Instant, outbox: &mut Outbox) {
        let Some(partner) = self.partners.current.remove(&peer) else { return };
        outbox.send(peer, Body::Leave {});
        self.partners.back_off(peer, now);
        for chunk in partner.has.unwrap_or_default().iter() {
            self.picker.remove_copy(chunk);
        }

        let its_requests: Vec<_> =
            self.pending.extract_if(.., |_, pending| pending.peer == peer).collect();
        for (id, pending) in its_requests {
            self.actions.push_back(Action::Cancel(id));
            self.want_again(&pending.chunks);
        }
    }
}

/// Making, repeating and cancelling requests.
impl Scheduler {
    /// The request for these chunks is gone, and has not brought all of them.
    fn want_again(&mut self, chunks: &[ChunkIndex]) {
        for chunk in chunks.iter().filter(|chunk| !self.has.contains(**chunk)) {
            let asks_for_it = |pending: &&mut Pending| pending.chunks.binary_search(chunk).is_ok();
            match self.pending.values_mut().find(asks_for_it) {
                // That request is the only one for the chunk again, so it may be repeated anew.
                Some(other) => other.is_repeated = false,
                None => self.picker.want_again(*chunk),
            }
        }
        // Any partner may have some of these chunks.
        for partner in self.partners.current.values_mut() {
            partner.is_exhausted = false;
        }
    }

    /// Cancels the requests whose chunks have all come from elsewhere.
    fn cancel_overtaken(&mut self, now: Instant, outbox: &mut Outbox) {
        let is_overtaken = |_: &RequestId, pending: &mut Pending| {
            pending.chunks.iter().all(|chunk| self.has.contains(*chunk))
        };
        let overtaken: Vec<_> = self.pending.extract_if(.., is_overtaken).collect();
        for (id, pending) in overtaken {
            self.actions.push_back(Action::Cancel(id));
            if pending.is_repeated && now >= pending.sent + SLOW {
                self.actions.push_back(Action::Report(pending.peer, Outcome::Timeout));
                self.leave(pending.peer, now, outbox);
            }
        }
    }

    /// Chunks that nobody has been asked for, and the partner to ask.
    fn pick_new(&mut self, max_bytes: usize) -> Option<(PeerId, Vec<ChunkIndex>)> {
        // Each round either returns or marks one more partner as exhausted.
        loop {
            let (peer, stripe) = self.next_free_partner()?;
            let partner = self.partners.current.get_mut(&peer)?;
            let bytes = partner.batch_bytes.min(max_bytes);
            let chunks = self.picker.pick(partner.has.as_ref(), stripe, bytes, &mut self.rng);
            if !chunks.is_empty() {
                return Some((peer, chunks));
            }
            partner.is_exhausted = true;
        }
    }

    /// A seated partner with room for a request. Those that are still downloading come first, which
    /// spares the complete ones, and then those with the least to do.
    fn next_free_partner(&self) -> Option<(PeerId, Stripe)> {
        let mut best = None;
        for (&peer, partner) in &self.partners.current {
            let Some(stripe) = partner.stripe else { continue };
            let load = self.load(peer);
            if partner.is_exhausted || load >= partner.pipeline_depth() {
                continue;
            }
            let is_complete = partner.has.is_none();
            let order = (is_complete, load);
            if best.is_none_or(|(best_order, _)| order < best_order) {
                best = Some((order, (peer, stripe)));
            }
        }
        best.map(|(_, choice)| choice)
    }

    /// The chunks of an overdue request, and an idle partner that has them all.
    fn pick_overdue(&mut self, now: Instant) -> Option<(PeerId, Vec<ChunkIndex>)> {
        let overdue_after = if self.picker.is_endgame() { OVERDUE_IN_ENDGAME } else { OVERDUE };
        for (&peer, partner) in &self.partners.current {
            if !partner.is_exhausted || self.load(peer) > 0 {
                continue;
            }
            for pending in self.pending.values_mut() {
                if pending.is_repeated || now < pending.sent + overdue_after + 3 * partner.latency {
                    continue;
                }
                let mut chunks = pending.chunks.clone();
                chunks.retain(|chunk| !self.has.contains(*chunk));
                let has_all = |has: &ChunkSet| chunks.iter().all(|chunk| has.contains(*chunk));
                if partner.has.as_ref().is_none_or(has_all) {
                    pending.is_repeated = true;
                    return Some((peer, chunks));
                }
            }
        }
        None
    }

    /// How many requests to this peer are under way.
    fn load(&self, peer: PeerId) -> usize {
        self.pending.values().filter(|pending| pending.peer == peer).count()
    }
}

/// A partner that is downloading says that it has `chunks`.
fn note_partner_has(
    partner: &mut Partner,
    chunks: impl IntoIterator<Item = ChunkIndex>,
    picker: &mut Picker,
) {
    let Some(has) = &mut partner.has else { return };
    for chunk in chunks {
        // The numbers come from a peer, so they may be out of range or repeated.
        if chunk < picker.chunk_count() && has.insert(chunk) {
            picker.add_copy(chunk);
            if picker.is_wanted(chunk) {
                partner.is_exhausted = false;
            }
        }
    }
}
