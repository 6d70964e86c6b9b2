//! Plumtree, from "Epidemic Broadcast Trees" (Leitão, Pereira and Rodrigues, 2007).
//!
//! # The algorithm
//!
//! A node divides its neighbours into *eager push peers* and *lazy push peers*. When it receives a
//! batch for the first time, it sends the whole batch to the eager ones (GOSSIP), and only the
//! batch's id to the lazy ones (IHAVE, here also called an advertisement).
//!
//! - **Tree construction.** Every link starts eager, so the first batch floods the overlay. A node
//!   that receives a duplicate makes that link lazy, and tells the sender to do the same (PRUNE).
//!   The links that stay eager form a spanning tree of the fastest paths.
//! - **Tree repair.** If a batch is advertised and does not come, the tree is broken. The node asks
//!   an advertiser for the batch and makes that link eager (GRAFT). `repair` decides when and whom.
//! - **Optimisation.** Each batch counts its hops, which the paper calls its *round*. If a lazy
//!   peer advertised a batch at a much lower round than that of the eager copy, the node grafts
//!   that peer.
//!
//! # Where this differs from the paper
//!
//! - A busy author has a tree of its own beside the shared one, as `trees` explains.
//! - A link is pruned by its share of duplicates among its recent batches, and not by the first
//!   duplicate, so that authors that publish at once do not tear the shared tree.
//! - The optimisation does not prune the old link. Duplicates later prune the slower of the two, so
//!   that no batch falls between them.
//! - A neighbour with a low score is *demoted*: it is lazy in every tree, whatever it asks for.
//!
//! # Contract
//!
//! The inputs are new batches ([`Plumtree::forward`]), the arrival of first copies and duplicates,
//! GRAFT and PRUNE, and changes of the neighbours and their scores. GOSSIP and IHAVE are queued in
//! each neighbour's [`Link`]. GRAFT, PRUNE and reports of conduct go to the [`Outputs`]. For a
//! batch from a peer, call [`Plumtree::on_first_delivery`] before [`Plumtree::forward`].
//!
//! Every tree has exactly one branch for each link. At least one neighbour is not demoted, so no
//! score can cut a node off.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    batch::Batch,
    cache::{Cache, Origin},
    header::{BatchId, TreeId},
    link::Link,
    missing::Advertiser,
    output::{Output, Outputs},
    trees::{Arrival, Push, Trees},
    wire::{Body, MAX_IDS, Message},
};
use crate::{
    Config,
    identity::PeerId,
    membership::{Conduct, Score},
};

/// How often the scores are read.
const SCORE_INTERVAL: Duration = Duration::from_secs(1);
/// A shortcut costs a few duplicates, which only a burst at least this long pays back.
const SHORTCUT_BURST: u32 = 4;
/// The least time between two shortcuts in one tree.
const SHORTCUT_INTERVAL: Duration = Duration::from_secs(2);

/// The links to the neighbours, and the trees that run over them.
#[derive(Debug)]
pub(super) struct Plumtree {
    config: Config,
    links: BTreeMap<PeerId, Link>,
    trees: Trees,
    scores_due: Instant,
}

impl Plumtree {
    pub(super) fn new(config: Config, now: Instant) -> Self {
        Self { config, links: BTreeMap::new(), trees: Trees::new(now), scores_due: now }
    }

    pub(super) fn link(&self, peer: PeerId) -> Option<&Link> {
        self.links.get(&peer)
    }

    pub(super) fn link_mut(&mut self, peer: PeerId) -> Option<&mut Link> {
        self.links.get_mut(&peer)
    }

    pub(super) fn links(&self) -> impl Iterator<Item = &Link> {
        self.links.values()
    }

    pub(super) fn links_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.links.values_mut()
    }

    pub(super) fn trees(&self) -> &Trees {
        &self.trees
    }

    /// Adds a link, in place of any earlier one to that peer. It starts eager unless it is demoted.
    pub(super) fn add_neighbor(&mut self, link: Link) {
        let peer = link.addr().id();
        self.links.insert(peer, link);
        self.trees.reset_peer(peer, Push::Eager);
        self.demote_low_scorers();
    }

    pub(super) fn remove_neighbor(&mut self, peer: PeerId) {
        self.links.remove(&peer);
        self.trees.remove_peer(peer);
        // If that was the last good neighbour, the demoted ones are needed again.
        self.demote_low_scorers();
    }

    pub(super) fn remove_all_neighbors(&mut self) {
        for peer in std::mem::take(&mut self.links).into_keys() {
            self.trees.remove_peer(peer);
        }
    }

    /// Reads the neighbours' scores, unless that was done within [`SCORE_INTERVAL`].
    pub(super) fn update_scores(&mut self, score: impl Fn(PeerId) -> Option<Score>, now: Instant) {
        if now < self.scores_due {
            return;
        }
        self.scores_due = now + SCORE_INTERVAL;
        for (&peer, link) in &mut self.links {
            link.score = score(peer).unwrap_or_default();
        }
        self.demote_low_scorers();
    }

    /// Passes a new batch on, by eager or lazy push, to each neighbour that is not known to have
    /// it. Returns the depth of the deepest backlog that the batch has joined.
    pub(super) fn forward(
        &mut self,
        batch: &Batch,
        origin: Origin,
        advertisers: &[Advertiser],
        cache: &Cache,
        now: Instant,
    ) -> u8 {
        let id = batch.id();
        let tree = self.trees.get_or_create(id.tree(), now);
        let mut deepest = 0;
        for (&peer, link) in &mut self.links {
            // Sending a peer what it has would count as a duplicate there, and prune a good link.
            let has_it = origin == Origin::Peer(peer)
                || peer == batch.author()
                || advertisers.iter().any(|advertiser| advertiser.peer == peer);
            if has_it {
                continue;
            }
            if tree.pushes_to(peer) {
                link.push(batch, cache, &self.config, now);
                deepest = deepest.max(link.backlog_depth());
            } else {
                link.advertise(id, cache, now);
            }
        }
        deepest
    }

    /// Sends a tip to all neighbours but its sender. Tips are few and small, so they need no tree.
    pub(super) fn flood(&mut self, tip: &Batch, from: PeerId, cache: &Cache, now: Instant) {
        for (&peer, link) in &mut self.links {
            if peer != from {
                link.push(tip, cache, &self.config, now);
            }
        }
    }

    /// Pushes this node's `last` batches to each neighbour that may still want to graft them.
    /// `were_forwarded` is false if the node has not forwarded anything yet.
    pub(super) fn push_before_leaving(
        &mut self,
        last: &[&Batch],
        were_forwarded: bool,
        cache: &Cache,
        now: Instant,
    ) {
        // A neighbour that has known of a batch for longer than this has asked, if it lacked it.
        let time_to_ask = self.graft_timeout() + self.config.graft_retry;
        for (&peer, link) in &mut self.links {
            for batch in last {
                let was_pushed = were_forwarded
                    && link.opened() < batch.published
                    && self.trees.get_or_create(batch.id().tree(), now).pushes_to(peer);
                let advertised = batch.published.max(link.opened());
                if !was_pushed && now <= advertised + time_to_ask {
                    link.push(batch, cache, &self.config, now);
                }
            }
        }
    }

    /// Handles the first copy of a batch, which makes its link part of the tree. The `advertisers`
    /// had offered the batch before it came.
    pub(super) fn on_first_delivery(
        &mut self,
        from: PeerId,
        id: BatchId,
        round: u16,
        advertisers: &[Advertiser],
        outputs: &mut Outputs,
        now: Instant,
    ) {
        let Some(link) = self.links.get_mut(&from) else { return };
        let was_asked = advertisers.iter().any(|known| known.peer == from && known.was_asked);
        // While a peer keeps answering, `repair` does not ask others for the same batches.
        if was_asked {
            link.last_answer = Some(now);
        }
        let is_demoted = link.is_demoted;

        // A batch that was on its way when the link was pruned must not make it eager again.
        let tree = self.trees.get_or_create(id.tree(), now);
        let was_just_pruned = tree.was_just_pruned(from, now);
        if !was_just_pruned && !is_demoted {
            tree.set_inbound(from, Push::Eager, now);
        }
        if let Some(branch) = tree.branch_mut(from) {
            branch.record(id, Arrival::First, now);
        }

        // An answer to a graft says nothing about the tree, so neither rule applies to it.
        if was_asked {
            return;
        }
        if is_demoted && !was_just_pruned {
            self.prune(from, id.tree(), outputs, now);
        } else if id.burst() >= SHORTCUT_BURST {
            self.try_shortcut(id.tree(), round, advertisers, outputs, now);
        }
    }

    /// Handles a further copy of a batch, which may prune its link. `first` is the peer that
    /// delivered the first copy, if the cache knows of one.
    pub(super) fn on_duplicate(
        &mut self,
        from: PeerId,
        id: BatchId,
        first: Option<PeerId>,
        outputs: &mut Outputs,
        now: Instant,
    ) {
        if let Some(link) = self.links.get_mut(&from) {
            link.withdraw_advert(id);
        }

        // Two links that race each other both bring duplicates, and must not both be pruned. So a
        // link is kept if the one that beat it is already lazy.
        let tree = self.trees.get_or_create(id.tree(), now);
        let is_dispensable = first.is_none_or(|first| first == from || tree.receives_from(first));
        let Some(branch) = tree.branch_mut(from) else { return };
        branch.record(id, Arrival::Duplicate, now);
        let is_flooding = branch.count_towards_flood(now);
        let should_prune = match branch.inbound() {
            Push::Eager => is_dispensable && branch.duplicate_share() > self.config.max_duplicates,
            // The peer still takes the link for eager. It is told, unless a PRUNE is on its way.
            Push::Lazy => !branch.was_just_pruned(now),
        };

        if should_prune {
            self.prune(from, id.tree(), outputs, now);
        }
        if is_flooding {
            outputs.report(from, Conduct::DuplicateFlood);
        }
    }

    /// Handles PRUNE: the peer wants only advertisements in this tree.
    pub(super) fn on_prune(&mut self, from: PeerId, tree: TreeId, now: Instant) {
        if let Some(link) = self.links.get_mut(&from) {
            // What is already queued for the peer would reach it as more duplicates.
            link.advertise_instead_of_pushing(|queued| queued == tree);
            self.trees.get_or_create(tree, now).set_outbound(from, Push::Lazy);
        }
    }

    /// Handles GRAFT: the peer wants eager push in these trees, and these batches from the cache.
    pub(super) fn on_graft(
        &mut self,
        from: PeerId,
        trees: &[TreeId],
        ids: &[BatchId],
        cache: &Cache,
        outputs: &mut Outputs,
        now: Instant,
    ) {
        let Some(link) = self.links.get_mut(&from) else { return };
        // A demoted peer stays lazy, but still gets the batches that it asks for.
        if !link.is_demoted {
            for &tree in trees.iter().take(MAX_IDS) {
                self.trees.get_or_create(tree, now).set_outbound(from, Push::Eager);
            }
        }

        for &id in ids {
            // If only the tip is left, that is sent, and tells the peer how much it has missed.
            let Some(batch) = cache.get(id) else { continue };
            if !link.take_graft_credit() {
                return outputs.report(from, Conduct::RateViolation);
            }
            link.push(batch, cache, &self.config, now);
        }
    }

    /// Sends GRAFT: asks for these batches, and for eager push in these trees unless the peer is
    /// demoted.
    pub(super) fn graft(
        &mut self,
        peer: PeerId,
        mut trees: Vec<TreeId>,
        ids: Vec<BatchId>,
        outputs: &mut Outputs,
        now: Instant,
    ) {
        if self.link(peer).is_some_and(|link| link.is_demoted) {
            trees.clear();
        }
        for &tree in &trees {
            self.trees.get_or_create(tree, now).set_inbound(peer, Push::Eager, now);
        }
        self.send(peer, Body::Graft { trees, ids }, outputs);
    }

    /// Sends a message that does not wait in the link's queues. The peer need not be a neighbour.
    pub(super) fn send(&self, peer: PeerId, body: Body, outputs: &mut Outputs) {
        let addr = match self.link(peer) {
            Some(link) => link.addr().clone(),
            None => peer.into(),
        };
        outputs.push(Output::Send(addr, Message(body)));
    }

    /// How long an advertised batch may take to come by itself. A path along the tree can be longer
    /// than the advertisement's by several links, so this grows with the links' round trips.
    pub(super) fn graft_timeout(&self) -> Duration {
        let mut round_trips: Vec<Duration> = self.links().filter_map(Link::round_trip).collect();
        round_trips.sort_unstable();
        let median = round_trips.get(round_trips.len() / 2).copied().unwrap_or_default();
        self.lengthen(self.config.graft_timeout, median * self.config.graft_round_trips)
    }

    /// How long `peer` has to answer a graft before the next advertiser is asked.
    pub(super) fn graft_retry(&self, peer: PeerId) -> Duration {
        let round_trip = self.link(peer).and_then(Link::round_trip).unwrap_or_default();
        self.lengthen(self.config.graft_retry, 2 * round_trip)
    }

    /// Lengthens a configured wait to what was measured, but leaves time for a repair before a gap
    /// is reported. A peer's only round trip may have lasted a whole freeze or partition.
    fn lengthen(&self, configured: Duration, measured: Duration) -> Duration {
        let longest = self.config.gap_timeout * 2 / 5;
        configured.max(measured.min(longest))
    }

    /// Sends PRUNE: asks for only advertisements in this tree.
    fn prune(&mut self, peer: PeerId, tree: TreeId, outputs: &mut Outputs, now: Instant) {
        self.trees.get_or_create(tree, now).set_inbound(peer, Push::Lazy, now);
        self.send(peer, Body::Prune { tree }, outputs);
    }

    /// The paper's optimisation: grafts a lazy peer whose advertisement came before the batch, by a
    /// shorter path or with a long lead.
    fn try_shortcut(
        &mut self,
        tree_id: TreeId,
        round: u16,
        advertisers: &[Advertiser],
        outputs: &mut Outputs,
        now: Instant,
    ) {
        if advertisers.is_empty() {
            return;
        }
        let min_lead = self.graft_timeout() / 4;
        let min_hops = self.config.shortcut_hops.max(1);
        let tree = self.trees.get_or_create(tree_id, now);
        // The last shortcut needs time to win or lose against the old link.
        if tree.last_shortcut.is_some_and(|last| now < last + SHORTCUT_INTERVAL) {
            return;
        }

        let better = advertisers.iter().find(|advertiser| {
            let is_shorter = round.saturating_sub(advertiser.round) >= min_hops;
            let is_faster = advertiser.time + min_lead <= now;
            (is_shorter || is_faster)
                && !tree.receives_from(advertiser.peer)
                && self.links.get(&advertiser.peer).is_some_and(|link| !link.is_demoted)
        });
        if let Some(better) = better {
            tree.last_shortcut = Some(now);
            self.graft(better.peer, vec![tree_id], Vec::new(), outputs, now);
        }
    }

    /// Makes the neighbours with a low score lazy in every tree, as long as there is a better one,
    /// and makes those eager again that are no longer demoted.
    fn demote_low_scorers(&mut self) {
        let floor = self.config.lazy_below;
        let has_better = self.links().any(|link| link.score.total >= floor);
        for (&peer, link) in &mut self.links {
            let is_demoted = has_better && link.score.total < floor;
            // A reset forgets what the trees have learnt of the link, so it only follows a change.
            if link.is_demoted != is_demoted {
                link.is_demoted = is_demoted;
                self.trees.reset_peer(peer, if is_demoted { Push::Lazy } else { Push::Eager });
            }
        }
    }
}
