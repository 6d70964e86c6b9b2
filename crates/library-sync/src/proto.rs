//! The pure state machines, which the drivers and the simulator both run: this node's list of items
//! ([`Ledger`]), those of the others ([`Lists`]), and the download of one content ([`Swarm`]).

mod chunk_set;
mod ledger;
mod lists;
mod partners;
mod picker;
mod scheduler;
mod seats;
mod summary;
mod swarm;
#[cfg(test)]
mod tests;
mod wire;

use self::swarm::Outbox;
pub(crate) use self::{chunk_set::ChunkSet, summary::ItemSummary};
pub use self::{
    ledger::Ledger,
    lists::Lists,
    summary::{Delta, Snapshot, Summary, Update},
    swarm::{Holder, Request, RequestId, Swarm, Verdict},
    wire::Message,
};
pub use crate::{disk::FORMATS as STORED_FORMATS, wire::FORMATS};
