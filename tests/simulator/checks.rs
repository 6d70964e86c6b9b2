//! What the overlay and the member lists look like from outside.

use std::collections::{BTreeMap, BTreeSet};

use dunlin::membership::MemberState;

use super::{Node, Sim};

impl Sim {
    /// Each running node's neighbours.
    pub fn views(&self) -> BTreeMap<usize, BTreeSet<usize>> {
        let view = |node: &Node| {
            node.membership.neighbors().map(|peer| self.numbers[&peer.id()]).collect()
        };
        self.running().map(|(number, node)| (number, view(node))).collect()
    }

    /// The most running nodes that reach each other over links which both ends have in their view.
    pub fn largest_overlay(&self) -> usize {
        let (views, mut seen, mut largest) = (self.views(), BTreeSet::new(), 0);
        for start in views.keys() {
            let (before, mut frontier) = (seen.len(), vec![start]);
            while let Some(number) = frontier.pop() {
                if seen.insert(number) {
                    let is_mutual =
                        |peer: &&usize| views.get(peer).is_some_and(|v| v.contains(number));
                    frontier.extend(views[number].iter().filter(is_mutual));
                }
            }
            largest = largest.max(seen.len() - before);
        }
        largest
    }

    /// Checks that the running nodes are one overlay, in which each is its neighbours' neighbour.
    pub fn check_overlay(&self) -> anyhow::Result<()> {
        let (views, largest) = (self.views(), self.largest_overlay());
        for (number, view) in &views {
            anyhow::ensure!(view.len() <= self.membership.overlay.active_view);
            for peer in view {
                let is_mutual = views.get(peer).is_some_and(|back| back.contains(number));
                anyhow::ensure!(is_mutual, "{number} has {peer} as a neighbour, but not in return");
            }
        }
        anyhow::ensure!(largest == views.len(), "{largest} of {} connect", views.len());
        Ok(())
    }

    /// How many nodes list exactly the running ones as alive, and no other as a suspect.
    pub fn agreeing(&self) -> usize {
        let running: BTreeSet<_> = self.running().map(|(_, node)| node.addr().id()).collect();
        let agrees = |(_, node): &(usize, &Node)| {
            let living = node.membership.members().filter(|member| member.state.is_living());
            living.map(|m| (m.id(), m.state)).eq(running.iter().map(|id| (*id, MemberState::Alive)))
        };
        self.running().filter(agrees).count()
    }
}
