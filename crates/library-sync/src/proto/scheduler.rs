//! The downloader's side: which requests are under way, and what follows when one ends.
//!
//! Each partner has a few requests under way and gets the next when one ends, so a faster partner
//! does more of the work. One with nothing left to give repeats a request that is overdue elsewhere,
//! so a slow partner cannot hold up the end.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    ChunkSet, Holder, Message, Outbox, Request, RequestId, Verdict, partners::Partners,
    picker::Picker, wire::Body,
};
use crate::{identity::PeerId, manifest::ChunkIndex, membership::Outcome};

const TICK: Duration = Duration::from_millis(100);
/// What may be asked for at one time, all of which may be in memory.
const MAX_BYTES: usize = 32 << 20;
/// Once all is asked for, a request is overdue after this time and three times what the idle
/// partner's answers take.
const OVERDUE: Duration = Duration::from_millis(300);
/// The same before that, when a repeat would only take bandwidth from other chunks.
const LONG_OVERDUE: Duration = Duration::from_secs(5);
/// A request that is overtaken after this long counts against its partner.
const SLOW: Duration = Duration::from_secs(1);
/// How long a partner has to grant a seat.
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
/// A partner that has given nothing for this long makes way for another holder.
const USELESS: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Pending {
    peer: PeerId,
    chunks: Vec<ChunkIndex>,
    bytes: usize,
    sent: Instant,
    /// Another partner has been asked for its chunks since.
    is_repeated: bool,
}

#[derive(Debug)]
pub(super) struct Scheduler {
    has: ChunkSet,
    missing: usize,
    picker: Picker,
    partners: Partners,
    pending: BTreeMap<RequestId, Pending>,
    next_id: u64,
    next_tick: Option<Instant>,
    verdicts: VecDeque<Verdict>,
    rng: Xoshiro256PlusPlus,
}

impl Scheduler {
    pub(super) fn new(lengths: Vec<usize>, missing: &[ChunkIndex], seed: u64) -> Self {
        let picker = Picker::new(lengths, missing);
        Self {
            has: (0..picker.count()).filter(|chunk| !picker.is_open(*chunk)).collect(),
            missing: (0..picker.count()).filter(|chunk| picker.is_open(*chunk)).count(),
            picker,
            partners: Partners::default(),
            pending: BTreeMap::new(),
            next_id: 0,
            next_tick: None,
            verdicts: VecDeque::new(),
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
        let chunks = match (body, partner.stripe) {
            (Body::Seat { stripe, has, given }, None) => {
                self.picker.note_given(given.iter());
                (partner.stripe, partner.has) =
                    (Some(stripe), has.as_ref().map(|_| ChunkSet::default()));
                has.unwrap_or_default().iter().take(self.picker.count()).collect()
            }
            (Body::Restripe { stripe }, Some(_)) => return partner.stripe = Some(stripe),
            (Body::Given { chunks }, Some(_)) => return self.picker.note_given(chunks.into_iter()),
            (Body::Have { chunks }, Some(_)) => chunks,
            (Body::Dismiss {}, _) => {
                self.leave(from, now, outbox);
                return self.recruit(now, outbox);
            }
            _ => return,
        };
        let Some(has) = &mut partner.has else { return };
        for chunk in chunks {
            if chunk < self.picker.count() && has.insert(chunk) {
                self.picker.add_copy(chunk);
                partner.is_dry &= !self.picker.is_open(chunk);
            }
        }
    }

    pub(super) fn handle_lost(&mut self, peer: PeerId, now: Instant) {
        self.leave(peer, now, &mut Outbox::new());
    }

    /// Returns the chunks that are new, and their bytes.
    pub(super) fn handle_answer(
        &mut self,
        id: RequestId,
        wrong: &[ChunkIndex],
        now: Instant,
        outbox: &mut Outbox,
    ) -> (Vec<ChunkIndex>, u64) {
        let Some(Pending { peer, chunks, bytes, sent, .. }) = self.pending.remove(&id) else {
            return (Vec::new(), 0);
        };
        let mut new = chunks.clone();
        new.retain(|chunk| !wrong.contains(chunk) && self.has.insert(*chunk));
        self.missing -= new.len();
        if wrong.is_empty() {
            self.verdicts.push_back(Verdict::Judge(peer, Outcome::Success));
            self.partners.forgive(peer);
            self.partners.current.entry(peer).and_modify(|p| p.note_answer(bytes, now - sent, now));
        } else {
            self.verdicts.push_back(Verdict::Judge(peer, Outcome::Failure));
            self.leave(peer, now, outbox);
            self.partners.bar(peer);
            self.reopen(&chunks);
        }
        self.drop_overtaken(now, outbox);
        if self.is_done() {
            self.leave_all(outbox);
        }
        let bytes = self.picker.bytes_in(&new) as u64;
        (new, bytes)
    }

    pub(super) fn handle_failure(&mut self, id: RequestId, now: Instant, outbox: &mut Outbox) {
        if let Some(Pending { peer, chunks, .. }) = self.pending.remove(&id) {
            self.leave(peer, now, outbox);
            self.reopen(&chunks);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        self.next_tick = Some(now + TICK);
        let is_contested = self.partners.is_contested(now);
        let useless = self.partners.current.iter().find(|(peer, partner)| match partner.stripe {
            None => now >= partner.last_use + JOIN_TIMEOUT,
            Some(_) => is_contested && now >= partner.last_use + USELESS && self.load(**peer) == 0,
        });
        if let Some((&peer, _)) = useless {
            self.leave(peer, now, outbox);
        }
        self.recruit(now, outbox);
    }

    pub(super) fn poll_request(&mut self, max_bytes: usize, now: Instant) -> Option<Request> {
        if self.pending.values().map(|pending| pending.bytes).sum::<usize>() >= MAX_BYTES {
            return None;
        }
        let (peer, chunks) = self.pick_new(max_bytes).or_else(|| self.pick_overdue(now))?;
        let (id, bytes) = (RequestId(self.next_id), self.picker.bytes_in(&chunks));
        self.next_id += 1;
        let pending =
            Pending { peer, chunks: chunks.clone(), bytes, sent: now, is_repeated: false };
        self.pending.insert(id, pending);
        Some(Request { id, peer, chunks })
    }

    pub(super) fn poll_verdict(&mut self) -> Option<Verdict> {
        self.verdicts.pop_front()
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.next_tick.filter(|_| !self.is_done())
    }

    pub(super) fn has(&self) -> &ChunkSet {
        &self.has
    }

    pub(super) fn is_done(&self) -> bool {
        self.missing == 0
    }

    pub(super) fn is_waiting(&self) -> bool {
        let is_spent = self.partners.current.values().all(|partner| partner.is_dry);
        !self.is_done() && self.pending.is_empty() && is_spent
    }

    pub(super) fn leave_all(&mut self, outbox: &mut Outbox) {
        let partners = std::mem::take(&mut self.partners.current);
        outbox.extend(partners.into_keys().map(|peer| (peer, Message(Body::Leave {}))));
    }

    fn recruit(&mut self, now: Instant, outbox: &mut Outbox) {
        while !self.is_done()
            && let Some(peer) = self.partners.recruit(now, &mut self.rng)
        {
            outbox.push_back((peer, Message(Body::Join {})));
        }
    }

    /// Parts with a partner for a while, and takes back what it was asked for.
    fn leave(&mut self, peer: PeerId, now: Instant, outbox: &mut Outbox) {
        let Some(partner) = self.partners.current.remove(&peer) else { return };
        outbox.push_back((peer, Message(Body::Leave {})));
        self.partners.rest(peer, now);
        partner.has.unwrap_or_default().iter().for_each(|chunk| self.picker.remove_copy(chunk));
        for (id, pending) in Vec::from_iter(self.pending.extract_if(.., |_, p| p.peer == peer)) {
            self.verdicts.push_back(Verdict::Cancel(id));
            self.reopen(&pending.chunks);
        }
    }

    fn reopen(&mut self, chunks: &[ChunkIndex]) {
        for chunk in chunks {
            let is_asked = |pending: &&mut Pending| pending.chunks.binary_search(chunk).is_ok();
            match self.pending.values_mut().find(is_asked) {
                _ if self.has.contains(*chunk) => {}
                // It is the only hope again, and may be repeated once more.
                Some(other) => other.is_repeated = false,
                None => self.picker.reopen(*chunk),
            }
        }
        self.partners.current.values_mut().for_each(|partner| partner.is_dry = false);
    }

    /// Cancels the requests whose chunks have all come from elsewhere.
    fn drop_overtaken(&mut self, now: Instant, outbox: &mut Outbox) {
        let is_had =
            |_: &_, pending: &mut Pending| pending.chunks.iter().all(|c| self.has.contains(*c));
        for (id, pending) in Vec::from_iter(self.pending.extract_if(.., is_had)) {
            self.verdicts.push_back(Verdict::Cancel(id));
            if pending.is_repeated && now >= pending.sent + SLOW {
                self.verdicts.push_back(Verdict::Judge(pending.peer, Outcome::Timeout));
                self.leave(pending.peer, now, outbox);
            }
        }
    }

    /// Those that are still downloading come first, which spares the complete ones, and then those
    /// with the least to do.
    fn pick_new(&mut self, max_bytes: usize) -> Option<(PeerId, Vec<ChunkIndex>)> {
        loop {
            let free = self.partners.current.iter().filter(|(_, partner)| !partner.is_dry);
            let free = free.filter_map(|(peer, partner)| {
                let (stripe, load) = (partner.stripe?, self.load(*peer));
                (load < partner.depth()).then_some(((partner.has.is_none(), load), *peer, stripe))
            });
            let (_, peer, stripe) = free.min_by_key(|(order, ..)| *order)?;
            let partner = self.partners.current.get_mut(&peer)?;
            let bytes = partner.batch_bytes.min(max_bytes);
            let chunks = self.picker.pick(partner.has.as_ref(), stripe, bytes, &mut self.rng);
            partner.is_dry = chunks.is_empty();
            if !partner.is_dry {
                return Some((peer, chunks));
            }
        }
    }

    fn pick_overdue(&mut self, now: Instant) -> Option<(PeerId, Vec<ChunkIndex>)> {
        let patience = if self.picker.has_open() { LONG_OVERDUE } else { OVERDUE };
        let idle = self.partners.current.iter().filter(|(id, p)| p.is_dry && self.load(**id) == 0);
        let mut repeats = idle.flat_map(|(peer, partner)| {
            let is_overdue =
                |pending: &Pending| now >= pending.sent + patience + 3 * partner.latency;
            let overdue = self.pending.iter().filter(move |(_, p)| !p.is_repeated && is_overdue(p));
            overdue.filter_map(|(id, pending)| {
                let chunks = Vec::from_iter(
                    pending.chunks.iter().copied().filter(|c| !self.has.contains(*c)),
                );
                let has_all = |has: &ChunkSet| chunks.iter().all(|chunk| has.contains(*chunk));
                partner.has.as_ref().is_none_or(has_all).then_some((*id, *peer, chunks))
            })
        });
        let (id, peer, chunks) = repeats.next()?;
        self.pending.get_mut(&id)?.is_repeated = true;
        Some((peer, chunks))
    }

    /// How many requests to this peer are under way.
    fn load(&self, peer: PeerId) -> usize {
        self.pending.values().filter(|pending| pending.peer == peer).count()
    }
}
