//! What the overlay and the member lists look like from outside.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::ensure;
use dunlin::membership::MemberState;

use super::Sim;

/// The active view of each running node, which is the numbers of its neighbours.
type Views = BTreeMap<usize, BTreeSet<usize>>;

impl Sim {
    /// Each running node's neighbours.
    pub fn views(&self) -> BTreeMap<usize, BTreeSet<usize>> {
        let mut views = Views::new();
        for (number, node) in self.running() {
            let view = node.membership.neighbors().map(|peer| self.number_of(peer.id())).collect();
            views.insert(number, view);
        }
        views
    }

    /// The size of the largest connected part of the overlay. A link counts only if both of its ends
    /// are running and have each other in their views.
    pub fn largest_overlay(&self) -> usize {
        let views = self.views();
        let mut visited = BTreeSet::new();
        let mut largest = 0;

        // Each search visits one part, or nothing if it starts in a part that was visited before.
        for &start in views.keys() {
            let mut size = 0;
            let mut frontier = vec![start];
            while let Some(number) = frontier.pop() {
                if visited.insert(number) {
                    size += 1;
                    let view = views[&number].iter();
                    frontier.extend(view.filter(|peer| has_neighbor(&views, **peer, number)));
                }
            }
            largest = largest.max(size);
        }
        largest
    }

    /// Checks that the running nodes are one overlay, in which each is its neighbours' neighbour.
    pub fn check_overlay(&self) -> anyhow::Result<()> {
        let views = self.views();
        for (&number, view) in &views {
            ensure!(view.len() <= self.membership.overlay.active_view);
            for &peer in view {
                let is_mutual = has_neighbor(&views, peer, number);
                ensure!(is_mutual, "{number} has {peer} as a neighbour, but not in return");
            }
        }

        let largest = self.largest_overlay();
        ensure!(largest == views.len(), "{largest} of {} connect", views.len());
        Ok(())
    }

    /// How many nodes list exactly the running ones as alive, and no other as a suspect.
    pub fn agreeing(&self) -> usize {
        // A member list is in the order of ids, and so is this map.
        let expected: BTreeMap<_, _> =
            self.running().map(|(_, node)| (node.addr().id(), MemberState::Alive)).collect();

        let mut agreeing = 0;
        for (_, node) in self.running() {
            let living = node.membership.members().filter(|member| member.state.is_living());
            let listed = living.map(|member| (member.id(), member.state));
            if listed.eq(expected.iter().map(|(id, state)| (*id, *state))) {
                agreeing += 1;
            }
        }
        agreeing
    }
}

/// Whether `node` is running and has `peer` in its view.
fn has_neighbor(views: &Views, node: usize, peer: usize) -> bool {
    views.get(&node).is_some_and(|view| view.contains(&peer))
}
