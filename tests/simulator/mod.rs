//! Many nodes in one thread, on virtual time. One seed gives one trace.
//!
//! Each node runs the product's own state machines for membership, broadcast, announcements and
//! lists of items, wired to each other as their drivers wire them. Only the network is a model.
//!
//! [`Sim`] is the cluster, and the public modules are experiments on it. The exception is
//! [`swarm`], which needs bandwidth and therefore has a network model of its own.

mod agenda;
pub mod broadcast;
pub mod chaos;
mod checks;
mod library;
pub mod meeting;
mod message;
mod network;
mod node;
pub mod scenario;
mod simulation;
pub mod swarm;

pub use self::{
    network::{Conditions, Fault},
    node::Node,
    simulation::{Sim, Tally},
};
