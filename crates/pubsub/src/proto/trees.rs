//! Which links are eager: in the tree that all authors share, and in each busy author's own.
//!
//! An author's tree starts as a copy of the shared one, so that its first messages do not flood.
//! From then on only its own messages shape it, so that busy authors do not undo each other's work.
//! Its links also have a direction, so that each node picks where it gets them from, and no
//! neighbour's prune can take that away.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::batch::{BatchId, Tag, TreeId};
use crate::identity::PeerId;

/// How many authors have a tree of their own. Any more use the shared one.
const MAX_TREES: usize = 4096;
/// A tree that was unused this long goes when another is made.
const TREE_LIFE: Duration = Duration::from_secs(120);
/// How long after a prune batches may still be on their way.
const PRUNE_GRACE: Duration = Duration::from_secs(2);
/// How many duplicates after that are a flood.
const FLOOD: u32 = 16;

/// One link's part in one tree.
#[derive(Debug, Clone, Default)]
pub(super) struct Branch {
    /// Whether the neighbour pushes to this node.
    pub(super) eager: bool,
    /// Whether this node pushes to the neighbour. In the shared tree the two are the same.
    feeds: bool,
    /// A bit for each of the last batches that came by it, set for a duplicate.
    duplicates: u16,
    /// How many of those bits count.
    samples: u32,
    /// The place in its burst of the last batch that came by it, and when.
    last: Option<(u32, Instant)>,
    /// When it was told to stop, and how many duplicates it has sent too long after that.
    pruned: Option<(Instant, u32)>,
}

impl Branch {
    fn new(eager: bool) -> Self {
        Self { eager, feeds: eager, ..Self::default() }
    }

    fn set_eager(&mut self, eager: bool) {
        if self.eager != eager {
            *self = Self { last: self.last, feeds: self.feeds, ..Self::new(eager) };
        }
    }

    pub(super) fn was_just_pruned(&self, now: Instant) -> bool {
        self.pruned.is_some_and(|(since, _)| now < since + PRUNE_GRACE)
    }

    pub(super) fn record(&mut self, id: BatchId, is_duplicate: bool, now: Instant) {
        self.duplicates = self.duplicates << 1 | u16::from(is_duplicate);
        self.samples = (self.samples + 1).min(u16::BITS);
        self.last = Some((id.burst(), now));
    }

    /// The share of duplicates among the last 16 batches.
    pub(super) fn waste(&self) -> f64 {
        f64::from(self.duplicates.count_ones()) / f64::from(self.samples.max(1))
    }

    /// Counts a duplicate that came in spite of a prune, and returns whether it completes a flood.
    pub(super) fn is_flooding(&mut self, now: Instant) -> bool {
        let Some((since, count)) = &mut self.pruned else { return false };
        *count += u32::from(*since + PRUNE_GRACE <= now);
        self.pruned.take_if(|(_, count)| *count >= FLOOD).is_some()
    }
}

#[derive(Debug)]
pub(super) struct Tree {
    pub(super) branches: BTreeMap<PeerId, Branch>,
    /// When this node last tried a shortcut in it.
    pub(super) last_shortcut: Option<Instant>,
    last_used: Instant,
    is_shared: bool,
}

impl Tree {
    pub(super) fn is_eager(&self, peer: PeerId) -> bool {
        self.branches.get(&peer).is_some_and(|branch| branch.eager)
    }

    pub(super) fn feeds(&self, peer: PeerId) -> bool {
        self.branches.get(&peer).is_some_and(|branch| branch.feeds)
    }

    /// This node wants the neighbour's pushes, or no longer does.
    pub(super) fn set_eager(&mut self, peer: PeerId, eager: bool, now: Instant) {
        let Some(branch) = self.branches.get_mut(&peer) else { return };
        branch.set_eager(eager);
        if !eager {
            branch.pruned.get_or_insert((now, 0));
        }
        if self.is_shared {
            branch.feeds = eager;
        }
    }

    /// The neighbour wants this node's pushes, or no longer does.
    pub(super) fn set_feeds(&mut self, peer: PeerId, feeds: bool) {
        let Some(branch) = self.branches.get_mut(&peer) else { return };
        branch.feeds = feeds;
        if self.is_shared {
            branch.set_eager(feeds);
        }
    }
}

#[derive(Debug)]
pub(super) struct Trees {
    shared: Tree,
    own: BTreeMap<Tag, Tree>,
    next_sweep: Instant,
}

impl Trees {
    pub(super) fn new(now: Instant) -> Self {
        let shared = Tree {
            branches: BTreeMap::new(),
            last_shortcut: None,
            last_used: now,
            is_shared: true,
        };
        Self { shared, own: BTreeMap::new(), next_sweep: now + TREE_LIFE }
    }

    pub(super) fn get(&mut self, id: TreeId, now: Instant) -> &mut Tree {
        let Some(tag) = id else { return &mut self.shared };
        if !self.own.contains_key(&tag) {
            if self.next_sweep <= now {
                self.own.retain(|_, tree| now < tree.last_used + TREE_LIFE);
                self.next_sweep = now + TREE_LIFE / 8;
            }
            if self.own.len() >= MAX_TREES {
                return &mut self.shared;
            }
        }
        let tree = self.own.entry(tag).or_insert_with(|| {
            let copy = |(peer, branch): (&PeerId, &Branch)| (*peer, Branch::new(branch.eager));
            let branches = self.shared.branches.iter().map(copy).collect();
            Tree { branches, last_shortcut: None, last_used: now, is_shared: false }
        });
        tree.last_used = now;
        tree
    }

    pub(super) fn shared_links(&self) -> impl Iterator<Item = PeerId> {
        self.shared.branches.iter().filter(|(_, branch)| branch.eager).map(|(peer, _)| *peer)
    }

    /// Puts a link in every tree, whatever it was before.
    pub(super) fn add(&mut self, peer: PeerId, eager: bool) {
        for tree in self.own.values_mut().chain([&mut self.shared]) {
            tree.branches.insert(peer, Branch::new(eager));
        }
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        for tree in self.own.values_mut().chain([&mut self.shared]) {
            tree.branches.remove(&peer);
        }
    }

    /// Whether some link has delivered its author's earlier batches `since` then, and so has this
    /// one yet to come. Under load an advertisement overtakes a long queue of payloads.
    pub(super) fn is_under_way(&self, id: BatchId, since: impl Fn(Instant) -> bool) -> bool {
        let tree = id.tree().and_then(|tag| self.own.get(&tag)).unwrap_or(&self.shared);
        let mut lasts = tree.branches.values().filter_map(|branch| branch.last);
        id.tree().is_some() && lasts.any(|(burst, time)| burst < id.burst() && since(time))
    }
}
