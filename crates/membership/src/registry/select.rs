//! Finds the peers nearest the origin, with a KD-tree.

use std::{collections::BTreeMap, fmt, num::NonZero};

use kiddo::{ImmutableKdTree, SquaredEuclidean};

use super::Record;
use crate::{RegistryConfig, identity::PeerId};

type Point = [f64; 4];

/// The tree's sums and ours may differ in their last digits.
const ROUNDING: f64 = 1e-9;

pub(super) struct Index {
    /// Peers with equal figures share a point, since no tree can split them.
    points: Vec<(Point, Vec<PeerId>)>,
    tree: Option<ImmutableKdTree<f64, 4>>,
}

impl Index {
    pub(super) fn new<'a>(
        records: impl Iterator<Item = &'a Record>,
        config: &RegistryConfig,
    ) -> Self {
        let weights = [
            config.ping_weight,
            config.hop_weight,
            config.distance_weight,
            config.reliability_weight,
        ];
        let unmeasured = [config.unmeasured_ping_ms, config.unmeasured_hops, config.unmeasured_km];
        let mut peers = BTreeMap::<_, Vec<_>>::new();
        for record in records {
            let figures = record.figures();
            let figure = |axis: usize| figures[axis].unwrap_or_else(|| unmeasured[axis]);
            let point: Point = std::array::from_fn(|axis| weights[axis] * figure(axis));
            peers.entry(point.map(f64::to_bits)).or_default().push(record.id);
        }
        let points: Vec<_> =
            peers.into_iter().map(|(at, ids)| (at.map(f64::from_bits), ids)).collect();
        let coordinates: Vec<_> = points.iter().map(|(point, _)| *point).collect();
        let tree = (!points.is_empty()).then(|| ImmutableKdTree::new_from_slice(&coordinates).ok());
        Self { points, tree: tree.flatten() }
    }

    /// The first `count` peers that `take` accepts, nearest first and then by id.
    pub(super) fn nearest<T>(
        &self,
        count: usize,
        mut take: impl FnMut(PeerId) -> Option<T>,
    ) -> Vec<T> {
        let mut reach = count.saturating_add(1);
        loop {
            let (candidates, is_all) = self.candidates(reach);
            let found: Vec<_> = candidates.into_iter().filter_map(&mut take).take(count).collect();
            if is_all || found.len() == count {
                return found;
            }
            reach = reach.saturating_mul(4);
        }
    }

    /// A true start of the whole order, from the `reach` nearest points, and whether it is all.
    fn candidates(&self, reach: usize) -> (Vec<PeerId>, bool) {
        let some = NonZero::new(reach).filter(|reach| reach.get() < self.points.len());
        let points: Vec<_> = match self.tree.as_ref().zip(some) {
            Some((tree, reach)) => {
                let nearest =
                    tree.query(&[0.0; 4]).nearest_n::<SquaredEuclidean<f64>>(reach).execute();
                nearest.iter().map(|found| &self.points[found.item as usize]).collect()
            }
            None => self.points.iter().collect(),
        };
        let is_all = points.len() == self.points.len();
        let mut peers = Vec::new();
        for (point, ids) in points {
            let distance: f64 = point.iter().map(|axis| axis * axis).sum();
            peers.extend(ids.iter().map(|id| (distance, *id)));
        }
        peers.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        // A point that was not found may tie with the last that was.
        let edge = peers.last().map_or(0.0, |(distance, _)| distance * (1.0 - ROUNDING));
        peers.retain(|(distance, _)| is_all || *distance < edge);
        (peers.into_iter().map(|(_, id)| id).collect(), is_all)
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Index({} points)", self.points.len())
    }
}
