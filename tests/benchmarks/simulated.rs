//! The experiments that run in the simulator, with up to 10,000 nodes on virtual time.

mod broadcast;
mod cost;
mod overlay;
pub(crate) mod seeds;
mod swarm;

use crate::report::Experiment;

pub(crate) const EXPERIMENTS: &[Experiment] = &[
    ("mass-failure", overlay::mass_failure),
    ("member-list", overlay::member_list),
    ("scoring", overlay::scoring),
    ("herd", overlay::herd),
    ("swarm", swarm::run),
    ("cost", cost::run),
    ("tree", broadcast::tree),
    ("reach", broadcast::reach),
    ("churn", broadcast::churn),
    ("droppers", broadcast::droppers),
];
