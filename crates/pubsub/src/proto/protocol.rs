//! [`Protocol`], which routes each input to the parts of the broadcast that it concerns.

#[cfg(test)]
mod tests;

use std::time::Instant;

use bytes::Bytes;

use super::{
    author::Author,
    batch::{AGE_SLACK, Batch},
    cache::{Cache, Origin},
    greeting::Greeting,
    header::{self, BatchId, Header},
    link::Link,
    millis::Millis,
    missing::Advertiser,
    order::{FREEZE, Order},
    output::{Output, Outputs},
    pace::Pace,
    plumtree::Plumtree,
    repair::Repair,
    sequence,
    starvation::Starvation,
    wire::{Advert, Body, Message},
};
use crate::{
    Config, MAX_PAYLOAD, PublishError, Topic,
    identity::{PeerId, Signed},
    membership::{Conduct, Score},
    payloads::Payloads,
    transport::PeerAddr,
};

/// A shallower backlog is not worth a `Slow` message.
const MIN_REPORTED_DEPTH: u8 = 8;
/// How many bytes of its last batches a node that leaves sends on every link.
const LEAVE_BYTES: usize = 2 * MAX_PAYLOAD;

/// One node's part in the broadcast.
///
/// A batch that is published here, or that arrives for the first time and is authentic, is cached,
/// forwarded by Plumtree, and delivered in its author's order.
///
/// # Inputs and outputs
///
/// The `handle_*` methods are the inputs: publications, messages from peers, changes of the
/// neighbours and their scores, congestion, and timeouts. The outputs come from
/// [`poll_output`](Self::poll_output). The machine does no I/O, reads no clock and draws no random
/// numbers, so equal inputs give equal outputs.
///
/// # Order of calls
///
/// 1. Give it one input, and then the scores by [`handle_scores`](Self::handle_scores).
/// 2. Call [`poll_output`](Self::poll_output) until it returns `None`. If a send fills a
///    neighbour's queue, call [`handle_congested`](Self::handle_congested) before the next poll.
/// 3. Wait for the next input, at most until [`poll_timeout`](Self::poll_timeout). Take new
///    publications only while [`can_publish`](Self::can_publish) is true.
///
/// The time must never go back. Messages to one neighbour must arrive in order, unless that
/// neighbour is reported as down.
///
/// # Invariants
///
/// - Nothing is cached, forwarded or delivered before its author's signature has been checked.
/// - One author's messages on one topic come out once and in order, or are counted in a gap.
/// - No new batch is forwarded until a neighbour has greeted this node, or has had time to.
/// - Every table has a bound. [`tables`](Self::tables) lists the large ones.
#[derive(Debug)]
pub struct Protocol {
    config: Config,
    started: Instant,
    author: Author,
    pace: Pace,
    greeting: Greeting,
    plumtree: Plumtree,
    repair: Repair,
    cache: Cache,
    order: Order,
    starvation: Starvation,
    outputs: Outputs,
}

impl Protocol {
    /// Creates a node with no neighbours.
    pub fn new(author: Author, config: Config, now: Instant) -> Self {
        Self {
            started: now,
            author,
            pace: Pace::default(),
            greeting: Greeting::NoNeighbor,
            plumtree: Plumtree::new(config.clone(), now),
            repair: Repair::new(now),
            cache: Cache::new(&config),
            order: Order::new(&config, now),
            starvation: Starvation::new(&config, now),
            outputs: Outputs::default(),
            config,
        }
    }

    /// Whether the cluster keeps up. While it does not, hold back what is to be published.
    pub fn can_publish(&self) -> bool {
        let can_send = self.greeting.is_done() && self.plumtree.links().any(Link::is_open);
        let must_wait = self.plumtree.links().any(Link::is_waited_for) || self.pace.is_paused();
        // A node that is alone publishes into its cache, from which its first neighbour is served.
        (can_send || self.is_alone()) && !must_wait
    }

    /// Publishes these payloads, or none if one is too large. Those on one topic keep their order,
    /// and share a signature.
    pub fn handle_publish(
        &mut self,
        mut messages: Vec<(Topic, Bytes)>,
        now: Instant,
    ) -> Result<(), PublishError> {
        for (_, payload) in &messages {
            PublishError::check_size(payload)?;
        }
        self.pace.on_publish(&messages, &self.config, now);

        // The sort is stable, so it groups the messages by topic and keeps each topic's order.
        messages.sort_by(|(a, _), (b, _)| a.cmp(b));
        let mut queue = messages.into_iter().peekable();
        while let Some(batch) = self.author.sign(&mut queue, self.config.burst_pause, now) {
            sequence::deliver_own(batch.clone(), &mut self.outputs);
            self.cache_and_forward(batch, Origin::Local, &[], now);
        }
        Ok(())
    }

    /// Adds a neighbour. Its score is `None` if nothing is known of it.
    pub fn handle_neighbor_up(&mut self, peer: PeerAddr, score: Option<Score>, now: Instant) {
        if self.is_alone() {
            self.starvation.on_first_neighbor(now);
        }
        self.greeting.greet(&peer, &self.cache, &mut self.outputs, now);

        let score = score.unwrap_or_default();
        let mut link = Link::new(peer, self.author.id(), score, &self.config, now);
        // Before the greeting, this node's batches may yet be signed again and get new ids, so they
        // are only advertised by `start_forwarding`.
        if self.greeting.is_done() {
            link.advertise_all(&self.cache);
        }
        self.plumtree.add_neighbor(link);

        // The new neighbour may have what is missing.
        self.order.restart_gap_timers(now);
    }

    /// Removes a neighbour.
    pub fn handle_neighbor_down(&mut self, peer: PeerId, now: Instant) {
        self.plumtree.remove_neighbor(peer);
        // The neighbour that takes its place may have what is missing.
        self.order.restart_gap_timers(now);
    }

    pub(crate) fn handle_all_neighbors_down(&mut self) {
        self.plumtree.remove_all_neighbors();
    }

    /// Reads the neighbours' scores. It does so at most once a second, so a call is cheap.
    pub fn handle_scores(&mut self, score: impl Fn(PeerId) -> Option<Score>, now: Instant) {
        self.plumtree.update_scores(score, now);
    }

    /// Notes that the transport's queue for `peer` is full.
    pub fn handle_congested(&mut self, peer: PeerId, now: Instant) {
        if let Some(link) = self.plumtree.link_mut(peer) {
            link.handle_congested(&self.config, now);
        }
    }

    /// Notes that the transport's queue for `peer` has room again.
    pub fn handle_drained(&mut self, peer: PeerId, now: Instant) {
        if let Some(link) = self.plumtree.link_mut(peer) {
            link.handle_drained(now);
        }
    }

    /// Takes a message from a peer, which need not be known as a neighbour yet.
    pub fn handle_message(&mut self, from: PeerId, message: Message, now: Instant) {
        self.allow_for_a_freeze(now);
        match message.0 {
            Body::Hello { yours } => self.on_hello(from, yours, now),
            Body::Gossip { header, payloads, round, age } => {
                self.on_gossip(from, header, payloads, round, age, now);
            }
            Body::IHave { adverts } => self.on_ihave(from, &adverts, now),
            Body::Graft { trees, ids } => {
                self.plumtree.on_graft(from, &trees, &ids, &self.cache, &mut self.outputs, now);
            }
            Body::Prune { tree } => self.plumtree.on_prune(from, tree, now),
            Body::Tip { header, age } => self.on_tip(from, header, age, now),
            Body::Slow { id, depth } => self.on_slow(id, depth, now),
            Body::Starved { silence } => {
                let is_neighbor = self.is_neighbor(from);
                if !is_neighbor && self.starvation.can_relieve(from, silence, &self.cache, now) {
                    self.outputs.push(Output::Join(from));
                }
            }
        }
    }

    /// Prepares to stop. The node will answer no more grafts, so its last batches go out whole to
    /// the neighbours that may yet ask. Go on until [`has_unsent`](Self::has_unsent) is false.
    pub fn handle_leave(&mut self, now: Instant) {
        let last = self.cache.latest_of(self.author.id(), LEAVE_BYTES);
        self.plumtree.push_before_leaving(&last, self.greeting.is_done(), &self.cache, now);
    }

    /// Whether payloads wait for a congested neighbour.
    pub fn has_unsent(&self) -> bool {
        self.plumtree.links().any(Link::has_unsent)
    }

    /// Does what is due by `now`. Calling it before [`poll_timeout`](Self::poll_timeout) is
    /// harmless.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.allow_for_a_freeze(now);
        if self.is_alone() {
            // Nothing can be repaired without a neighbour, so this time does not count.
            self.order.restart_gap_timers(now);
        }
        // A neighbour that runs no broadcast never greets, and must not silence this node.
        if self.greeting.expire(now) && !self.is_alone() {
            self.start_forwarding(None, now);
        }

        self.cache.handle_timeout(now);
        self.order.handle_timeout(now, &mut self.outputs);
        self.pace.handle_timeout(now);
        for link in self.plumtree.links_mut() {
            link.handle_timeout(&mut self.outputs, now);
        }
        self.repair.handle_timeout(&mut self.plumtree, &mut self.outputs, now);
        if !self.is_alone() {
            self.starvation.report_if_due(&mut self.outputs, now);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, if ever.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let starvation = if self.is_alone() { None } else { self.starvation.poll_timeout() };
        let deadlines = [
            self.cache.poll_timeout(),
            self.order.poll_timeout(),
            self.repair.poll_timeout(),
            self.pace.poll_timeout(),
            self.greeting.poll_timeout(),
            starvation,
        ];
        self.plumtree.links().map(Link::poll_timeout).chain(deadlines).flatten().min()
    }

    /// Returns the next thing to do.
    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        // A `Hello` is queued at the front, and must go before all else on its link.
        if self.outputs.starts_with_send() {
            return self.outputs.pop();
        }
        // Otherwise the neighbours are served before this node's own subscribers.
        for link in self.plumtree.links_mut() {
            if let Some(body) = link.poll_message(&self.cache, now) {
                return Some(Output::Send(link.addr().clone(), Message(body)));
            }
        }
        self.outputs.pop()
    }

    /// The name, the size and the bound of each table.
    pub fn tables(&self) -> impl Iterator<Item = (&'static str, usize, usize)> {
        [self.cache.table(), self.repair.table()].into_iter().chain(self.order.tables())
    }

    pub(crate) fn is_neighbor(&self, peer: PeerId) -> bool {
        self.plumtree.link(peer).is_some()
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.plumtree.links().next().is_none()
    }

    /// The neighbours that are eager in the shared tree.
    pub(crate) fn shared_tree(&self) -> impl Iterator<Item = PeerId> {
        self.plumtree.trees().shared_eager_peers()
    }

    /// Takes a whole batch, which was pushed eagerly or asked for.
    fn on_gossip(
        &mut self,
        from: PeerId,
        header: Signed<Header>,
        payloads: Payloads,
        round: u16,
        age: Millis,
        now: Instant,
    ) {
        let id = BatchId::of(&header);
        self.note_answer(from, id, now);

        // Only checked batches enter the cache, so a duplicate can be dropped without a check.
        if self.cache.has_seen(id) {
            let first = self.cache.delivered_by(id);
            return self.plumtree.on_duplicate(from, id, first, &mut self.outputs, now);
        }
        if let Err(refusal) = header::verify_batch(&header, &payloads, self.author.cluster()) {
            return self.outputs.push(Output::Refuse(from, refusal));
        }

        let advertisers = self.repair.on_received(id);
        self.plumtree.on_first_delivery(from, id, round, &advertisers, &mut self.outputs, now);

        // A batch of this node's own key that is not in the cache is not delivered again. It may be
        // from another run, and then tells that run's epoch.
        let author = header.author();
        if author == self.author.id() {
            return self.on_own_epoch(header.peek().epoch);
        }
        if self.order.is_outdated(&header)
            && let Some(latest) = self.cache.tips().latest(author)
        {
            // The author's clock may have gone back. Tips are flooded, so this one will reach the
            // author, which then moves past its epoch.
            self.plumtree.send(from, latest.message(now), &mut self.outputs);
        }

        // The age is not signed, so a relay can give any. It is capped at the retention.
        let published = now.checked_sub(age.get().min(self.config.retention)).unwrap_or(now);
        let batch = Batch { header, payloads: Some(payloads), round, published };
        // The cache forgets ids after a while, so the order has the last word on what is new.
        if self.order.is_repeat(&batch) {
            return;
        }
        self.outputs.report(from, Conduct::Valid);
        self.outputs.push(Output::Hops(author, round));
        self.starvation.on_batch(now);
        self.cache_and_forward(batch.clone(), Origin::Peer(from), &advertisers, now);
        self.order.insert(batch, self.plumtree.graft_timeout(), now, &mut self.outputs);
    }

    /// Takes the header of a batch whose payloads the sender no longer has.
    fn on_tip(&mut self, from: PeerId, header: Signed<Header>, age: Millis, now: Instant) {
        self.note_answer(from, BatchId::of(&header), now);
        if let Err(refusal) = header::verify(&header, self.author.cluster()) {
            return self.outputs.push(Output::Refuse(from, refusal));
        }
        if header.author() == self.author.id() {
            return self.on_own_epoch(header.peek().epoch);
        }

        let published = now.checked_sub(age.get()).unwrap_or(self.started);
        let tip = Batch { header, payloads: None, round: 0, published };
        // A tip is passed on only if it is news here, which is what ends the flood.
        if self.cache.advance_tip(&tip) {
            self.plumtree.flood(&tip, from, &self.cache, now);
        }
        // The tip waits in its batch's place, since another neighbour may still have the payloads.
        // What was published before this node started is not missing here.
        if self.started < published && !self.order.is_repeat(&tip) {
            self.order.insert(tip, self.plumtree.graft_timeout(), now, &mut self.outputs);
        }
    }

    fn on_ihave(&mut self, from: PeerId, adverts: &[Advert], now: Instant) {
        // The cache forgets an id after a while, but the batch's tip may show that it is done with.
        let is_known = |id| {
            self.cache.has_seen(id)
                || self.cache.tips().get(id).is_some_and(|tip| self.order.is_settled(tip))
        };
        self.repair.on_ihave(from, adverts, is_known, &mut self.plumtree, &mut self.outputs, now);
    }

    /// Handles word that a batch met a backlog, here or further on. The word goes back along the
    /// batch's path to its author, which pauses.
    fn on_slow(&mut self, id: BatchId, depth: u8, now: Instant) {
        let Some(entry) = self.cache.entry_mut(id) else { return };
        // Only a new maximum is passed on, so the reports of many relays merge on their way back.
        if depth <= entry.backlog_depth {
            return;
        }
        let before = std::mem::replace(&mut entry.backlog_depth, depth);

        match entry.origin {
            Origin::Local => {
                self.pace.charge(entry.batch.weight(), before..depth, &self.config, now);
            }
            Origin::Peer(upstream) => {
                // If that link is gone, the report ends here. The next batch takes another path.
                if self.is_neighbor(upstream) {
                    self.plumtree.send(upstream, Body::Slow { id, depth }, &mut self.outputs);
                }
            }
        }
    }

    /// Takes a neighbour's greeting, with the latest header that it has of this node's key.
    fn on_hello(&mut self, from: PeerId, yours: Option<Signed<Header>>, now: Instant) {
        let mut known_epoch = None;
        // Only this key's own signature counts, so no neighbour can invent an epoch for it.
        if let Some(header) = yours
            && header.author() == self.author.id()
        {
            if let Err(refusal) = header::verify(&header, self.author.cluster()) {
                return self.outputs.push(Output::Refuse(from, refusal));
            }
            known_epoch = Some(header.peek().epoch);
        }

        if !self.greeting.is_done() {
            self.start_forwarding(known_epoch, now);
        } else if let Some(epoch) = known_epoch {
            self.on_own_epoch(epoch);
        }
    }

    /// Ends the wait for a greeting, and lets out the batches that were cached meanwhile.
    /// `known_epoch` is the latest epoch of this key that the neighbour knows of.
    fn start_forwarding(&mut self, known_epoch: Option<u64>, now: Instant) {
        // The cache is filled afresh, because a batch that is signed again gets a new id.
        let mut batches: Vec<Batch> = self.cache.iter().cloned().collect();
        self.cache = Cache::new(&self.config);
        if let Some(known) = known_epoch
            && known >= self.author.epoch()
        {
            self.author.move_past_and_sign_again(known, &mut batches);
            self.outputs.push(Output::Epoch(self.author.epoch()));
        }
        self.greeting = Greeting::Done;

        // Recent batches are forwarded as if they were new. Older ones are only advertised, so that
        // a neighbour that started after they were published does not get them.
        let (recent, old): (Vec<_>, Vec<_>) =
            batches.into_iter().partition(|batch| now <= batch.published + AGE_SLACK);
        for batch in old {
            self.cache.insert(batch, Origin::Local, now);
        }
        for link in self.plumtree.links_mut() {
            link.advertise_all(&self.cache);
        }
        for batch in recent {
            self.cache_and_forward(batch, Origin::Local, &[], now);
        }
    }

    /// Handles proof that this key has signed in `epoch`, which the first neighbour may not have
    /// known. Batches of this run may be out already, so they cannot be signed again.
    fn on_own_epoch(&mut self, epoch: u64) {
        if self.greeting.is_done() && epoch > self.author.epoch() {
            self.author.move_past_and_start_over(epoch);
            self.outputs.push(Output::Epoch(self.author.epoch()));
        }
    }

    /// Keeps a new batch, and passes it on to the neighbours that are not known to have it.
    fn cache_and_forward(
        &mut self,
        batch: Batch,
        origin: Origin,
        advertisers: &[Advertiser],
        now: Instant,
    ) {
        self.cache.insert(batch.clone(), origin, now);
        // Until the greeting, a batch waits in the cache, where `start_forwarding` finds it.
        if !self.greeting.is_done() {
            return;
        }

        let depth = self.plumtree.forward(&batch, origin, advertisers, &self.cache, now);
        // A backlog on the author's own links needs no report, since `can_publish` waits for it.
        if origin != Origin::Local && depth >= MIN_REPORTED_DEPTH {
            self.on_slow(batch.id(), depth, now);
        }
    }

    /// Counts a batch or a tip as the answer to the graft that `from` was sent, if there is one.
    fn note_answer(&mut self, from: PeerId, id: BatchId, now: Instant) {
        if let Some(link) = self.plumtree.link_mut(from)
            && let Some(round_trip) = link.note_answer(id, now)
        {
            self.outputs.report(from, Conduct::RoundTrip(round_trip));
        }
    }

    /// Detects that this node itself was held up, by a deadline that it has missed by far. What did
    /// not come meanwhile is neither lost nor withheld, so the waits for it start again or end.
    fn allow_for_a_freeze(&mut self, now: Instant) {
        if self.poll_timeout().is_some_and(|deadline| deadline + FREEZE < now) {
            self.order.restart_gap_timers(now);
            for link in self.plumtree.links_mut() {
                link.forget_graft();
            }
        }
    }
}
