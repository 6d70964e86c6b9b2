//! Finds the peers nearest the origin, with a KD-tree.
//!
//! The answer always equals that of a search through all peers, ties included. The tree can only
//! return its `n` nearest points, and knows nothing of the caller's filter. So a search asks it for
//! more and more points, until enough of their peers have passed the filter.

use std::{collections::BTreeMap, fmt, num::NonZero};

use kiddo::{ImmutableKdTree, SquaredEuclidean};

use super::record::Record;
use crate::{RegistryConfig, identity::PeerId};

/// The weighted ping, hops, distance and unreliability of a peer.
type Point = [f64; 4];

const ORIGIN: Point = [0.0; 4];
/// By what share the tree's squared distances and ours may differ, through rounding.
const ROUNDING_ERROR: f64 = 1e-9;
/// How many times as many points the next try asks for, when a try has found too few peers.
const WIDENING_FACTOR: usize = 4;

/// The peers with equal figures. They share one point, since no tree can split equal points.
struct PeerGroup {
    point: Point,
    peers: Vec<PeerId>,
}

/// The start of the order of all peers, by distance and then by id.
struct Ranking {
    peers: Vec<PeerId>,
    /// Whether these are all the peers.
    is_complete: bool,
}

/// A snapshot of the peers' figures. It is built whole, and never changed.
pub(super) struct KdIndex {
    groups: Vec<PeerGroup>,
    /// Its items are indices into `groups`. Without a tree, a search goes through all groups.
    tree: Option<ImmutableKdTree<f64, 4>>,
}

impl KdIndex {
    pub(super) fn new<'a>(
        records: impl Iterator<Item = &'a Record>,
        config: &RegistryConfig,
    ) -> Self {
        // Floats cannot be the keys of a map, but their bits can.
        let mut peers_by_point: BTreeMap<[u64; 4], Vec<PeerId>> = BTreeMap::new();
        for record in records {
            let bits = point_of(record, config).map(f64::to_bits);
            peers_by_point.entry(bits).or_default().push(record.id);
        }
        let groups: Vec<PeerGroup> = peers_by_point
            .into_iter()
            .map(|(bits, peers)| PeerGroup { point: bits.map(f64::from_bits), peers })
            .collect();

        let points: Vec<Point> = groups.iter().map(|group| group.point).collect();
        let tree =
            if points.is_empty() { None } else { ImmutableKdTree::new_from_slice(&points).ok() };
        Self { groups, tree }
    }

    /// What `accept` makes of the first `count` peers that it accepts, nearest first and then by
    /// id.
    pub(super) fn nearest<T>(
        &self,
        count: usize,
        mut accept: impl FnMut(PeerId) -> Option<T>,
    ) -> Vec<T> {
        // One point more is needed, because a ranking leaves out the farthest point that it found.
        let mut points = count.saturating_add(1);
        loop {
            let ranking = self.rank(points);
            let found: Vec<T> =
                ranking.peers.into_iter().filter_map(&mut accept).take(count).collect();
            if found.len() == count || ranking.is_complete {
                return found;
            }
            points = points.saturating_mul(WIDENING_FACTOR);
        }
    }

    /// Ranks the peers of the nearest `points` points, as far as their places are certain.
    fn rank(&self, points: usize) -> Ranking {
        let groups = self.nearest_groups(points);
        let is_complete = groups.len() == self.groups.len();

        let mut by_distance: Vec<(f64, PeerId)> = Vec::new();
        for group in groups {
            let distance: f64 = group.point.iter().map(|axis| axis * axis).sum();
            by_distance.extend(group.peers.iter().map(|id| (distance, *id)));
        }
        by_distance.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));

        // A point that the tree did not return may tie with the farthest one that it did, and have
        // a lower id. So only the peers that are clearly nearer than that have a certain place.
        if !is_complete && let Some(&(farthest, _)) = by_distance.last() {
            let certain_below = farthest * (1.0 - ROUNDING_ERROR);
            by_distance.retain(|(distance, _)| *distance < certain_below);
        }

        let peers = by_distance.into_iter().map(|(_, id)| id).collect();
        Ranking { peers, is_complete }
    }

    /// The `count` groups nearest the origin, or all groups if the tree cannot narrow them down.
    fn nearest_groups(&self, count: usize) -> Vec<&PeerGroup> {
        if count < self.groups.len()
            && let Some(count) = NonZero::new(count)
            && let Some(tree) = &self.tree
        {
            let nearest = tree.query(&ORIGIN).nearest_n::<SquaredEuclidean<f64>>(count).execute();
            return nearest.iter().map(|found| &self.groups[found.item as usize]).collect();
        }
        self.groups.iter().collect()
    }
}

/// A figure that was never measured counts as a poor one, or the peer would look like the best.
fn point_of(record: &Record, config: &RegistryConfig) -> Point {
    let figures = record.figures();
    [
        config.ping_weight * figures.ping_ms.unwrap_or(config.unmeasured_ping_ms),
        config.hop_weight * figures.hops.unwrap_or(config.unmeasured_hops),
        config.distance_weight * figures.km.unwrap_or(config.unmeasured_km),
        config.reliability_weight * figures.unreliability,
    ]
}

impl fmt::Debug for KdIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KdIndex({} points)", self.groups.len())
    }
}
