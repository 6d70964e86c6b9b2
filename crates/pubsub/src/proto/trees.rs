//! Which links are eager: in the tree that all authors share, and in each busy author's own.
//!
//! One shared tree thrashes when many authors publish at once, since each prunes the others' best
//! paths. A tree for each author would flood the overlay with every author's first batch. So the
//! first batch of a *burst* takes the shared tree, and the rest take their author's own, which
//! starts as a copy of the shared one.
//!
//! In the shared tree a link is eager or lazy in both directions, as in the paper. In an author's
//! tree each direction is set by the end that receives. So every node picks where it gets that
//! author's batches from, and no neighbour's prune can take that away.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::header::{AuthorTag, BatchId, TreeId};
use crate::identity::PeerId;

/// How many authors have a tree of their own. Any more use the shared one.
const MAX_TREES: usize = 4096;
/// An author's tree that was unused this long is dropped when another is made.
const TREE_LIFE: Duration = Duration::from_secs(120);
/// The least time between two searches for unused trees.
const SWEEP_INTERVAL: Duration = Duration::from_secs(15);
/// How long after a prune batches may still be on their way.
const PRUNE_GRACE: Duration = Duration::from_secs(2);
/// How many duplicates after that time are a flood.
const FLOOD_DUPLICATES: u32 = 16;

/// How batches travel in one direction of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Push {
    /// They are sent whole.
    Eager,
    /// They are advertised, and sent only on request.
    Lazy,
}

/// Whether a copy of a batch was the first to reach this node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    First,
    Duplicate,
}

/// The last batch that came by a branch.
#[derive(Debug, Clone, Copy)]
struct LastBatch {
    /// Its place in its author's burst.
    burst: u32,
    time: Instant,
}

/// A prune that this node has sent on a branch.
#[derive(Debug, Clone, Copy)]
struct SentPrune {
    time: Instant,
    /// How many duplicates have come more than [`PRUNE_GRACE`] after it.
    late_duplicates: u32,
}

/// One link's part in one tree.
#[derive(Debug, Clone)]
pub(super) struct Branch {
    /// How the neighbour sends to this node.
    inbound: Push,
    /// How this node sends to the neighbour.
    outbound: Push,
    /// A bit for each of the last 16 batches that came by this branch, which is set for a
    /// duplicate.
    duplicates: u16,
    /// How many of those bits are in use.
    samples: u32,
    last_batch: Option<LastBatch>,
    prune: Option<SentPrune>,
}

impl Branch {
    fn new(push: Push) -> Self {
        Self {
            inbound: push,
            outbound: push,
            duplicates: 0,
            samples: 0,
            last_batch: None,
            prune: None,
        }
    }

    pub(super) fn inbound(&self) -> Push {
        self.inbound
    }

    /// Whether the neighbour may not have seen this node's prune yet.
    pub(super) fn was_just_pruned(&self, now: Instant) -> bool {
        self.prune.is_some_and(|prune| now < prune.time + PRUNE_GRACE)
    }

    /// Notes that a batch came by this branch.
    pub(super) fn record(&mut self, id: BatchId, arrival: Arrival, now: Instant) {
        // The window is short, because a lifetime ratio would keep a useless link for hours.
        self.duplicates = (self.duplicates << 1) | u16::from(arrival == Arrival::Duplicate);
        self.samples = (self.samples + 1).min(u16::BITS);
        self.last_batch = Some(LastBatch { burst: id.burst(), time: now });
    }

    /// The share of duplicates among the last 16 batches.
    pub(super) fn duplicate_share(&self) -> f64 {
        f64::from(self.duplicates.count_ones()) / f64::from(self.samples.max(1))
    }

    /// Counts a duplicate if it came in spite of a prune, and returns whether it completes a flood.
    pub(super) fn count_towards_flood(&mut self, now: Instant) -> bool {
        let Some(prune) = &mut self.prune else { return false };
        if prune.time + PRUNE_GRACE <= now {
            prune.late_duplicates += 1;
        }

        let is_flood = prune.late_duplicates >= FLOOD_DUPLICATES;
        if is_flood {
            self.prune = None;
        }
        is_flood
    }

    fn set_inbound(&mut self, push: Push) {
        // The duplicates from before a change say nothing about the branch after it.
        if self.inbound != push {
            self.inbound = push;
            self.duplicates = 0;
            self.samples = 0;
            self.prune = None;
        }
    }
}

/// This node's part of one broadcast tree: a branch for each neighbour.
#[derive(Debug)]
pub(super) struct Tree {
    branches: BTreeMap<PeerId, Branch>,
    /// When this node last tried a shortcut in this tree.
    pub(super) last_shortcut: Option<Instant>,
    last_used: Instant,
    /// Whether the two directions of each branch change together, as they do in the shared tree.
    is_symmetric: bool,
}

impl Tree {
    fn shared(now: Instant) -> Self {
        Self { branches: BTreeMap::new(), last_shortcut: None, last_used: now, is_symmetric: true }
    }

    /// Creates an author's tree with the same eager links as this one, and none of their history.
    fn copy_for_author(&self, now: Instant) -> Self {
        let branches = self.branches.iter().map(|(&peer, old)| (peer, Branch::new(old.inbound)));
        Self {
            branches: branches.collect(),
            last_shortcut: None,
            last_used: now,
            is_symmetric: false,
        }
    }

    pub(super) fn branch_mut(&mut self, peer: PeerId) -> Option<&mut Branch> {
        self.branches.get_mut(&peer)
    }

    /// Whether this node gets whole batches from `peer`.
    pub(super) fn receives_from(&self, peer: PeerId) -> bool {
        self.branches.get(&peer).is_some_and(|branch| branch.inbound == Push::Eager)
    }

    /// Whether this node sends whole batches to `peer`.
    pub(super) fn pushes_to(&self, peer: PeerId) -> bool {
        self.branches.get(&peer).is_some_and(|branch| branch.outbound == Push::Eager)
    }

    pub(super) fn was_just_pruned(&self, peer: PeerId, now: Instant) -> bool {
        self.branches.get(&peer).is_some_and(|branch| branch.was_just_pruned(now))
    }

    /// Records how this node wants to get batches from `peer`. Lazy means that it sends a prune.
    pub(super) fn set_inbound(&mut self, peer: PeerId, push: Push, now: Instant) {
        let Some(branch) = self.branches.get_mut(&peer) else { return };
        branch.set_inbound(push);
        // A repeated prune keeps the time of the first, or a flood would never be late enough.
        if push == Push::Lazy && branch.prune.is_none() {
            branch.prune = Some(SentPrune { time: now, late_duplicates: 0 });
        }
        if self.is_symmetric {
            branch.outbound = push;
        }
    }

    /// Records how `peer` wants to get batches from this node.
    pub(super) fn set_outbound(&mut self, peer: PeerId, push: Push) {
        let Some(branch) = self.branches.get_mut(&peer) else { return };
        branch.outbound = push;
        if self.is_symmetric {
            branch.set_inbound(push);
        }
    }
}

#[derive(Debug)]
pub(super) struct Trees {
    shared: Tree,
    by_author: BTreeMap<AuthorTag, Tree>,
    next_sweep: Instant,
}

impl Trees {
    pub(super) fn new(now: Instant) -> Self {
        Self { shared: Tree::shared(now), by_author: BTreeMap::new(), next_sweep: now + TREE_LIFE }
    }

    /// Returns a tree, and marks it as used. At [`MAX_TREES`], a new author gets the shared tree.
    pub(super) fn get_or_create(&mut self, id: TreeId, now: Instant) -> &mut Tree {
        let TreeId::Author(tag) = id else { return &mut self.shared };
        if !self.by_author.contains_key(&tag) {
            // Sweeping only when a tree is made keeps the trees free of timers.
            self.drop_unused(now);
            if self.by_author.len() >= MAX_TREES {
                return &mut self.shared;
            }
        }

        let tree = self.by_author.entry(tag).or_insert_with(|| self.shared.copy_for_author(now));
        tree.last_used = now;
        tree
    }

    pub(super) fn shared_eager_peers(&self) -> impl Iterator<Item = PeerId> {
        let branches = self.shared.branches.iter();
        branches.filter(|(_, branch)| branch.inbound == Push::Eager).map(|(&peer, _)| peer)
    }

    /// Gives `peer` a new branch in every tree, whatever it had before.
    pub(super) fn reset_peer(&mut self, peer: PeerId, push: Push) {
        for tree in self.all_mut() {
            tree.branches.insert(peer, Branch::new(push));
        }
    }

    pub(super) fn remove_peer(&mut self, peer: PeerId) {
        for tree in self.all_mut() {
            tree.branches.remove(&peer);
        }
    }

    /// Whether some neighbour has recently delivered a batch from earlier in the burst of `id`, and
    /// so probably has that batch still to send.
    pub(super) fn is_delivering_earlier_batches(
        &self,
        id: BatchId,
        is_recent: impl Fn(Instant) -> bool,
    ) -> bool {
        // A batch on the shared tree is the first of its burst.
        let TreeId::Author(tag) = id.tree() else { return false };
        let tree = self.by_author.get(&tag).unwrap_or(&self.shared);
        let mut last_batches = tree.branches.values().filter_map(|branch| branch.last_batch);
        last_batches.any(|last| last.burst < id.burst() && is_recent(last.time))
    }

    fn all_mut(&mut self) -> impl Iterator<Item = &mut Tree> {
        self.by_author.values_mut().chain([&mut self.shared])
    }

    fn drop_unused(&mut self, now: Instant) {
        if self.next_sweep <= now {
            self.by_author.retain(|_, tree| now < tree.last_used + TREE_LIFE);
            self.next_sweep = now + SWEEP_INTERVAL;
        }
    }
}
