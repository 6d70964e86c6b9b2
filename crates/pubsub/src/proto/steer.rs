//! What makes a link eager or lazy: duplicates, shorter paths and scores.

use std::time::{Duration, Instant};

use super::{
    Protocol,
    batch::{BatchId, TreeId},
    missing::Source,
    wire::Body,
};
use crate::{
    identity::PeerId,
    membership::{Conduct, Score},
};

/// How often the scores are read.
const SCORE_INTERVAL: Duration = Duration::from_secs(1);
/// A shortcut costs a few duplicates, which only a burst at least this long pays back.
const SHORTCUT_BURST: u32 = 4;
/// The least time between two shortcuts in one tree.
const SHORTCUT_INTERVAL: Duration = Duration::from_secs(2);

impl Protocol {
    /// Reads the neighbours' scores, unless it did in the last second. Call it before each input.
    pub fn handle_scores(&mut self, score: impl Fn(PeerId) -> Option<Score>, now: Instant) {
        if self.scores_due <= now {
            self.scores_due = now + SCORE_INTERVAL;
            for (&peer, link) in &mut self.links {
                link.score = score(peer).unwrap_or_default();
            }
            self.shun_the_worst();
        }
    }

    /// Keeps badly scored neighbours lazy, as long as there is a better one.
    pub(super) fn shun_the_worst(&mut self) {
        let floor = self.config.lazy_below;
        let has_better = self.links.values().any(|link| link.score.total >= floor);
        for (&peer, link) in &mut self.links {
            let is_shunned = has_better && link.score.total < floor;
            if std::mem::replace(&mut link.is_shunned, is_shunned) != is_shunned {
                self.trees.add(peer, !is_shunned);
            }
        }
    }

    /// A neighbour was the first to deliver a batch, which these `sources` had advertised.
    pub(super) fn on_delivery(
        &mut self,
        from: PeerId,
        id: BatchId,
        round: u16,
        sources: &[Source],
        now: Instant,
    ) {
        let Some(link) = self.links.get_mut(&from) else { return };
        let was_asked = sources.iter().any(|source| source.peer == from && source.was_asked);
        link.last_answer = was_asked.then_some(now).or(link.last_answer);
        let is_shunned = link.is_shunned;
        let tree = self.trees.get(id.tree(), now);
        let was_just_pruned = tree.branches.get(&from).is_some_and(|b| b.was_just_pruned(now));
        if !was_just_pruned && !is_shunned {
            tree.set_eager(from, true, now);
        }
        tree.branches.entry(from).and_modify(|branch| branch.record(id, false, now));
        if is_shunned && !was_asked && !was_just_pruned {
            self.prune(from, id.tree(), now);
        } else if !was_asked && id.burst() >= SHORTCUT_BURST {
            self.try_shortcut(id.tree(), round, sources, now);
        }
    }

    pub(super) fn on_duplicate(&mut self, from: PeerId, id: BatchId, now: Instant) {
        self.links.entry(from).and_modify(|link| link.withdraw(id));
        let first = self.cache.entry(id).and_then(|entry| entry.from);
        let tree = self.trees.get(id.tree(), now);
        // Two links that race each other must not both be pruned.
        let has_other = first.is_none_or(|first| first == from || tree.is_eager(first));
        let Some(branch) = tree.branches.get_mut(&from) else { return };
        branch.record(id, true, now);
        let is_flooding = branch.is_flooding(now);
        let is_useless = match branch.eager {
            true => has_other && branch.waste() > self.config.max_duplicates,
            false => !branch.was_just_pruned(now),
        };
        if is_useless {
            self.prune(from, id.tree(), now);
        }
        if is_flooding {
            self.report(from, Conduct::DuplicateFlood);
        }
    }

    pub(super) fn on_prune(&mut self, from: PeerId, tree: TreeId, now: Instant) {
        if let Some(link) = self.links.get_mut(&from) {
            link.hold_back(|queued| queued == tree);
            self.trees.get(tree, now).set_feeds(from, false);
        }
    }

    /// Asks for these batches, and for what follows in these trees unless the peer is shunned.
    pub(super) fn graft(
        &mut self,
        peer: PeerId,
        mut trees: Vec<TreeId>,
        ids: Vec<BatchId>,
        now: Instant,
    ) {
        trees.retain(|_| self.links.get(&peer).is_none_or(|link| !link.is_shunned));
        trees.iter().for_each(|tree| self.trees.get(*tree, now).set_eager(peer, true, now));
        self.send(peer, Body::Graft { trees, ids });
    }

    pub(super) fn start_feeding(&mut self, peer: PeerId, tree: TreeId, now: Instant) {
        if self.links.get(&peer).is_some_and(|link| !link.is_shunned) {
            self.trees.get(tree, now).set_feeds(peer, true);
        }
    }

    fn prune(&mut self, peer: PeerId, tree: TreeId, now: Instant) {
        self.trees.get(tree, now).set_eager(peer, false, now);
        self.send(peer, Body::Prune { tree });
    }

    /// The paper's optimisation: a lazy link whose advertisement came first, by a shorter path or by
    /// a long lead, becomes eager. The old link stays until duplicates prune the slower of the two,
    /// so that no batch falls between them.
    fn try_shortcut(&mut self, id: TreeId, round: u16, sources: &[Source], now: Instant) {
        if sources.is_empty() {
            return;
        }
        let (lead, hops) = (self.graft_timeout() / 4, self.config.shortcut_hops.max(1));
        let tree = self.trees.get(id, now);
        let is_better = |source: &&Source| {
            (round.saturating_sub(source.round) >= hops || source.time + lead <= now)
                && !tree.is_eager(source.peer)
                && self.links.get(&source.peer).is_some_and(|link| !link.is_shunned)
        };
        if tree.last_shortcut.is_none_or(|last| last + SHORTCUT_INTERVAL <= now)
            && let Some(nearer) = sources.iter().find(is_better)
        {
            tree.last_shortcut = Some(now);
            self.graft(nearer.peer, vec![id], Vec::new(), now);
        }
    }
}
